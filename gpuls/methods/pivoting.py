"""Problems that are solved exactly on a Gram matrix: by the pivoting kernel, or by block steps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gpuls.backends.generic import Backend
from gpuls.backends.state import Gram, Penalty
from gpuls.methods.block_pivots import block_pivots
from gpuls.methods.ledger import Ledger, partition
from gpuls.progress import Monitor
from gpuls.typing import Array

# Where a problem gets one of many lanes, a few large ones would leave the rest idle.
FEW = 4
LARGE = 200
ROUND = 128  # The clock is read after this many pivots.
MAX_FACE = 512  # A lane rebuilds its factor in each round, at a cost of the cube of this.


def pivot(
    backend: Backend,
    monitor: Monitor,
    penalty: Penalty,
    gram: Gram,
    x: Array,
    g: Array,
    noise: Array,
    limit: int,
    row: Array | None = None,
) -> tuple[Array, Array]:
    """`Kernels.pivot`, in rounds that the backend can interrupt."""
    if backend.lane_work == math.inf or limit == 0:
        return backend.kernels.pivot(penalty, gram, x, g, noise, limit, row)
    xp = backend.xp
    k, n = x.shape
    batch = _Batch(penalty, gram, x, g, noise)
    ids = backend.arange(k)
    pivots = backend.zeros(k)

    def record(ids: Array, ends: Array, steps: Array) -> None:
        nonlocal x, pivots
        if ids.shape[0] == k:
            x = ends
            pivots = pivots + steps
        else:
            x = backend.put(x, ids, ends)
            pivots = backend.put(pivots, ids, xp.take(pivots, ids) + steps)

    for done in range(0, limit, ROUND):
        count = min(ROUND, limit - done)

        # The problems that are too large for a lane leave, and are finished by block steps.
        is_free = (batch.x != 0) & (batch.x > batch.penalty.lb) & (batch.x < batch.penalty.ub)
        faces = xp.minimum(xp.sum(backend.as_real(is_free), axis=-1) + count, float(n))
        is_large = faces > (0 if k <= FEW and n > LARGE else MAX_FACE)
        large, face = backend.read(xp.count_nonzero(is_large), xp.max(faces))
        if large:
            leaving, staying = partition(backend, is_large, int(large))
            for i in range(int(large)):
                one = leaving[i : i + 1]
                found = block_pivots(backend, monitor, *batch.take(xp, one), limit - done, row)
                record(xp.take(ids, one), *found)
            if staying.shape[0] == 0:
                break
            batch = batch.take(xp, staying)
            ids = xp.take(ids, staying)

        ends, steps = _in_waves(backend, monitor, batch, min(face, MAX_FACE), count, row)
        record(ids, ends, steps)

        # A problem that did not use all its pivots is solved.
        [unfinished] = backend.read(xp.count_nonzero(steps >= count))
        if not unfinished or monitor.interrupted:
            break
        e = ends - batch.x
        batch = batch._replace(x=ends, g=batch.g - batch.gram.times(e) - batch.penalty.l2 * e)
        if unfinished < ids.shape[0]:
            staying, _ = partition(backend, steps >= count, int(unfinished))
            batch = batch.take(xp, staying)
            ids = xp.take(ids, staying)
    return x, pivots


class _Batch(NamedTuple):
    """The arguments of `Kernels.pivot` that have a row for each problem."""

    penalty: Penalty
    gram: Gram
    x: Array
    g: Array
    noise: Array

    def take(self, xp: Any, problems: Array) -> _Batch:
        vectors = (xp.take(v, problems, axis=0) for v in self[2:])
        return _Batch(self.penalty.take(xp, problems), self.gram.take(xp, problems), *vectors)

    def span(self, span: slice) -> _Batch:
        vectors = (v[span, ...] for v in self[2:])
        return _Batch(self.penalty.span(span), self.gram.span(span), *vectors)


def _in_waves(
    backend: Backend, monitor: Monitor, batch: _Batch, face: float, count: int, row: Array | None
) -> tuple[Array, Array]:
    """One round of `count` pivots, in launches that each give a lane a bounded amount of work."""
    xp = backend.xp
    k, n = batch.x.shape
    samples = 0 if batch.gram.A is None else batch.gram.A.shape[1]
    work = face**3 + count * face * (4 * face + n) + (face + count) * samples * n
    wave = backend.lanes_for(n) * max(int(backend.lane_work / max(work, 1)), 1)
    ends: list[Array] = []
    steps: list[Array] = []
    for first in range(0, k, wave):
        part = batch.span(slice(first, min(first + wave, k)))
        if first:
            backend.read(steps[-1][0])  # This waits, so that launches do not pile up.
        if monitor.interrupted:
            end = part.x
            taken = xp.zeros_like(part.noise)
        else:
            end, taken = backend.kernels.pivot(*part, count, row)
        ends.append(end)
        steps.append(taken)
    return (ends[0], steps[0]) if len(ends) == 1 else (xp.concat(ends), xp.concat(steps))


def pivot_batch(
    penalty: Penalty,
    gram: Gram,
    x: Array,
    g: Array,
    noise: Array,
    ids: Array,
    ledger: Ledger,
    limit: int,
    row: Array | None = None,
) -> Array:
    """`pivot`, charging each problem its pivots as iterations."""
    backend = ledger.backend
    monitor = ledger.monitor
    limit = 0 if monitor.interrupted else monitor.allowance(limit)
    x, pivots = pivot(backend, monitor, penalty, gram, x, g, noise, limit, row)
    monitor.tally.iterations += int(backend.read(backend.xp.max(pivots))[0])
    monitor.tally.factorizations += 1
    ledger.charge(ids, pivots)
    return x
