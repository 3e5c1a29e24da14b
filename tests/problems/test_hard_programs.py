"""Programs of the kinds that defeat scaling, presolve or an interior."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special

import gpuls
from gpuls import solve_convex, solve_lp, solve_qp
from gpuls.objectives import entropy
from tests import exact
from tests.oracles import highs

pytestmark = pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")


def assert_solved(result, least, rel=1e-7):
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=rel))


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
def test_a_far_limit_that_binds_is_restored(backend, far):
    rows = {"A_ub": np.array([[-1.0, -1, 0], [1, 0, 1], [0, 1, 1]]), "b_ub": [-1, far, 1e30]}
    result = backend(solve_lp, np.array([1.0, 3, -1]), **rows, lb=0)
    assert result.status == "optimal"
    assert result.x[2] == pytest.approx(far - 1, rel=1e-8)
    assert result.x[0] + result.x[1] >= 1 - 1e-8


@pytest.mark.parametrize("price", [1e6, 1e12, 1e15])
def test_a_dear_slack_that_is_needed_is_used(backend, price):
    rows = {
        "A_ub": np.array([[-1.0, -1, -1]]),
        "b_ub": [-3],
        "lb": 0,
        "ub": np.array([1, 1, np.inf]),
    }
    result = backend(solve_lp, np.array([1, 2, price]), **rows)
    assert (result.status, result.x) == ("optimal", pytest.approx([1, 1, 1]))


@pytest.mark.parametrize("price", [1e9, 1e15])
@pytest.mark.parametrize("form", ["free", "quadratic"])
def test_other_ways_to_price_a_slack(price, form):
    """x^2 / 2 - x with |x| <= 3 + s, where rows or curvature alone hold s."""
    A_ub, b_ub = [[1, -1], [-1, -1], [0, -1], [0, -2]], [3, 3, 0, 1]
    Q, c = (np.diag([1, 0]), [-1, price]) if form == "free" else (np.diag([1, price]), [-1, 0])
    assert_solved(solve_qp(Q, c, A_ub=A_ub, b_ub=b_ub), -0.5)


@pytest.mark.parametrize("power", [10, 26, 33])
def test_a_thin_wedge_has_a_far_minimum(power):
    result = solve_lp([-1, 0], A_ub=[[1, -1], [2.0**-power - 1, 1]], b_ub=[0, 1])
    assert result.status in ("optimal", "inaccurate" if power > 26 else "optimal")
    assert not result.success or result.objective == pytest.approx(-(2.0**power), rel=1e-6)


def test_multipliers_come_back_through_the_presolve(backend):
    """A singleton fixes x0, which makes a forcing row of x1 and x2, which leaves a singleton."""
    k = {
        "A_eq": np.array([[2.0, 0, 0, 0, 0], [1, 1, 3, 0, 0]]), "b_eq": np.array([2.0, 1]),
        "A_ub": np.array([[0.0, 1, 0, -2, 0], [0, 0, 1, 1, 1], [0, 0, 0, -4, 0]]),
        "b_ub": np.array([-1.0, 4, -1]), "lb": np.zeros(5), "ub": np.full(5, np.inf),
    }  # fmt: skip
    c = np.array([1.0, -5, -7, 1, -1])
    result = backend(solve_lp, c, **k)
    assert result.x == pytest.approx([1, 0, 0, 0.5, 3.5])
    exact.assert_optimal(result, np.zeros((5, 5)), c, k)
    k["b_ub"][1] = 0.25
    exact.assert_infeasible(backend(solve_lp, c, **k), k)


def test_limits_that_are_the_rounding_of_zero(backend):
    """Exactly, x1 + x2 = -5.6e-17 has no solution."""
    A_eq, b_eq = np.array([[1.0, 1, 0], [0, 1, 1]]), np.array([1, 0.3 - 0.1 - 0.2])
    result = backend(solve_lp, np.ones(3), A_eq=A_eq, b_eq=b_eq, lb=0)
    assert (result.status, result.x.tolist()) == ("optimal", [1, 0, 0])


@pytest.mark.parametrize("seed", range(12))
def test_flows_tied_to_tiny_capacities(seed):
    """Each arc's flow is at most its capacity times a share that is paid for."""
    rng, arcs = np.random.default_rng(seed), list(itertools.permutations(range(5), 2))
    N = np.array([[(i == a) - (i == b) for a, b in arcs] for i in range(5)], float)
    capacity, count = 10.0 ** rng.uniform(-10, 0, len(arcs)), len(arcs)
    supply, cost = N @ (capacity * rng.uniform(0.1, 0.9, count)), rng.uniform(1, 2, (2, count))
    k = {
        "A_eq": np.hstack([N, 0 * N]), "b_eq": supply,
        "A_ub": np.hstack([np.eye(count), -np.diag(capacity)]), "b_ub": np.zeros(count),
        "lb": np.zeros(2 * count), "ub": np.r_[np.full(count, np.inf), np.ones(count)],
    }  # fmt: skip
    result = solve_lp(cost.ravel(), **k)
    assert result.status == "optimal"
    exact.assert_optimal(result, np.zeros((2 * count, 2 * count)), cost.ravel(), k)


