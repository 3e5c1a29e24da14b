import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from bench import datasets
from bench.models import relaxation
from gpuls import ConvergenceWarning, generators, solve_lsq, solve_nnls
from gpuls.operators import as_operator
from tests.oracles import assert_kkt, enumerate_active_sets, needs_data, polytope, references

METHODS = ["auto", "block3", "block2", "ipm"]
FORMS = [np.asarray, scipy.sparse.csr_array, as_operator]


def nnls_objective(A, d):
    return np.linalg.norm(A @ scipy.optimize.nnls(A, d, maxiter=10**5)[0] - d) ** 2 / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_tiny_problems_against_enumeration(backend, method, seed):
    rng = np.random.default_rng(seed)
    A, d = rng.standard_normal((6, 4)), 3 * rng.standard_normal(6)
    lb, ub = rng.choice([-np.inf, -0.2, 0], 4), rng.choice([np.inf, 0.3, 0], 4)
    result = backend(solve_lsq, A, d, lb=lb, ub=ub, method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(enumerate_active_sets(A, d, lb, ub), rel=1e-9)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("kind", "AB")
@pytest.mark.parametrize("form", [lambda A: A.toarray(), lambda A: A, as_operator])
def test_planted_solution_to_machine_precision(backend, method, kind, form):
    A, d, lb, ub, x = generators.bounded(generators.grid(7), kind=kind)
    result = backend(solve_lsq, form(A), d, lb=lb, ub=ub, method=method)
    assert result.status == "optimal"
    assert np.linalg.norm(result.x - x) < 1e-13 * np.linalg.norm(x)


def test_warm_start_from_a_nearby_problem(backend, rng):
    A, d, lb, ub, x = generators.bounded(generators.grid(12))
    result = backend(solve_lsq, A, d + 0.01 * rng.standard_normal(d.size), lb=lb, ub=ub, x0=x)
    assert result.status == "optimal"
    assert result.factorizations <= 2


@pytest.mark.parametrize("form", FORMS)
def test_constraints_of_every_kind(backend, rng, form):
    A, d, c = rng.standard_normal((25, 15)), rng.standard_normal(25), rng.standard_normal(15)
    l2, constraints = rng.random(15), polytope(rng, 15)
    given = constraints | {"A_eq": form(constraints["A_eq"])}
    result = backend(solve_lsq, form(A), d, c=c, l2=l2, **given)
    assert_kkt(result, A.T @ (A @ result.x - d) + c + l2 * result.x, **constraints)


@pytest.mark.parametrize("linear_solver", ["ldl", "ldl-bounded", "cholesky", "cg", "lsmr"])
@pytest.mark.parametrize("step_rule", ["mehrotra", "long-step"])
def test_every_newton_system_and_step_rule(backend, rng, linear_solver, step_rule):
    A = rng.standard_normal((14, 10))
    d = rng.standard_normal(14)
    constraints = polytope(rng, 10, 2, 2)
    result = backend(
        solve_lsq, A, d, linear_solver=linear_solver, step_rule=step_rule, **constraints
    )
    assert_kkt(result, A.T @ (A @ result.x - d), **constraints)


@pytest.mark.parametrize("form", FORMS)
def test_minimum_norm(backend, rng, form):
    A, d = rng.standard_normal((9, 3)) @ rng.standard_normal((3, 6)), rng.standard_normal(9)
    result = backend(solve_lsq, form(A), d, min_norm=True)
    assert result.x == pytest.approx(np.linalg.pinv(A, 1e-10) @ d, abs=1e-7)


def test_minimum_norm_shares_between_equal_columns(backend):
    A = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    result = backend(solve_nnls, A, np.array([2.0, 2, -1]), min_norm=True)
    assert result.x == pytest.approx([1, 1, 0], abs=1e-7)


@pytest.mark.parametrize("shape", [(20, 8), (6, 12)])
def test_batch_and_stack(backend, rng, shape):
    A, D = rng.standard_normal((6, *shape)), rng.standard_normal((6, shape[0]))
    A[3, :, 1] = A[3, :, 0]
    stack, shared = backend(solve_nnls, A, D), backend(solve_nnls, A[3], D.T)
    assert stack.success
    assert shared.success
    assert stack.objective == pytest.approx(list(map(nnls_objective, A, D)), abs=1e-12)
    assert shared.objective == pytest.approx([nnls_objective(A[3], d) for d in D], abs=1e-12)


def test_unmixing_with_a_sum_of_one(backend, rng):
    A, D, ones = rng.random((20, 6)), rng.random((20, 9)), np.ones((1, 6))
    result = backend(solve_lsq, A, D, A_eq=ones, b_eq=[1], lb=0)
    g = A.T @ (A @ result.x - D) + result.y_eq
    assert (result.success, result.method) == (True, "pivoting")
    assert result.x.sum(axis=0) == pytest.approx(1, abs=1e-14)
    assert min(g.min(), result.x.min(), -np.abs(g * result.x).max()) > -1e-12


def hard_cases():
    rng = np.random.default_rng(1)
    A, d = rng.standard_normal((8, 5)), rng.standard_normal(8)
    yield "heavy row", np.asfortranarray(A * np.r_[1e8, np.ones(7)][:, None]), d
    yield "dependent column", np.column_stack([A, A[:, 0] + A[:, 1], A[:, 2]]), A.sum(axis=1) + d
    yield "one negative", np.array([[1.0, 0.5], [0.5, 1], [1, 1]]), np.array([2.0, -1, 0.5])
    yield "Hilbert", scipy.linalg.hilbert(12)[:, :9], scipy.linalg.hilbert(12)[:, :9].sum(axis=1)
    yield "huge cost", A[:, :3], 1e7 * d


@pytest.mark.parametrize(("name", "A", "d"), list(hard_cases()), ids=[c[0] for c in hard_cases()])
def test_reported_failures_of_other_solvers(backend, name, A, d):
    result = backend(solve_nnls, A, d)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.linalg.norm(A @ result.x - d) ** 2 / 2, 1e-7, 1e-14)
    assert result.objective <= nnls_objective(A, d) * (1 + 1e-7) + 1e-20


