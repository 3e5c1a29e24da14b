import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import ElasticNet

from bench import datasets
from bench.accuracy import lasso_gap
from bench.models import DCT_CASES
from gpuls import generators, solve_l1
from gpuls.operators import DCT, FFT, Convolution, Sampling, from_functions
from tests.oracles import assert_kkt, lasso_objective, lasso_slopes, polytope, references

METHODS = ["auto", "amp", "fista", "working-set", "ipm"]


@pytest.fixture
def small(rng):
    A = rng.standard_normal((30, 60))
    return A, A[:, :4] @ [3.0, -2, 1, 4] + 0.1 * rng.standard_normal(30)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_agrees_with_scikit_learn(backend, small, method, form):
    A, d = small
    peer = ElasticNet(3 / 30, l1_ratio=2 / 3, fit_intercept=False, tol=1e-13).fit(A, d).coef_
    result = backend(solve_l1, form(A), d, 2.0, l2=1.0, method=method, tol=1e-11)
    assert result.status == "optimal"
    assert result.x == pytest.approx(peer, abs=1e-4)
    assert np.array_equal(result.x != 0, peer != 0)
    assert result.objective == pytest.approx(lasso_objective(A, d, 2.0, peer, l2=1.0), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_weights_and_bounds(backend, small, rng, method):
    A, d = small
    terms = {"weights": rng.random(60) * (np.arange(60) % 7 > 0), "lb": -0.5, "ub": rng.random(60)}
    result = backend(solve_l1, A, d, 2.0, method=method, tol=1e-11, **terms)
    assert result.status == "optimal"
    assert lasso_slopes(A, d, 2.0, result.x, **terms) < 1e-3
    assert np.all((result.x >= -0.5) & (result.x <= terms["ub"]))


def test_linear_constraints(backend, small, rng):
    (A, d), constraints = small, polytope(rng, 60)
    result = backend(solve_l1, A, d, 2.0, **constraints)
    g = A.T @ (A @ result.x - d)
    rest = g + constraints["A_eq"].T @ result.y_eq + constraints["A_ub"].T @ result.y_ub - result.z
    subgradient = np.where(result.x != 0, 2 * np.sign(result.x), np.clip(-rest, -2, 2))
    assert_kkt(result, g + subgradient, **constraints)
    assert (result.x == 0).any()


def test_zero_lam_is_least_squares(backend, small):
    A, d = small[0][:, :10], small[1]
    assert backend(solve_l1, A, d, 0).x == pytest.approx(np.linalg.lstsq(A, d)[0], abs=1e-12)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_large_lam_or_zero_data_gives_zero_at_once(backend, small, scale):
    A, d = small
    result = backend(solve_l1, A, scale * d, 1.001 * np.abs(A.T @ d).max())
    assert (result.status, result.iterations, result.x.any()) == ("optimal", 0, False)


def test_wide_noiseless_problem_with_a_tiny_penalty(backend, small):
    A, x = small[0], np.r_[3.0, -2, 1, np.zeros(57)]
    result = backend(solve_l1, A, A @ x, 1e-5)
    assert result.status == "optimal"
    assert result.x == pytest.approx(x, abs=1e-5)


def test_one_integer_feature_fitted_exactly(backend):
    result = backend(solve_l1, np.array([[1], [2], [3]]), np.array([2, 4, 6]), 7, tol=1e-14)
    assert result.x == pytest.approx([1.5])


def test_warm_start_at_the_answer_takes_no_step(backend, small):
    first = backend(solve_l1, *small, 1.0)
    assert backend(solve_l1, *small, 1.0, x0=first.x).iterations == 0


def test_float32_stays_float32_unless_mixed(backend, small):
    A, d = (a.astype(np.float32) for a in small)
    result, exact = backend(solve_l1, A, d, 1.0), backend(solve_l1, A, small[1], 1.0)
    assert (result.x.dtype, exact.x.dtype, result.status) == (np.float32, np.float64, "optimal")
    assert lasso_objective(*small, 1.0, result.x) == pytest.approx(exact.objective, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "fista"])
def test_batch_reports_each_problem(backend, method):
    A, D, _, _ = generators.batch(32, 100, 7)
    lams = np.r_[np.geomspace(0.01, 0.3, 6), 1e3]
    result = backend(solve_l1, A, D, lams, method=method)
    assert result.success is True
    assert lasso_gap(A, D, lams, result.x) < 1.1e-8
    assert result.iterations[-1] == 0 < result.iterations[0]


def test_batch_on_an_operator(backend, rng):
    A, d, lam, _ = generators.spikes(512)
    D = d[:, None] * [1, 0, 3] + 0.01 * rng.standard_normal((128, 3))
    assert lasso_gap(A, D, lam, backend(solve_l1, A, D, lam).x) < 1.1e-8


