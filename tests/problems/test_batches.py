"""Batches of programs and of constrained fits, and prepared problems."""

import cProfile
import pickle
import pstats

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuls
from gpuls import solve_l1, solve_lad, solve_lp, solve_lsq, solve_qp, solve_quantile
from tests import conic
from tests.oracles import assert_kkt, least_check_loss

K = 5


def problems(rng, n=6, m=8, rank=6):
    F = rng.standard_normal((K, n, rank))
    limits = {"A_ub": rng.standard_normal((K, m, n)), "b_ub": 0.1 + rng.random((K, m))}
    limits |= {"A_eq": rng.standard_normal((K, 1, n)), "b_eq": np.zeros((K, 1))}
    return F @ F.mT, rng.standard_normal((K, n)), limits | {"lb": -rng.random((K, n)), "ub": 2}


def nth(result, i):
    fields = {
        name: getattr(result, name)[i] for name in ("x", "y_eq", "y_ub", "z", "status", "gap")
    }
    return gpuls.Result(**vars(result) | fields)


def limits_of(limits, i):
    return {name: a[i] if np.ndim(a) else a for name, a in limits.items()}


@pytest.mark.parametrize("rank", [9, 3, 0])
def test_a_stack_of_programs(backend, rng, rank):
    Q, c, limits = problems(rng, rank=rank)
    result = backend(solve_qp, Q, c, **limits) if rank else backend(solve_lp, c, **limits)
    assert result.method == "dual-pivoting" or rank == 3 or not backend.inner.compiled
    for i in range(K):
        assert_kkt(nth(result, i), Q[i] @ result.x[i] + c[i], **limits_of(limits, i))


@pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_each_problem_gets_its_own_verdict(backend, form):
    A_ub, c = form(np.array([[1.0, 1], [0, 1]])), np.array([[-1.0, -1, 1], [-2, -2, -1]])
    b_ub = np.array([[4, -1, np.inf], [3, 3, np.inf]])
    result = backend(solve_lp, c, A_ub=A_ub, b_ub=b_ub, lb=0)
    assert result.status.tolist() == ["optimal", "infeasible", "unbounded"]
    assert result.x[:, 0] == pytest.approx([1, 3])


def test_a_stack_with_one_concave_member_is_refused(backend, rng):
    Q, c, _ = problems(rng)
    Q[3] -= 50 * np.eye(6)
    with pytest.raises(ValueError, match="semidefinite"):
        backend(solve_qp, Q, c)


@pytest.mark.parametrize("lam", [0, 0.7])
@pytest.mark.parametrize("p", [12, 4])
def test_fits_with_limits_for_each_column(backend, rng, lam, p):
    A, D, ub = rng.standard_normal((p, 6)), 3 * rng.standard_normal((p, K)), rng.random(K)
    solver, args = (solve_l1, [lam]) if lam else (solve_lsq, [])
    result = backend(solver, A, D, *args, lb=-0.2, ub=np.tile(ub, (6, 1)))
    blocks = list(lam * np.eye(6)) if lam else []
    least = [conic.least(A, D[:, i], blocks, lb=-0.2, ub=ub[i]) for i in range(K)]
    assert result.objective == pytest.approx(least, rel=1e-7)
    assert np.all((result.x == 0) | (np.abs(result.x) > 1e-9))


def test_a_lam_for_each_problem_under_constraints(backend, rng):
    A = rng.standard_normal((12, 6))
    D = rng.standard_normal((12, K))
    lams = np.geomspace(0.01, 9, K)
    result = backend(solve_l1, A, D, lams, A_ub=-np.eye(6), b_ub=np.full(6, 0.1))
    least = [conic.least(A, D[:, i], list(lams[i] * np.eye(6)), lb=-0.1) for i in range(K)]
    assert result.objective == pytest.approx(least, rel=1e-7)
    assert result.method == "dual-pivoting" or not backend.inner.compiled


def test_shares_that_sum_to_at_most_one(backend, rng):
    A, D = rng.random((20, 5)), rng.random((20, K)) * np.linspace(0.3, 2, K)
    result = backend(solve_lsq, A, D, A_ub=np.ones((1, 5)), b_ub=np.ones(1), lb=0)
    for x, y, d in zip(result.x.T, result.y_ub[0], D.T, strict=True):
        g = A.T @ (A @ x - d) + y
        assert (g.min() > -1e-8, x @ g, y * (x.sum() - 1)) == pytest.approx((True, 0, 0), abs=1e-8)


