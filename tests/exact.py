"""The guarantees of docs/verdicts.md, checked in rational arithmetic with no code of gpuls."""

from fractions import Fraction

import numpy as np
import scipy.sparse

TOL, CANCELLING, EPS = Fraction(1, 10**8), Fraction(1, 10**4), Fraction(1, 2**52)
# The product computes its sums in floating point, which may hide as much again as it allows.
ROUNDING = 8 * EPS


def exact(a):
    """Infinities stay floats, which compare rightly with fractions."""
    a = np.asarray(a.toarray() if scipy.sparse.issparse(a) else a, float)
    return np.array([Fraction(v) if np.isfinite(v) else v for v in a.flat], object).reshape(a.shape)


def _rows(result, k):
    C, b = np.vstack([exact(k["A_eq"]), exact(k["A_ub"])]), exact(np.r_[k["b_eq"], k["b_ub"]])
    assert np.all(result.y_ub >= 0)
    return C, b, exact(np.r_[result.y_eq, result.y_ub]), np.arange(b.size) < len(k["b_eq"])


def assert_feasible(result, k):
    (C, b, _, is_equality), x = _rows(result, k), exact(result.x)
    assert np.all((k["lb"] <= result.x) & (result.x <= k["ub"]))
    excess, terms = C @ x - b, abs(C) @ abs(x)
    miss = np.where(is_equality, abs(excess), excess)
    assert np.all(miss <= TOL * (abs(b) + CANCELLING * terms) + ROUNDING * terms)


def assert_optimal(result, Q, c, k):
    assert_feasible(result, k)
    C, b, y, _ = _rows(result, k)
    Q = exact(Q)
    c = exact(c)
    x = exact(result.x)
    z = exact(result.z)
    terms = abs(C).T @ abs(y) + abs(Q) @ abs(x)
    own = abs(c) + exact(np.sqrt((np.diag(Q) * (x @ Q @ x)).astype(float)))
    assert np.all(
        abs(c + Q @ x + C.T @ y - z) <= TOL * (own + CANCELLING * terms) + ROUNDING * terms
    )
    wall = exact(np.where(result.z > 0, k["lb"], np.where(result.z < 0, k["ub"], result.x)))
    gap = abs(y) @ np.maximum(abs(C @ x - b) - ROUNDING * (abs(C) @ abs(x)), 0) + z @ (x - wall)
    size = x @ Q @ x + min(abs(c) @ abs(x), abs(y) @ abs(b) + abs(z) @ abs(x))
    assert gap <= TOL * max(abs(c @ x + x @ Q @ x / 2), CANCELLING * size)


def assert_infeasible(result, k):
    C, b, y, _ = _rows(result, k)
    g = np.where(abs(C.T @ y) <= ROUNDING * (abs(C).T @ abs(y)), 0, C.T @ y)
    corner = np.where(g > 0, k["lb"], np.where(g < 0, k["ub"], 0))
    assert np.isfinite(corner).all()
    assert g @ exact(corner) > y @ b


def assert_unbounded(result, Q, c, k):
    assert_feasible(result, k)
    (C, _, _, is_equality), Q, ray = _rows(result, k), exact(Q), exact(result.ray)
    assert np.all(np.where(is_equality, abs(C @ ray), C @ ray) <= ROUNDING * (abs(C) @ abs(ray)))
    assert np.all(abs(Q @ ray) <= ROUNDING * (abs(Q) @ abs(ray)))
    assert np.isinf(np.where(ray > 0, k["ub"], k["lb"])[ray != 0]).all()
    assert exact(c) @ ray < 0


def assert_verdict(result, Q, c, k):
    if result.status == "infeasible":
        assert_infeasible(result, k)
    else:
        {"optimal": assert_optimal, "unbounded": assert_unbounded}[result.status](result, Q, c, k)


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
