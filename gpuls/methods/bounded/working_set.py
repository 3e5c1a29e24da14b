"""Bounded least squares by a growing working set, for wide or nearly singular A.

Block steps fail there, because a face with too many columns has no useful minimizer. But few
variables end between their bounds. So each round prices every column with one product, admits the
steepest, and solves the problem on the set exactly, by pivoting on its Gram matrix.
"""

from __future__ import annotations

import math

from gpuls.backends.state import Gram, Penalty
from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.methods.columns import MIN_GROWTH, Columns
from gpuls.methods.pivoting import pivot
from gpuls.progress import Monitor

MAX_ROUNDS = 200  # The set is renewed at most this often.
CROWDED = 0.9  # A set is pruned at this share of MAX_SET.
ROOM = 1.4  # A set needs to be this many times as large as the support.
MAX_SET = 3000  # Beyond this many columns, single pivots cost more than whole factorizations.


def working_set(
    problem: Bounded, point: BoundedPoint, monitor: Monitor
) -> tuple[BoundedPoint, bool]:
    """The last point, and whether only rounding is left, rather than too large a set."""
    backend = problem.backend
    xp = backend.xp
    n = problem.A.shape[1]
    W = Columns(problem.A)
    lowest = math.inf
    limits = [xp.broadcast_to(v, (n,)) for v in (problem.lb, problem.ub, problem.l2)]
    for _ in range(monitor.allowance(MAX_ROUNDS)):
        x = point.x
        is_free = (x > problem.lb) & (x < problem.ub) & (x != 0)
        score = xp.where(is_free, math.inf, point.slopes)
        [support] = backend.read(xp.count_nonzero(is_free))
        W.prune(score, support, CROWDED * MAX_SET)
        score = backend.put(score, W.index, backend.zeros(W.size))
        steep, missing = backend.read(xp.count_nonzero(score), xp.count_nonzero(score == math.inf))
        count = int(min(steep, missing + max(MIN_GROWTH, support), MAX_SET - W.size))
        if ROOM * support > MAX_SET or count < missing or W.size + count == 0:
            return point, steep == 0
        monitor.uses("working-set")
        W.add(backend.top(score, count))
        lb, ub, l2, start, g = (xp.take(v, W.index) for v in (*limits, x, point.g))
        box = Penalty.of_box(backend, 1, lb, ub, l2)
        G = Gram.of(xp, W.gram(single=False))
        noise = point.noise[None] / 2
        end, _ = pivot(backend, monitor, box, G, start[None, :], g[None, :], noise, 5 * W.size + 50)
        point = problem.point(backend.put(x, W.index, end[0, :]))
        monitor.tally.iterations += 1
        monitor.tally.factorizations += 1
        verdict = problem.judge_slopes(point)
        objective, error, slope = backend.read(
            verdict.objective, verdict.error, verdict.dual_residual
        )
        stop = monitor.report("working-set", point.x, objective, error, columns=W.size)
        if stop or slope == 0 or not objective < lowest:
            return point, True
        lowest = objective
    return point, False
