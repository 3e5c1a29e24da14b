"""Answers and certificates that owe nothing to gpuls."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from bench import datasets

needs_data = pytest.mark.skipif(
    not datasets.DATA.exists(), reason="the public test data is absent; set GPULS_DATA"
)


def references(folder, names=None, without=None, **wanted):
    """Parametrizes a test by `row` over a folder's references."""
    rows = [r for r in datasets.references(folder, **wanted) if not names or r["name"] in names]
    rows = [row for row in rows if without is None or row["problem"] != without]
    ids = ["-".join(filter(None, map(r.get, ("name", "problem", "parameter")))) for r in rows]
    return lambda test: needs_data(pytest.mark.parametrize("row", rows, ids=ids)(test))


def lasso_objective(A, d, lam, x, weights=1.0, l2=0.0):
    size = np.abs(x)
    return np.linalg.norm(A @ x - d) ** 2 / 2 + np.sum(lam * weights * size + l2 / 2 * size**2)


def lasso_slopes(A, d, lam, x, weights=1.0, l2=0.0, lb=-np.inf, ub=np.inf):
    """The steepest feasible descent along any one coordinate. It is zero only at a minimizer."""
    g = A.T @ (A @ x - d) + l2 * x
    level = lam * weights
    up = np.where(x < ub, -g - np.where(x >= 0, level, -level), 0)
    down = np.where(x > lb, g - np.where(x <= 0, level, -level), 0)
    return np.maximum(up, down).max(initial=0)


def enumerate_active_sets(A, d, lb, ub):
    """The least objective over every way of putting variables on their bounds."""
    best = np.inf
    # A NaN marks a variable that is left free.
    places = [(np.nan, low, high) for low, high in zip(lb, ub, strict=True)]
    for choice in itertools.product(*places):
        x = np.array(choice)
        if np.isinf(x).any():
            continue
        free = np.isnan(x)
        x[free] = np.linalg.lstsq(A[:, free], d - A[:, ~free] @ x[~free])[0]
        if (x >= lb - 1e-12).all() and (x <= ub + 1e-12).all():
            best = min(best, np.linalg.norm(A @ x - d) ** 2 / 2)
    return best


def highs(c, lb=None, ub=None, **constraints):
    bounds = np.broadcast_arrays(c, -np.inf if lb is None else lb, np.inf if ub is None else ub)
    return scipy.optimize.linprog(c, bounds=np.column_stack(bounds[1:]), **constraints)


def check_loss(A, d, x, tau, weights=1.0):
    r = d - A @ x
    return np.sum(weights * np.maximum(tau * r, (tau - 1) * r))


def least_check_loss(A, d, tau, weights=1.0, lb=-np.inf, ub=np.inf, **constraints):
    """By HiGHS. The variables are x, and the parts of the residual above zero and below it."""
    p, n = A.shape
    weights = np.zeros(p) + weights
    cost = np.r_[np.zeros(n), tau * weights, (1 - tau) * weights]
    lb = np.r_[np.zeros(n) + lb, np.zeros(2 * p)]
    ub = np.r_[np.zeros(n) + ub, np.full(2 * p, np.inf)]

    for name in {"A_eq", "A_ub"} & constraints.keys():
        constraints[name] = np.pad(constraints[name], ((0, 0), (0, 2 * p)))
    eye = scipy.sparse.eye_array(p)
    fit = scipy.sparse.hstack([scipy.sparse.csr_array(A), eye, -eye])
    A_eq = scipy.sparse.vstack([fit, constraints.pop("A_eq", np.zeros((0, n + 2 * p)))])
    b_eq = np.concatenate([d, constraints.pop("b_eq", [])])
    return highs(cost, lb, ub, A_eq=A_eq, b_eq=b_eq, **constraints).fun


def assert_kkt(result, gradient, tol=1e-6, **constraints):
    """The documented signs and conditions, which prove a convex problem solved."""
    x = result.x
    n = x.size
    A_eq, A_ub = (constraints.get(key, np.zeros((0, n))) for key in ("A_eq", "A_ub"))
    b_eq, b_ub = (np.asarray(constraints.get(key, [])) for key in ("b_eq", "b_ub"))
    lb = constraints.get("lb", -np.inf)
    ub = constraints.get("ub", np.inf)
    assert result.status == "optimal"
    scale = 1 + np.abs(gradient).max()
    stationarity = gradient + A_eq.T @ result.y_eq + A_ub.T @ result.y_ub - result.z
    assert np.abs(stationarity).max() <= tol * scale
    assert np.all(np.abs(A_eq @ x - b_eq) <= tol)
    assert np.all(A_ub @ x - b_ub <= tol)
    assert np.all((x >= lb) & (x <= ub))
    assert np.all(result.y_ub >= 0)
    assert np.all(result.y_ub * np.minimum(b_ub - A_ub @ x, 1) <= tol * scale)
    slack = np.where(result.z > 0, x - lb, ub - x)
    assert np.all(np.abs(result.z) * np.minimum(slack, 1) <= tol * scale)


def polytope(rng, n, equalities=3, inequalities=5):
    """Constraints of every kind around a feasible point: free, fixed, one- and two-sided."""
    x = rng.standard_normal(n)
    kinds = np.arange(n) % 5
    A_eq = rng.standard_normal((equalities, n))
    A_ub = rng.standard_normal((inequalities, n))
    return {
        "A_eq": A_eq,
        "b_eq": A_eq @ x,
        "A_ub": A_ub,
        "b_ub": A_ub @ x + rng.random(inequalities),
        "lb": np.choose(kinds, [-np.inf, x - 0.3, -np.inf, x - 0.2, x]),
        "ub": np.choose(kinds, [np.inf, np.inf, x + 0.3, x + 0.2, x]),
    }