@pytest.mark.parametrize("seed", range(8))
def test_control_of_an_unstable_system(seed):
    rng, steps = np.random.default_rng(seed), 50
    F, B = np.eye(6) + 0.2 * rng.normal(size=(6, 6)), rng.normal(size=(6, 2))
    states = scipy.sparse.eye(6 * steps) - scipy.sparse.kron(scipy.sparse.eye(steps, k=-1), F)
    inputs, b = np.kron(np.eye(steps), B), np.r_[5 * rng.normal(size=6), np.zeros(6 * steps - 6)]
    K = scipy.linalg.solve_triangular(states.toarray(), np.c_[inputs, b], lower=True)
    fit = np.r_[K[:, :-1], np.eye(2 * steps)], np.r_[-K[:, -1], np.zeros(2 * steps)]
    least = scipy.optimize.lsq_linear(*fit, (-1, 1), "bvls", tol=1e-14, max_iter=3000).cost
    ub = np.r_[np.full(6 * steps, np.inf), np.ones(2 * steps)]
    A = scipy.sparse.hstack([states, -inputs])
    result = solve_qp(scipy.sparse.eye(ub.size), np.zeros(ub.size), A_eq=A, b_eq=b, lb=-ub, ub=ub)
    assert result.status == "optimal"
    assert result.objective <= least * (1 + 1e-6)  # BVLS itself falls short on some
    assert np.all(
        np.abs(A @ result.x - b) <= 1e-11 * (abs(A) @ np.abs(result.x)) + 1e-8 * np.abs(b)
    )


@pytest.mark.parametrize("call", ["qp", "lsq", "l1", "lad", "convex"])
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_clash_is_infeasible_for_every_call(backend, call, seed):
    rng = np.random.default_rng(seed)
    A, d, G = rng.standard_normal((15, 5)), rng.standard_normal(15), rng.standard_normal((4, 5))
    h, y = G @ rng.random(5), rng.random(4)
    k = {"A_ub": np.vstack([G, -y @ G]), "b_ub": np.r_[h, -y @ h - 1e-6], "lb": 0}
    args = {"qp": (A.T @ A, d[:5]), "l1": (A, d, 1), "convex": (entropy,)}.get(call, (A, d))
    result = backend(getattr(gpuls, f"solve_{call}"), *args, **k)
    assert result.status == "infeasible"
    exact.assert_infeasible(result, k | {"A_eq": np.zeros((0, 5)), "b_eq": [], "ub": np.inf})


@pytest.mark.parametrize("unit", [1e-12, 1e7, 1e12, 1e18])
def test_a_smooth_minimizer_far_from_the_start(backend, unit):
    w = np.array([1.0, 2.0])
    poisson = backend.function(
        lambda x: (x.sum() / unit - w @ np.log(x / unit), 1 / unit - w / x, w / x**2)
    )
    result = backend(solve_convex, poisson, lb=np.zeros(2), x0=None if backend.name == "cpu" else w)
    assert_solved(result, w.sum() - w @ np.log(w))


