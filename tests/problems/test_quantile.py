import numpy as np
import pytest
import scipy.sparse

from bench import datasets
from bench.models import POLYNOMIAL_FITS, planted_lad, polynomial_fit
from gpuls import generators, solve_lad, solve_quantile
from gpuls.operators import as_operator
from tests.oracles import check_loss, least_check_loss, polytope, references

METHODS = ["auto", "affine-scaling", "ipm"]


def assert_proved(A, d, result, tol=1e-7):
    u = result.dual
    assert result.status == "optimal"
    assert np.abs(u).max() <= 1
    assert np.abs(A.T @ u).max() <= tol * np.sqrt(len(d))
    assert d @ u == pytest.approx(np.abs(d - A @ result.x).sum(), rel=tol, abs=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_weighted_quantiles_agree_with_highs(backend, rng, method, form):
    A, d, _, _ = generators.tall(40, 6)
    A *= rng.random(A.shape) < 0.2
    weights, taus = rng.integers(0, 4, 40).astype(float), np.array([0.1, 0.75])
    result = backend(solve_quantile, form(A), d, taus, sample_weight=weights, method=method)
    assert result.success
    for j, tau in enumerate(taus):
        least = least_check_loss(A, d, tau, weights)
        assert check_loss(A, d, result.x[:, j], tau, weights) == pytest.approx(least, rel=1e-8)
        assert result.objective[j] == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("degenerate", [{}, {"extra_zeros": 5}, {"unit_multipliers": 2}])
def test_planted_minimizer(backend, method, degenerate):
    A, d, x = planted_lad(50, 6, **degenerate)
    result = backend(solve_lad, A, d, method=method)
    assert_proved(A, d, result)
    assert result.objective == pytest.approx(np.abs(A @ x - d).sum(), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_dummies_with_ties(backend, rng, method):
    groups, d = rng.integers(4, size=45), rng.integers(5, size=45).astype(float)
    A = np.column_stack([np.ones(45), np.eye(4)[groups]])
    least = sum(np.abs(d[groups == g] - np.median(d[groups == g])).sum() for g in range(4))
    result = backend(solve_lad, A, d, method=method)
    assert_proved(A, d, result)
    assert result.objective == pytest.approx(least)


@pytest.mark.parametrize("method", METHODS)
def test_exact_fit(backend, rng, method):
    A, x = rng.standard_normal((20, 3)), np.array([1.0, -2, 3])
    result = backend(solve_lad, A, A @ x, method=method)
    assert (result.status, result.x) == ("optimal", pytest.approx(x))


def test_constraints(backend, rng):
    (A, d, _, _), constraints = generators.tall(30, 10), polytope(rng, 10, 2, 3)
    result = backend(solve_quantile, A, d, 0.3, **constraints)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least_check_loss(A, d, 0.3, **constraints), rel=1e-7)
    assert np.all((result.x >= constraints["lb"]) & (result.x <= constraints["ub"]))
    assert constraints["A_eq"] @ result.x == pytest.approx(constraints["b_eq"], abs=1e-7)


def test_operator(backend):
    A, d, _, _ = generators.tall(40, 4)
    assert_proved(A, d, backend(solve_lad, as_operator(A), d))


def test_batch_and_stack(backend, rng):
    A, D = rng.standard_normal((2, 15, 3)), rng.standard_normal((2, 15))
    stack, shared = backend(solve_lad, A, D), backend(solve_lad, A[0], D.T)
    assert stack.objective == pytest.approx([2 * least_check_loss(A[i], D[i], 0.5) for i in (0, 1)])
    assert shared.objective == pytest.approx([2 * least_check_loss(A[0], d, 0.5) for d in D])


@pytest.mark.parametrize("tau", [0, 1, -0.1, np.nan])
def test_extreme_quantiles_are_refused(backend, tau):
    with pytest.raises(ValueError, match="tau"):
        backend(solve_quantile, np.ones((3, 1)), np.ones(3), tau)


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-10])
@pytest.mark.parametrize("form", [np.asarray, as_operator])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_a_close_fit_is_proved(rng, noise, form, is_bounded):
    A, x = rng.standard_normal((40, 12)), rng.random(12) * (rng.random(12) < 0.7)
    A[:, 3] = 0
    d, limits = A @ x + noise * rng.standard_normal(40), {}
    if is_bounded:
        limits = {"A_eq": np.ones((1, 12)), "b_eq": [x.sum()], "lb": 0}
    result = solve_lad(form(A), d, **limits)
    assert result.status == "optimal"
    assert np.abs(A @ result.x - d).sum() <= np.abs(A @ x - d).sum() + 1e-12


def test_tall_data_is_subsampled_and_still_exact(backend):
    A, d, _, _ = generators.tall(150_000, 6)
    result = backend(solve_lad, A, d)
    assert "subsampl" in result.method
    assert_proved(A, d, result, 1e-8)


@pytest.mark.parametrize("case", POLYNOMIAL_FITS, ids=str)
def test_polynomial_fits_take_few_iterations(case):
    A, d = polynomial_fit(*case)
    result = solve_lad(A, d, method="affine-scaling")
    assert_proved(A, d, result, 1e-6)
    assert result.iterations <= 16


@references("regression", ["barro", "engel", "stackloss", "randhie"])
def test_table_references(row):
    A, d = datasets.table(row["file"])
    tau = row["parameter"]
    result = solve_lad(A, d) if row["problem"] == "lad" else solve_quantile(A, d, float(tau))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["reference_objective"]), rel=1e-7)


@references("lsq", ["illc1033", "well1850", "animal_small"], problem="lad")
def test_sparse_references(row):
    result = solve_lad(*datasets.least_squares(row["name"]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["reference_objective"]), rel=1e-7)