@pytest.mark.parametrize("method", ["auto", "fista"])
def test_stack(backend, rng, method):
    A, D = rng.standard_normal((5, 12, 20)), rng.standard_normal((5, 12))
    result = backend(solve_l1, A, D, 0.5, method=method)
    assert max(lasso_gap(a, d, 0.5, x) for a, d, x in zip(A, D, result.x, strict=True)) < 1.1e-8


@pytest.mark.parametrize("imaginary", [0, 1])
def test_complex_shrinks_the_modulus_and_keeps_the_phase(backend, imaginary):
    d = np.array([3, 0, -0.5, -2]) + 1j * imaginary * np.array([4, 0, 0.5, 0])
    shrunk = np.exp(1j * np.angle(d)) * np.maximum(np.abs(d) - 1, 0)
    assert backend(solve_l1, np.eye(4), d, 1.0, tol=1e-14).x == pytest.approx(shrunk, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "fista"])
def test_complex_spikes_from_a_subsampled_fft(backend, rng, method):
    A, x = FFT(1024, rng.choice(1024, 300, replace=False)), np.zeros(1024, complex)
    x[rng.choice(1024, 20, replace=False)] = np.exp(2j * np.pi * rng.random(20))
    result = backend(solve_l1, A, A @ x, 1e-3, method=method)
    assert lasso_gap(A, A @ x, 1e-3, result.x) < 1.1e-8
    assert np.abs(result.x - x).max() < 0.01


def coherent(kind, rng):
    x = np.zeros(256)
    x[rng.choice(256, 8, replace=False)] = rng.standard_normal(8)
    if kind == "blur":
        return Convolution(256, np.exp(-(np.arange(-12, 13) ** 2) / 18)), x
    if kind == "holes":
        mask = np.ones((16, 16), bool)
        mask[4:10, 5:12] = False
        return Sampling((16, 16), mask) @ DCT((16, 16)).T, x
    scales = 1e6 if kind == "norm" else 10 ** rng.uniform(-3, 3, 256)
    return DCT(256, np.arange(0, 256, 3)) @ scipy.sparse.diags_array(np.zeros(256) + scales), x


@pytest.mark.parametrize("kind", ["blur", "holes", "columns", "norm"])
def test_auto_converges_on_coherent_operators(backend, rng, kind):
    A, x = coherent(kind, rng)
    d = A @ x
    d += 1e-3 * np.abs(d).max() * rng.standard_normal(d.size)
    lam = 1e-3 * np.abs(A.T @ d).max()
    result = backend(solve_l1, A, d, lam)
    assert result.status == "optimal"
    assert lasso_gap(A, d, lam, result.x) < 1.1e-8


def test_functions_get_the_callers_arrays(backend, small):
    A, d = small
    products = backend.function(A.dot), backend.function(A.T.dot)
    result = backend(solve_l1, from_functions(A.shape, *products), d, 1.0)
    assert lasso_gap(A, d, 1.0, result.x) < 1.1e-8


@pytest.mark.parametrize(
    ("case", "budget"), [("spikes", 200), ("3 decades", 200), ("noiseless", 450), ("near p", 2500)]
)
def test_products_with_a_plain_linear_operator(case, budget):
    (A, d, lam, _), calls = generators.spikes(2**16, **DCT_CASES[case]), []

    def counted(B):
        return lambda v: calls.append(1) or B @ v

    result = solve_l1(
        LinearOperator(A.shape, counted(A), counted(A.T), dtype=float), d, lam, tol=1e-6
    )
    assert lasso_gap(A, d, lam, result.x) <= 1e-6
    assert result.products == len(calls) <= budget


@pytest.mark.parametrize("case", DCT_CASES)
def test_interior_point_method_on_the_dct(case):
    A, d, lam, _ = generators.spikes(2 ** (16 if case == "spikes" else 12), **DCT_CASES[case])
    result = solve_l1(A, d, lam, method="ipm", tol=1e-6)
    assert lasso_gap(A, d, lam, result.x) <= 1e-6
    assert case != "spikes" or (result.iterations <= 25 and result.products <= 900)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: generators.spikes(4096, kind="gaussian"),
        lambda: generators.correlated(200, 3000),
        lambda: generators.sparse(3000, 15_000, density=3e-3, count=150),
        lambda: generators.batch(128, 512, 700),
    ],
)
def test_tuned_cpu_paths(problem):
    A, d, lam, _ = problem()
    assert lasso_gap(A, d, lam, solve_l1(A, d, lam).x) < 1.1e-8


@references("regression", problem="lasso")
def test_gene_references(row):
    result = solve_l1(*datasets.genes(row["name"]), float(row["parameter"]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["reference_objective"]), rel=2e-8)


def test_the_interior_point_method_may_multiply_in_float32(backend, monkeypatch):
    monkeypatch.setattr("gpuls.linalg.matrix_free.ROUGH_FROM", 0)
    A, d, lam, _ = generators.spikes(256, kind="gaussian")
    result = backend(solve_l1, A, d, lam, linear_solver="cg")
    assert lasso_gap(A, d, lam, result.x) < 1.1e-8
