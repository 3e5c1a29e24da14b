"""Lawson and Hanson's active-set method on orthogonal factors, to finish stiff problems.

Rounding x moves the slopes by about eps |A|^2 |x|, so a test on slopes can miss a fall in the
objective of up to eps |A x|^2. That matters where the residual is small and A is ill-conditioned,
as when one row is far heavier than the rest. A slope along the part of a column that is normal to
the free ones has no such noise.
"""

from __future__ import annotations

import math

from gpuls.linalg.least_squares import CHOLESKY_LIMIT, orthonormal_basis, trusted_cholesky
from gpuls.maps.base import Selection
from gpuls.maps.dense import Dense
from gpuls.methods.bounded.problem import ROUNDING, Bounded, Check
from gpuls.progress import Monitor
from gpuls.typing import Array

EXACT_FIT = 2000  # times the noise: a residual this short leaves nothing to gain
MAX_SPARSE = 1 << 22  # entries of a sparse matrix, counting its zeros


def may_hide_descent(problem: Bounded, check: Check, objective: Array, tol: float) -> Array:
    """For each problem, whether slopes under the noise could be worth more than tol."""
    backend, xp, A, (p, n) = problem.backend, problem.backend.xp, problem.A, problem.A.shape
    hidden = backend.eps * backend.norm(problem.norms * check.x) ** 2
    doubt = (hidden > tol * xp.abs(objective)) & (backend.norm(check.r) > EXACT_FIT * check.noise)
    can_factor = isinstance(A, Dense) or (A.explicit and p * n <= MAX_SPARSE)
    if problem.row is not None or not can_factor or not backend.read(xp.any(doubt))[0]:
        return xp.zeros_like(doubt)

    def is_benign() -> bool:
        G = backend.add_diagonal(A.remember("gram", A.gram), problem.l2)
        return trusted_cholesky(backend, G, CHOLESKY_LIMIT) is not None

    key = "benign", *backend.read(xp.sum(problem.l2))
    return doubt & (A.stacked or n > 2 * p or not A.remember(key, is_benign))


def lawson_hanson(problem: Bounded, check: Check, monitor: Monitor) -> Check | None:
    """The minimizer, from a point near it; None if the iterations run out."""
    backend, xp, P, n = problem.backend, problem.backend.xp, problem, problem.A.shape[1]
    A, d, x, every = P.A.dense(), P.d, check.x, backend.arange(n)
    if backend.read(xp.any(P.l2 > 0))[0]:
        A, d = xp.concat([A, backend.eye(n) * xp.sqrt(P.l2)]), xp.concat([d, xp.zeros_like(x)])
    free, barred = (x > P.lb) & (x < P.ub), every < 0
    for _ in range(monitor.allowance(5 * n + 20)):
        face = Selection(backend, backend.nonzero(free), n)
        Q, T = orthonormal_basis(backend, face.forward(A))
        r, pull = d - A @ x, face.forward(P.c) @ T
        e = face.adjoint(T @ (r @ Q - pull))
        wall = xp.where(e > 0, P.ub, P.lb)
        room = xp.where(e != 0, (wall - x) / xp.where(e != 0, e, 1.0), math.inf)
        [alpha] = backend.read(xp.minimum(xp.min(room), 1.0))
        x = xp.where(room <= alpha, wall, P.clip(x + alpha * e))
        if alpha < 1:
            # A variable that is thrown out as it enters was let in by rounding, and stays out.
            free, barred = free & (room > alpha), barred | (room <= 0)
        else:
            along = Q.T @ A
            B, r = A - Q @ along, r - Q @ (r @ Q)
            g, lengths = r @ B - P.c + pull @ along, xp.sqrt(backend.column_squares(B))
            noise = lengths * check.noise + ROUNDING * backend.eps * P.norms * backend.norm(r)
            may_enter = xp.where(g > 0, x < P.ub, x > P.lb) & ~free & ~barred
            gain = xp.where(may_enter, backend.ratio(xp.abs(g) - noise, lengths), 0.0)
            if backend.read(xp.max(gain))[0] <= 0:
                return P.check(x)
            free = free | (every == xp.argmax(gain))
        monitor.uses("lawson-hanson")
        monitor.tally.iterations += 1
        monitor.tally.factorizations += 1
        if monitor.interrupted:
            break
    return None