def test_tiny_entries_keep_their_support(backend, rng):
    A, d = rng.random((6, 15)), rng.random(6)
    tiny = backend(solve_nnls, 1e-21 * A, 1e-8 * d)
    assert 1e-13 * tiny.x == pytest.approx(scipy.optimize.nnls(A, d)[0], abs=1e-10)


def test_lower_bound_just_above_zero(backend, rng):
    A, d = rng.standard_normal((10, 4)), rng.standard_normal(10)
    result = backend(solve_lsq, A, d, lb=1e-300)
    assert result.objective == pytest.approx(nnls_objective(A, d))
    assert result.x.min() == 1e-300


def test_out_of_iterations_returns_a_feasible_point(backend, rng):
    A, d = rng.random((40, 45), np.float32), rng.random(40, np.float32)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = backend(solve_nnls, A, d, max_iter=2)
    assert (result.status, result.x.dtype) == ("max_iter", np.float32)
    assert result.x.min() >= 0
    assert result.objective < d @ d / 2


def peak_bytes(solve):
    solve()  # compiling takes memory too
    tracemalloc.start()
    try:
        assert solve().success
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_follows_a_well_filled_sparse_matrix(rng):
    A = scipy.sparse.random_array((20_000, 400), density=0.25, dtype=np.float32, rng=rng).tocsr()
    d = rng.random(20_000, np.float32)
    assert peak_bytes(lambda: solve_nnls(A, d)) < 12 * (A.data.nbytes + A.indices.nbytes)


def test_memory_follows_a_large_batch(rng):
    A, D = rng.random((100, 30)), rng.random((100, 50_000))
    assert peak_bytes(lambda: solve_nnls(A, D)) < 4 * D.nbytes


def test_memory_follows_tall_data_on_the_simplex(rng):
    A, d = rng.random((100_000, 20)), rng.random(100_000)
    assert peak_bytes(lambda: solve_lsq(A, d, A_eq=np.ones((1, 20)), b_eq=[1], lb=0)) < A.nbytes


