"""Lawson and Hanson's active-set method on orthogonal factors, to finish stiff problems.

Rounding x moves the slopes by about eps |A|^2 |x|, which hides the last digits where one row is far
heavier than the rest. A slope along the part of a column that is normal to the free ones has no
such noise.
"""

from __future__ import annotations

import math

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.progress import Monitor
from gpuls.typing import Array


def lawson_hanson(problem: Bounded, x: Array, monitor: Monitor) -> BoundedPoint:
    """The minimizer from a point near it, unless the iterations run out."""
    backend, xp, P, n = problem.backend, problem.backend.xp, problem, problem.A.shape[1]
    every = backend.arange(n)
    is_free, barred = (x > P.lb) & (x < P.ub), every < 0
    for _ in range(monitor.allowance(5 * n + 20)):
        face = P.face(x, free := backend.nonzero(is_free))
        e = backend.put(xp.zeros_like(x), free, face.basis.T @ face.along)
        wall = xp.where(e > 0, P.ub, P.lb)
        room = xp.where(e != 0, (wall - x) / xp.where(e != 0, e, 1.0), math.inf)
        [alpha] = backend.read(xp.minimum(xp.min(room), 1.0))
        x = xp.where(room <= alpha, wall, P.clip(x + alpha * e))
        if alpha < 1:
            # A variable that is thrown out as it enters was let in by rounding, and stays out.
            is_free, barred = is_free & (room > alpha), barred | (room <= 0)
        else:
            may_enter = xp.where(face.cosines > 0, x < P.ub, x > P.lb) & ~is_free & ~barred
            gain = xp.where(may_enter, xp.abs(face.cosines), 0.0)
            if backend.read(xp.max(gain))[0] <= 0:
                break
            is_free = is_free | (every == xp.argmax(gain))
        monitor.uses("lawson-hanson")
        monitor.tally.iterations += 1
        monitor.tally.factorizations += 1
        if monitor.interrupted:
            break
    return P.point(x)
