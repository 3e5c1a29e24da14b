"""Every solver as a function of a matrix and a vector, with an independent check of its answer."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pytest
import scipy.optimize

import gpuls
from tests.oracles import check_loss, highs, lasso_objective, least_check_loss


def matrix(rng):
    """Small, and often degenerate."""
    p, n = rng.integers(1, 9, 2)
    A = rng.standard_normal((p, n))
    match rng.integers(6):
        case 0:
            A = rng.integers(-1, 2, (p, n)).astype(float)
        case 1:
            A[:, rng.integers(n)] = A[:, 0]
        case 2:
            A[rng.integers(p)] = 0
            A[:, rng.integers(n)] = 0
        case 3:
            A *= 10 ** rng.uniform(-2, 2, n)
    return A


def nnls_value(A, d):
    return scipy.optimize.nnls(A, d, maxiter=10**4)[1] ** 2 / 2


def squares(A, d, x):
    return np.linalg.norm(A @ x - d) ** 2 / 2


def least_boxed_squares(A, d):
    return scipy.optimize.lsq_linear(A, d, (-0.5, 1), "bvls", tol=1e-14, max_iter=999).cost


def lasso_bound(A, d, result):
    r = d - A @ result.x
    y = r * 0.1 / max(np.abs(A.T @ r).max(), 0.1)
    return d @ y - y @ y / 2


def pursuit_bound(A, d, result):
    sigma = _radius(A, d)
    y = result.dual
    assert np.linalg.norm(A @ result.x - d) <= sigma * (1 + 2e-8)
    return (d @ y - sigma * np.linalg.norm(y)) / (np.abs(A.T @ y).max() or 1)


@dataclasses.dataclass(frozen=True)
class Family:
    """`call(run, A, d, a, b, **options)` poses the problem for data in units a and b."""

    name: str
    call: Callable
    value: Callable
    least: Callable | None
    """The optimal value, by a peer."""
    lb: float = -np.inf
    ub: float = np.inf
    is_linear: bool = True
    bound: Callable | None = None
    """Or a lower bound on it, recomputed from the result."""

    def solve(self, run, A, d, units=(1, 1), **options):
        return self.call(run, A, d, *units, **options)

    def verify(self, A, d, result, proved=True):
        assert result.status == "optimal" or not proved
        value = self.value(A, d, result.x)
        least = self.least(A, d) if self.least else self.bound(A, d, result)
        assert value == pytest.approx(least, rel=1e-6, abs=1e-7)


def _path(run, A, d, a, b, **options):
    result = run(gpuls.l1_path, A, d, a * b * np.array([0.5, 0.1]), **options)
    status = next((s for s in result.status if s != "optimal"), gpuls.Status.OPTIMAL)
    return dataclasses.replace(result, x=result.x[:, 1], status=status)


def _bp(run, A, d, a, b, **options):
    return run(gpuls.solve_bp, A, d, _radius(A, d), **options)


def _radius(A, d):
    least = np.linalg.norm(d - A @ np.linalg.lstsq(A, d)[0])
    return (least + 1.001 * np.linalg.norm(d)) / 2


def _rows(A, unit):
    """Constraints that x = 0 meets: the box, and a budget."""
    return {"A_ub": np.ones((1, A.shape[1])), "b_ub": [0.3 * unit], "lb": -0.5 * unit, "ub": unit}


def _least_constrained(A, d):
    """The budget holds with equality, or not at all; a slack and a heavy row cover both."""
    n = A.shape[1]
    B = np.block([[A, np.zeros((len(d), 1))], [np.full((1, n + 1), 1e6)]])
    bounds = np.r_[np.full(n, -0.5), 0], np.r_[np.ones(n), np.inf]
    return scipy.optimize.lsq_linear(B, np.r_[d, 3e5], bounds, "bvls", tol=1e-15, max_iter=999).cost


def _costs(A):
    return np.resize([1.0, -2, 0.5], A.shape[1])


def _lp(run, A, d, a, b, **options):
    def solver(A, d, c, **options):
        return gpuls.solve_lp(c, A_ub=A, b_ub=d, **options)

    return run(solver, A, np.abs(d), _costs(A), lb=-0.5 * b / a, ub=b / a, **options)


def _l1(run, A, d, a, b, **options):
    return run(gpuls.solve_l1, A, d, 0.1 * a * b, **options)


def _constrained(run, A, d, a, b, **options):
    return run(gpuls.solve_lsq, A, d, **_rows(A, b / a), **options)


def _qp(run, A, d, a, b, **options):
    return run(gpuls.solve_qp, A.T @ A, -A.T @ d, lb=-0.5 * b / a, ub=b / a, **options)


def _wrapped(run, function):
    return run.function(function) if hasattr(run, "function") else function


def _convex(run, A, d, a, b, **options):
    objective = _wrapped(run, lambda x: (squares(A, d, x), A.T @ (A @ x - d), A.T @ A))
    return run(
        gpuls.solve_convex,
        objective,
        lb=np.full(A.shape[1], -0.5),
        ub=1,
        x0=np.zeros(A.shape[1]),
        **options,
    )


def _nonlinear(run, A, d, a, b, **options):
    fun = _wrapped(run, lambda x: A @ x - d)
    return run(gpuls.solve_nonlinear_l1, fun, np.zeros(A.shape[1]), **options)


def _lasso(A, d, x):
    return lasso_objective(A, d, 0.1, x)


def _lad(A, d, x):
    return np.abs(A @ x - d).sum()


def _least_lad(A, d):
    return 2 * least_check_loss(A, d, 0.5)


def _plain(solver, *args):
    return lambda run, A, d, a, b, **options: run(solver, A, d, *args, **options)


BOX = {"lb": -0.5, "ub": 1}
_ALL = [
    Family("l1", _l1, value=_lasso, least=None, bound=lasso_bound),
    Family("path", _path, value=_lasso, least=None, bound=lasso_bound),
    Family("bp", _bp, value=lambda A, d, x: np.abs(x).sum(), least=None, bound=pursuit_bound),
    Family("nnls", _plain(gpuls.solve_nnls), value=squares, least=nnls_value, lb=0),
    Family(
        "lsq",
        _plain(gpuls.solve_lsq),
        value=squares,
        least=lambda A, d: squares(A, d, np.linalg.lstsq(A, d)[0]),
    ),
    Family("constrained", _constrained, value=squares, least=_least_constrained, **BOX),
    Family(
        "lp",
        _lp,
        value=lambda A, d, x: _costs(A) @ x,
        least=lambda A, d: highs(_costs(A), A_ub=A, b_ub=np.abs(d), **BOX).fun,
        **BOX,
    ),
    Family(
        "qp",
        _qp,
        value=lambda A, d, x: squares(A, d, x) - d @ d / 2,
        least=lambda A, d: least_boxed_squares(A, d) - d @ d / 2,
        **BOX,
    ),
    Family("convex", _convex, value=squares, least=least_boxed_squares, is_linear=False, **BOX),
    Family("lad", _plain(gpuls.solve_lad), value=_lad, least=_least_lad),
    Family(
        "quantile",
        _plain(gpuls.solve_quantile, 0.2),
        value=lambda A, d, x: check_loss(A, d, x, 0.2),
        least=lambda A, d: least_check_loss(A, d, 0.2),
    ),
    Family("nonlinear", _nonlinear, value=_lad, least=_least_lad, is_linear=False),
]
FAMILIES = {family.name: family for family in _ALL}