@pytest.mark.parametrize("outlier", [5, 1e20])
def test_many_l1_fits(backend, rng, outlier):
    A, d = rng.standard_normal((K, 40, 3)), rng.standard_normal((K, 40))
    d[:, 0] = 1e3
    far, taus = np.where(d == 1e3, max(outlier, 1e3), d), np.linspace(0.1, 0.9, K)
    for i, x in enumerate(backend(solve_lad, A, far).x):
        assert np.abs(A[i] @ x - d[i]).sum() == pytest.approx(2 * least_check_loss(A[i], d[i], 0.5))
    result = backend(solve_quantile, A[0], d[0], taus)
    assert result.objective == pytest.approx([least_check_loss(A[0], d[0], tau) for tau in taus])


def test_a_prepared_problem_follows_its_changes(backend, rng):
    A, d = rng.random((20, 6)), rng.standard_normal(20)
    given = backend.array(A.copy())
    fit = gpuls.prepare(gpuls.solve_lsq, given, backend.array(d), lb=0)
    program = gpuls.prepare(solve_qp, backend.array(A.T @ A), backend.array(-A.T @ d), lb=0)
    given[...] = 0.0
    for e in (d, -d, d + 1):
        expected = scipy.optimize.nnls(A, e)[0]
        for result in (fit.solve(d=backend.array(e)), program.solve(c=backend.array(-A.T @ e))):
            assert backend.inner.download(result.x) == pytest.approx(expected, abs=1e-7)
    free = backend.inner.download(program.solve(lb=None).x)
    assert free == pytest.approx(np.linalg.lstsq(A, e)[0], abs=1e-7)
    with pytest.raises(TypeError, match="not A"):
        fit.solve(A=given)


def test_a_prepared_program_keeps_its_factor(rng):
    Q, c, limits = problems(rng, rank=9)
    problem = gpuls.prepare(solve_qp, Q[0], c[0], **limits_of(limits, 0))
    first, again = problem.solve(), problem.solve(c=1.001 * c[0])
    assert (first.iterations > 0, again.iterations, again.factorizations) == (True, 0, 1)


@pytest.mark.parametrize(("kind", "most"), [("lasso", 900), ("nnls", 1000), ("qp", 1500)])
def test_a_small_call_makes_few_python_calls(impatient, rng, kind, most):
    A, d = rng.standard_normal((40, 10)), rng.standard_normal(40)
    solve = {
        "lasso": lambda: solve_l1(A, d, 1.0),
        "nnls": lambda: gpuls.solve_nnls(A, d),
        "qp": lambda: solve_qp(A.T @ A, d[:10], A_ub=A, b_ub=1.0),
    }[kind]
    solve()
    with cProfile.Profile() as profile:
        solve()
    assert pstats.Stats(profile).total_calls <= most


@pytest.mark.parametrize("first", [{"lam": [1.0, 2.0]}, {"d": [3 + 1j, 0.5]}, {}], ids=str)
def test_a_prepared_solve_never_trips_over_its_own_start(first):
    problem = gpuls.prepare(solve_l1, np.eye(2), [3.0, 0.5], 1.0)
    problem.solve(**first).x[...] = np.nan
    for again in (problem, pickle.loads(pickle.dumps(problem))):
        assert again.solve(d=[3.0, 0.5], lam=1.0).x == pytest.approx([2, 0])


def test_a_prepared_solve_takes_new_masks_and_weights(backend, rng):
    A, d = rng.standard_normal((12, 6)), rng.standard_normal((12, 3))
    problem = gpuls.prepare(solve_l1, backend.give(A), backend.give(d), 0.5)
    for shape in (12,), (12, 3), (12,):
        changes = {
            "sample_weight": rng.random(shape),
            "weights": rng.random((6, 3)),
            "l2": rng.random(),
        }
        right = solve_l1(A, d, 0.5, **changes).x
        assert backend(problem.solve, **changes).x == pytest.approx(right, abs=1e-4)
