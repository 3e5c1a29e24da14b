"""Lawson and Hanson's active-set method on orthogonal factors, to finish stiff problems.

Rounding x moves the slopes by about eps |A|^2 |x|, which hides the last digits where one row is far
heavier than the rest, or the columns are nearly dependent. A slope along the part of a column that
is normal to the free ones has no such noise.
"""

from __future__ import annotations

import math

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.certificates.tolerances import ROUNDING
from gpuls.linalg.span import span_of_columns
from gpuls.methods.ledger import Ledger, partition, reassemble
from gpuls.progress import Monitor
from gpuls.typing import Array

BATCH_STEPS = 60  # From the answer on the Gram matrix, a problem seldom needs more than twenty.


def _step_in_box(problem: Bounded, x: Array, e: Array) -> tuple[Array, Array, Array]:
    """The point as far along e as the box allows; that length, up to 1; and each entry's own."""
    xp = problem.backend.xp
    bound = xp.where(e > 0, problem.ub, problem.lb)
    room = xp.where(e != 0, (bound - x) / xp.where(e != 0, e, 1.0), math.inf)
    length = xp.minimum(xp.min(room, axis=-1, keepdims=True), 1.0)
    return xp.where(room <= length, bound, problem.clip(x + length * e)), length, room


def _count_step(monitor: Monitor) -> None:
    monitor.uses("lawson-hanson")
    monitor.tally.iterations += 1
    monitor.tally.factorizations += 1


def lawson_hanson(problem: Bounded, x: Array, monitor: Monitor) -> BoundedPoint:
    """The minimizer from a point near it, unless the iterations run out."""
    backend = problem.backend
    xp = backend.xp
    n = problem.A.shape[1]
    is_free = (x > problem.lb) & (x < problem.ub)
    is_barred = xp.zeros_like(is_free)
    for _ in range(monitor.allowance(5 * n + 20)):
        free = backend.nonzero(is_free)
        face = problem.face(x, free)
        e = backend.scatter(face.basis.T @ face.along, free, n)
        x, length, room = _step_in_box(problem, x, e)
        if backend.read(length)[0] < 1:
            # A variable that is thrown out as it enters was let in by rounding, and stays out.
            is_free = is_free & (room > length)
            is_barred = is_barred | (room <= 0)
        else:
            can_move = xp.where(face.cosines > 0, x < problem.ub, x > problem.lb)
            gain = xp.where(can_move & ~is_free & ~is_barred, xp.abs(face.cosines), 0.0)
            if backend.read(xp.max(gain))[0] <= 0:
                break
            is_free = is_free | (backend.arange(n) == xp.argmax(gain))
        _count_step(monitor)
        if monitor.interrupted:
            break
    return problem.point(x)


def lawson_hanson_together(problem: Bounded, x: Array, ids: Array, ledger: Ledger) -> Array:
    """The same for a batch with neither a linear term nor a ridge. Each has a basis of its own."""
    backend = problem.backend
    xp = backend.xp
    monitor = ledger.monitor
    n = problem.A.shape[1]
    is_free = (x > problem.lb) & (x < problem.ub)
    is_barred = xp.zeros_like(is_free)
    finished: list[tuple[Array, Array]] = []
    for _ in range(min(BATCH_STEPS, monitor.allowance(BATCH_STEPS))):
        A = problem.A
        span = span_of_columns(A, is_free, None, x.dtype)
        if span is None or monitor.interrupted:
            break
        _count_step(monitor)

        # Step towards the minimizer over the free variables.
        r = problem.d - A.forward(x)
        x, length, room = _step_in_box(problem, x, span.scatter(backend, span.fit(backend, r), n))
        is_blocked = length < 1
        is_free = is_free & (room > length)
        is_barred = is_barred | (room <= 0)

        # Where that was reached, free the variable with the steepest slope there.
        y = span.across(backend, r)
        slopes = A.adjoint(y) / problem.norms
        can_move = xp.where(slopes > 0, x < problem.ub, x > problem.lb)
        gain = xp.where(can_move & ~is_free & ~is_barred & ~is_blocked, xp.abs(slopes), 0.0)
        noise = ROUNDING * backend.eps * backend.norm(y)[:, None]
        enters = (backend.arange(n) == xp.argmax(gain, axis=-1, keepdims=True)) & (gain > noise)
        is_free = is_free | enters

        # Drop the problems that are done.
        is_open = is_blocked[:, 0] | xp.any(enters, axis=-1)
        [left] = backend.read(xp.count_nonzero(is_open))
        ledger.charge(ids)
        if not left:
            break
        kept, done = partition(backend, is_open, int(left))
        finished.append((xp.take(ids, done), xp.take(x, done, axis=0)))
        problem = problem.take(kept)
        ids, x, is_free, is_barred = (
            xp.take(a, kept, axis=0) for a in (ids, x, is_free, is_barred)
        )
    return reassemble(backend, [*finished, (ids, x)])