@pytest.mark.parametrize("centre", [0, 3, 1e12])
@pytest.mark.parametrize("shape", ["square", "quartic", "soft kink"])
def test_free_minimizers(centre, shape):
    def objective(x):
        t = x - centre
        root = np.sqrt(1 + t * t)
        return {
            "square": (t @ t, 2 * t, 2 + 0 * t),
            "quartic": (np.sum(t**4), 4 * t**3, 12 * t**2),
            "soft kink": (root.sum(), t / root, root**-3),
        }[shape]

    result = solve_convex(objective, x0=np.array([1.0, -2]))
    assert (result.status, result.x) == ("optimal", pytest.approx([centre] * 2, rel=1e-9, abs=1e-3))


@pytest.mark.parametrize("seed", range(10))
def test_a_hessian_that_vanishes_at_the_start(seed):
    rng = np.random.default_rng(seed)
    B, best, a = rng.standard_normal((12, 4)), rng.standard_normal(4), rng.standard_normal((1, 4))
    c = -B.T @ (4 * (B @ best) ** 3)

    def objective(x):
        t = B @ x
        return np.sum(t**4) + c @ x, B.T @ (4 * t**3) + c, (B.T * 12 * t**2) @ B

    assert_solved(solve_convex(objective, A_eq=a, b_eq=a @ best), objective(best)[0])


@pytest.mark.parametrize("small", [0, 1e-6, 1e-12, 1e-30])
@pytest.mark.parametrize("own", [True, False])
def test_entropy_with_empty_or_almost_empty_bins(small, own):
    rows, columns = np.array([0.5, small, 0.5 - small]), np.array([0.2, 0.8, 0])
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    objective = entropy if own else lambda x: (x @ np.log(x), 1 + np.log(x), 1 / x)
    result = solve_convex(objective, A_eq=A, b_eq=np.r_[rows, columns], lb=0)
    table = np.outer(rows, columns)
    assert_solved(result, -scipy.special.entr(table).sum())
    assert result.x == pytest.approx(table.ravel(), rel=1e-3, abs=1e-3 * small + 1e-20)


@pytest.mark.parametrize("mean", [1, 1 + 1e-9, 1.001])
def test_entropy_at_the_edge_of_its_moments(mean):
    faces = np.arange(1.0, 7)
    result = solve_convex(entropy, A_eq=np.stack([faces**0, faces]), b_eq=[1, mean])
    assert result.status == "optimal"
    assert result.x[1] == pytest.approx(mean - 1, rel=1e-2, abs=1e-10)


def test_an_unbounded_smooth_objective(backend):
    def falls(x):
        return np.exp(-x[0]) - x[1], np.array([-np.exp(-x[0]), -1]), np.array([np.exp(-x[0]), 0])

    result = backend(solve_convex, backend.function(falls), x0=np.zeros(2), lb=0)
    assert (result.status, result.ray[1] > 0) == ("unbounded", True)
    slowly = backend.function(lambda x: (-np.log(x).sum(), -1 / x, x**-2))
    result = backend(solve_convex, slowly, x0=np.ones(2), lb=0)
    assert (result.status, "may be unbounded" in result.message) == ("inaccurate", True)


@pytest.mark.parametrize("seed", range(6))
def test_coefficients_that_span_ten_decades(seed):
    rng = np.random.default_rng(seed)
    A = 10.0 ** rng.uniform(-5, 5, (8, 12)) * (rng.random((8, 12)) < 0.4)
    k = {"A_ub": A, "b_ub": A @ rng.random(12), "lb": np.zeros(12), "ub": np.full(12, 10.0)}
    c = -rng.random(12)
    result = solve_lp(c, **k)
    assert_solved(result, highs(c, **k).fun, 1e-5)
    exact.assert_optimal(result, np.zeros((12, 12)), c, k | {"A_eq": A[:0], "b_eq": []})
