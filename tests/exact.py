"""The guarantees of docs/verdicts.md, checked in rational arithmetic with no code of gpuls."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse

TOL = Fraction(1, 10**8)
CANCELLING = Fraction(1, 10**4)  # A sum that cancels is measured against this share of its terms.
EPS = Fraction(1, 2**52)
# The product computes its sums in floating point, which may hide as much again as it allows.
ROUNDING = 8 * EPS


def exact(a):
    """Infinities stay floats, which compare rightly with fractions."""
    a = np.asarray(a.toarray() if scipy.sparse.issparse(a) else a, float)
    return np.array([Fraction(v) if np.isfinite(v) else v for v in a.flat], object).reshape(a.shape)


class Rows(NamedTuple):
    """The equalities and then the inequalities, with their multipliers."""

    C: np.ndarray
    b: np.ndarray
    y: np.ndarray
    is_equality: np.ndarray


def _rows(result, limits):
    assert np.all(result.y_ub >= 0)
    b = exact(np.r_[limits["b_eq"], limits["b_ub"]])
    return Rows(
        C=np.vstack([exact(limits["A_eq"]), exact(limits["A_ub"])]),
        b=b,
        y=exact(np.r_[result.y_eq, result.y_ub]),
        is_equality=np.arange(b.size) < len(limits["b_eq"]),
    )


def assert_feasible(result, limits):
    C, b, _, is_equality = _rows(result, limits)
    x = exact(result.x)
    assert np.all((limits["lb"] <= result.x) & (result.x <= limits["ub"]))

    excess = C @ x - b
    terms = abs(C) @ abs(x)
    miss = np.where(is_equality, abs(excess), excess)
    assert np.all(miss <= TOL * (abs(b) + CANCELLING * terms) + ROUNDING * terms)


def assert_optimal(result, Q, c, limits):
    assert_feasible(result, limits)
    C, b, y, _ = _rows(result, limits)
    Q = exact(Q)
    c = exact(c)
    x = exact(result.x)
    z = exact(result.z)

    # The Lagrangian is stationary.
    slope = c + Q @ x + C.T @ y - z
    terms = abs(C).T @ abs(y) + abs(Q) @ abs(x)
    own = abs(c) + exact(np.sqrt((np.diag(Q) * (x @ Q @ x)).astype(float)))
    assert np.all(abs(slope) <= TOL * (own + CANCELLING * terms) + ROUNDING * terms)

    # The multipliers are complementary to the slacks of the rows and of the bounds.
    wall = exact(
        np.where(result.z > 0, limits["lb"], np.where(result.z < 0, limits["ub"], result.x))
    )
    slack = np.maximum(abs(C @ x - b) - ROUNDING * (abs(C) @ abs(x)), 0)
    gap = abs(y) @ slack + z @ (x - wall)
    size = x @ Q @ x + min(abs(c) @ abs(x), abs(y) @ abs(b) + abs(z) @ abs(x))
    assert gap <= TOL * max(abs(c @ x + x @ Q @ x / 2), CANCELLING * size)


def assert_infeasible(result, limits):
    """Even at the best corner of the box, the rows combined by y are violated."""
    C, b, y, _ = _rows(result, limits)
    g = np.where(abs(C.T @ y) <= ROUNDING * (abs(C).T @ abs(y)), 0, C.T @ y)
    corner = np.where(g > 0, limits["lb"], np.where(g < 0, limits["ub"], 0))
    assert np.isfinite(corner).all()
    assert g @ exact(corner) > y @ b


def assert_unbounded(result, Q, c, limits):
    """From a feasible x, the ray meets no constraint and no curvature, and the cost falls."""
    assert_feasible(result, limits)
    C, _, _, is_equality = _rows(result, limits)
    Q = exact(Q)
    ray = exact(result.ray)
    assert np.all(np.where(is_equality, abs(C @ ray), C @ ray) <= ROUNDING * (abs(C) @ abs(ray)))
    assert np.all(abs(Q @ ray) <= ROUNDING * (abs(Q) @ abs(ray)))
    assert np.isinf(np.where(ray > 0, limits["ub"], limits["lb"])[ray != 0]).all()
    assert exact(c) @ ray < 0


def assert_verdict(result, Q, c, limits):
    if result.status == "infeasible":
        assert_infeasible(result, limits)
    elif result.status == "unbounded":
        assert_unbounded(result, Q, c, limits)
    else:
        assert result.status == "optimal"
        assert_optimal(result, Q, c, limits)


def squares(A, x, d):
    r = exact(A) @ exact(x) - exact(d)
    return float(r @ r / 2)


def deviations(A, x, d):
    return float(abs(exact(A) @ exact(x) - exact(d)).sum())


def least_squares(A, d):
    """The minimum for a matrix of full column rank, by elimination on its normal equations."""
    M = np.column_stack([exact(A), exact(d)])
    M = M.T @ M
    for j in range(M.shape[0] - 1):
        M[j + 1 :] -= np.outer(M[j + 1 :, j] / M[j, j], M[j])
    return float(M[-1, -1] / 2)
