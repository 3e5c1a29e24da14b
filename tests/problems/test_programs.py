import numpy as np
import pytest
import scipy.sparse

from bench import datasets
from gpuls import ConvergenceWarning, solve_lp, solve_qp
from gpuls.operators import as_operator
from tests.oracles import assert_kkt, highs, polytope, references

SMALL_QP = ["HS21", "HS118", "QAFIRO", "DUALC1", "GENHS28"]
SMALL_LP = ["afiro", "sc50b", "kb2"]


def solve_model(solve, folder, row):
    model = datasets.program(folder, row["name"])
    problem = (solve_lp, model.c) if model.Q is None else (solve_qp, model.Q, model.c)
    return model, solve(*problem, **model.constraints)


def on_cpu(solver, *args, **options):
    return solver(*args, **options)


def assert_correct(solve, folder, row):
    model, result = solve_model(solve, folder, row)
    assert result.status == "optimal"
    assert max(datasets.program_errors(model, result.x, float(row["reference_objective"]))) < 1e-6


def assert_farkas(result, A_eq, b_eq, A_ub, b_ub, lb, ub):
    """Some combination of the rows is violated all over the box."""
    assert result.status == "infeasible"
    assert np.all(result.y_ub >= 0)
    g = A_eq.T @ result.y_eq + A_ub.T @ result.y_ub
    corner = np.where(g > 0, lb, ub)
    assert np.all(np.abs(g[np.isinf(corner)]) < 1e-7)
    assert g @ np.where(np.isinf(corner), 0, corner) > b_eq @ result.y_eq + b_ub @ result.y_ub


@pytest.mark.parametrize("seed", range(3))
def test_lp_agrees_with_highs(backend, seed):
    rng = np.random.default_rng(seed)
    c, constraints = rng.standard_normal(12), polytope(rng, 12, 3, 25)
    result = backend(solve_lp, c, **constraints)
    assert_kkt(result, c, **constraints)
    assert result.x == pytest.approx(highs(c, **constraints).x, abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array, as_operator])
def test_singular_qp(backend, rng, form):
    B, c, constraints = rng.standard_normal((6, 10)), rng.standard_normal(10), polytope(rng, 10)
    result = backend(solve_qp, form(B.T @ B), c, **constraints)
    assert_kkt(result, B.T @ B @ result.x + c, **constraints)


def test_infeasible_with_a_certificate(backend, rng):
    constraints = polytope(rng, 8)
    constraints["A_ub"][1], constraints["b_ub"][1] = (
        -constraints["A_ub"][0],
        -constraints["b_ub"][0] - 1,
    )
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert_farkas(backend(solve_lp, rng.standard_normal(8), **constraints), **constraints)


def test_unbounded_with_a_ray(backend):
    c, A = np.array([1.0, 2, 3]), np.ones((1, 3))
    with pytest.warns(ConvergenceWarning, match="lb=0"):
        result = backend(solve_lp, c, A_eq=A, b_eq=[1])
    assert result.status == "unbounded"
    assert abs(result.ray.sum()) < 1e-8 < -c @ result.ray


def test_wide_ranging_diagonal_and_tiny_bounds_are_feasible(backend):
    q, lb = np.geomspace(1, 1e7, 8), np.geomspace(1e-14, 1e-3, 8)
    result = backend(solve_qp, np.diag(q), np.resize([1.0, -1e3], 8), lb=lb)
    assert result.x == pytest.approx(np.maximum(np.resize([-1.0, 1e3], 8) / q, lb), rel=1e-8, abs=0)


def test_infinite_limits_and_redundant_rows(backend):
    A_eq, b_eq = np.array([[1.0, 1], [2, 2], [0, 0]]), np.array([1.0, 2, 0])
    limits = {"A_ub": np.eye(2), "b_ub": np.array([np.inf, 0.25]), "lb": [None, -np.inf]}
    result = backend(solve_qp, np.eye(2), np.zeros(2), A_eq=A_eq, b_eq=b_eq, **limits)
    assert result.x == pytest.approx([0.75, 0.25])
    assert result.y_ub == pytest.approx([0, 0.5])


def test_zero_data(backend):
    result = backend(solve_qp, np.eye(3), np.zeros(3), A_eq=np.ones((1, 3)), b_eq=[0])
    assert (result.status, result.x.tolist()) == ("optimal", [0, 0, 0])


def test_rows_that_conflict_by_about_the_tolerance_end(backend):
    with pytest.warns(ConvergenceWarning):
        result = backend(solve_lp, np.ones(1), A_ub=np.array([[1.0], [-1]]), b_ub=[1, -1 - 1e-6])
    assert result.status == "infeasible"


@pytest.mark.parametrize(
    ("Q", "cause"), [([[1.0, 1], [0, 1]], "symmetric"), ([[1.0, 2], [2, 1]], "semidefinite")]
)
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_bad_hessians_are_refused(backend, Q, cause, form):
    with pytest.raises(ValueError, match=f"Q must be.*{cause}"):
        backend(solve_qp, form(Q), np.ones(2), lb=0, ub=1)


def test_a_dense_row_and_column_cause_no_fill():
    n = 20_000
    A = scipy.sparse.block_array(
        [[scipy.sparse.eye_array(n), -np.ones((n, 1))], [np.ones((1, n)), None]]
    )
    c = np.r_[-np.ones(n), 1]
    result = solve_lp(c, A_ub=A, b_ub=np.r_[np.zeros(n), n], lb=0)
    assert (result.method, result.objective) == ("ipm/ldl", pytest.approx(1 - n))


@references("qp", SMALL_QP)
def test_small_qp_references(backend, row):
    assert_correct(backend, "qp", row)


@references("lp", SMALL_LP)
def test_small_lp_references(backend, row):
    assert_correct(backend, "lp", row)


@references("qp", [r["name"] for r in datasets.references("qp") if int(r["variables"]) <= 3000])
def test_qp_references(row):
    assert_correct(on_cpu, "qp", row)


@references("lp", [r["name"] for r in datasets.references("lp") if int(r["nnz"]) <= 15_000])
def test_lp_references(row):
    assert_correct(on_cpu, "lp", row)


@pytest.mark.parametrize("seed", range(4))
@references("lp", ["perold"])
def test_feasibility_does_not_hang_on_rounding(row, seed):
    """Rows with large terms that cancel, in a new order of the variables each time."""
    model = datasets.program("lp", row["name"])
    order = np.random.default_rng(seed).permutation(model.c.size)
    given = {k: v if k[0] == "b" else v[..., order] for k, v in model.constraints.items()}
    x = solve_lp(model.c[order], **given).x[np.argsort(order)]
    assert max(datasets.program_errors(model, x, float(row["reference_objective"]))) < 1e-6


@references(
    "lp-infeasible", ["bgdbg1", "box1", "ex72a", "forest6", "galenet", "itest6", "woodinfe"]
)
def test_infeasible_references(row):
    with pytest.warns(ConvergenceWarning):
        model, result = solve_model(on_cpu, "lp-infeasible", row)
    assert_farkas(result, **model.constraints)