def test_two_dimensional_relaxation(backend):
    A, d, _ = relaxation((6, 10), (8, 9))
    dense = np.vstack([A @ np.eye(72), 0.1 * np.eye(72)])
    result = backend(solve_nnls, A, d, l2=0.01)
    assert result.x == pytest.approx(
        scipy.optimize.nnls(dense, np.r_[d, np.zeros(72)])[0], abs=1e-9
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_wide_library_of_similar_spectra(backend, rng, form):
    t, centres = np.linspace(0, 1, 30)[:, None], rng.random(1100)
    A = np.exp(-(((t - centres) / rng.uniform(0.05, 0.3, 1100)) ** 2))
    d = A[:, :4].sum(axis=1) + 0.05 * rng.standard_normal(30)
    result = backend(solve_nnls, form(A), d)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(nnls_objective(A, d), rel=1e-7)


@pytest.mark.parametrize("form", [np.asarray, as_operator])
def test_deblurring_grows_a_working_set(rng, form):
    t = np.arange(1200)
    A = np.exp(-(((t[:, None] - t) / 12) ** 2))
    d = A[:, rng.choice(t, 20)].sum(axis=1) + 0.01 * rng.standard_normal(1200)
    result = solve_nnls(form(A), d)
    assert (result.status, "working-set" in result.method) == ("optimal", True)
    assert result.objective == pytest.approx(nnls_objective(A, d), rel=1e-8)


def test_a_kronecker_product_without_smoothing(backend):
    A, d, _ = relaxation((6, 10), (12, 13))
    result = backend(solve_nnls, A, d)
    assert result.objective == pytest.approx(nnls_objective(A @ np.eye(156), d), rel=1e-6)


def test_a_sparse_matrix_that_fills_in_is_not_factored(rng):
    A = scipy.sparse.random_array(
        (16_000, 8000), density=1e-3, rng=rng, data_sampler=lambda size: rng.standard_normal(size)
    )
    d = rng.standard_normal(16_000)
    result = solve_nnls(A, d)
    assert_kkt(result, A.T @ (A @ result.x - d), lb=0)
    assert result.factorizations == 0


def test_an_operator_of_low_rank_is_sketched(backend):
    """With a diagonal preconditioner this takes over 10,000 products."""
    A, d, _ = relaxation((8, 10), (46, 46))
    result = backend(solve_nnls, A, d, l2=1e-3, method="ipm")
    assert_kkt(result, A.T @ (A @ result.x - d) + 1e-3 * result.x, lb=0)
    assert result.products < 3000


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_fit_under_constraints_is_proved(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((3, 8)), rng.random(8) / 8
    result = solve_lsq(as_operator(A), A @ x, A_ub=np.ones((1, 8)), b_ub=[1], lb=-0.5, ub=1)
    assert result.status == "optimal"
    assert A @ result.x == pytest.approx(A @ x, abs=1e-8)


@references("lsq", ["illc1033", "well1850", "animal_small", "animal_small2"], without="lad")
def test_sparse_references(row):
    solve = solve_nnls if row["problem"] == "nnls" else solve_lsq
    result = solve(*datasets.least_squares(row["name"]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["reference_objective"]), rel=1e-8)


@references("unmixing", ["samson", "jasper", "nmr_cement", "nmr_sandstone", "nmr_graphene"])
def test_unmixing_references(row):
    A, D = datasets.unmixing(row["name"])
    simplex = {"A_eq": np.ones((1, A.shape[1])), "b_eq": [1]} if row["problem"] == "fcls" else {}
    result = solve_lsq(A, D, lb=0, l2=float(row["alpha"]), **simplex)
    assert result.success
    assert result.objective.sum() == pytest.approx(float(row["reference_objective_sum"]), rel=1e-7)


@references("regression", problem="ls")
def test_nist_digits(backend, row):
    A, d, certified = datasets.nist(row)
    scales = np.linalg.norm(A, axis=0)
    ours, peer = backend(solve_lsq, A, d).x, np.linalg.lstsq(A / scales, d)[0] / scales
    assert np.abs(ours / certified - 1).max() <= 10 * max(np.abs(peer / certified - 1).max(), 1e-15)


@needs_data
@pytest.mark.parametrize("kind", "AB")
@pytest.mark.parametrize("name", ["ash219", "well1033", "illc1033", "NFAC10", "NFAC30"])
def test_no_more_factorizations_than_adlers(name, kind):
    A, d, lb, ub, _ = generators.bounded(datasets.adlers_matrix(name), kind=kind)
    result = solve_lsq(A, d, lb=lb, ub=ub, method="block3")
    assert result.status == "optimal"
    assert result.factorizations <= datasets.ADLERS[name][kind == "B"]
