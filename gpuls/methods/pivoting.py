"""Problems that are solved exactly on a Gram matrix: by the pivoting kernel, or by block steps."""

from __future__ import annotations

import math

from gpuls.backends.generic import Backend
from gpuls.backends.state import Penalty
from gpuls.maps.base import LinearMap
from gpuls.methods.block_pivots import block_pivots
from gpuls.methods.ledger import Ledger
from gpuls.progress import Monitor
from gpuls.typing import Array

# Where a problem gets one of many lanes, a few large ones would leave the rest idle.
FEW, LARGE = 4, 200
ROUND = 128  # pivots between looks at the clock
MAX_FACE = 512  # a lane rebuilds its factor in each round, at the cube of this


def shared_gram(A: LinearMap) -> Array:
    """A'A as (1 or k, n, n), formed once for all the chunks of a batch."""
    G = A.remember("gram", A.gram)
    return G if A.stacked else G[None, ...]


def times(M: Array, v: Array) -> Array:
    """Each row of v by its matrix."""
    return v @ M[0, ...].T if M.shape[0] == 1 else (M @ v[..., None])[..., 0]


def pivot(
    backend: Backend, monitor: Monitor, penalty: Penalty, G: Array, x: Array, g: Array,
    noise: Array, limit: int, row: Array | None = None,
) -> tuple[Array, Array]:  # fmt: skip
    """`Kernels.pivot`, in pieces that the backend can interrupt."""
    if backend.lane_work == math.inf:
        return backend.kernels.pivot(penalty, G, x, g, noise, limit, row)
    xp, (k, n), pivots = backend.xp, x.shape, backend.zeros(x.shape[0])
    for done in range(0, limit, ROUND):
        count, [held] = min(ROUND, limit - done), backend.read(_largest_face(backend, penalty, x))
        face = min(held + count, n)
        is_large = face > MAX_FACE or (k <= FEW and n > LARGE)
        work = face**3 + count * face * (4 * face + n)
        wave = 1 if is_large else backend.lanes * max(int(backend.lane_work / max(work, 1)), 1)
        ends, steps = [], []
        for span in (slice(i, min(i + wave, k)) for i in range(0, k, wave)):
            own = penalty._replace(lam=penalty.lam[span]), G[span, ...] if G.shape[0] > 1 else G
            args = *own, x[span, :], g[span, :], noise[span]
            if monitor.interrupted:
                end = x[span, :], xp.zeros_like(noise[span])
            elif is_large:
                end = block_pivots(backend, monitor, *args, limit - done, row)
            else:
                end = backend.kernels.pivot(*args, count, row)
            ends.append(end[0])
            steps.append(end[1])
            [most] = backend.read(xp.max(end[1]))  # waits, so that launches do not pile up
            held = most if span.start == 0 else max(held, most)
        e, x, pivots = xp.concat(ends) - x, xp.concat(ends), pivots + xp.concat(steps)
        if is_large or held < count or monitor.interrupted:
            break
        g = g - times(G, e)
    return x, pivots


def _largest_face(backend: Backend, penalty: Penalty, x: Array) -> Array:
    is_free = (x != 0) & (x > penalty.lb) & (x < penalty.ub)
    return backend.xp.max(backend.xp.sum(backend.as_real(is_free), axis=-1))


def pivot_batch(
    penalty: Penalty,
    G: Array,
    x: Array,
    g: Array,
    noise: Array,
    ids: Array,
    ledger: Ledger,
    limit: int,
    row: Array | None = None,
) -> Array:
    """`pivot`, charging each problem its pivots as iterations."""
    backend, monitor = ledger.backend, ledger.monitor
    limit = 0 if monitor.interrupted else monitor.allowance(limit)
    x, pivots = pivot(backend, monitor, penalty, G, x, g, noise, limit, row)
    monitor.tally.iterations += int(backend.read(backend.xp.max(pivots))[0])
    monitor.tally.factorizations += 1
    ledger.charge(ids, pivots)
    return x
