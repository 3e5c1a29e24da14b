"""Whole batches of small problems, solved exactly by the pivoting kernel on a Gram matrix."""

from __future__ import annotations

from gpuls.backends.state import Penalty
from gpuls.maps.base import LinearMap
from gpuls.methods.ledger import Ledger
from gpuls.typing import Array


def shared_gram(A: LinearMap) -> Array:
    """A'A as (1 or k, n, n), formed once for all the chunks of a batch."""
    G = A.remember("gram", A.gram)
    return G if A.stacked else G[None, ...]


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
    """Run the kernel, and charge each problem its pivots as iterations."""
    backend, monitor = ledger.backend, ledger.monitor
    x, pivots = backend.kernels.pivot(penalty, G, x, g, noise, monitor.allowance(limit), row)
    monitor.tally.iterations += int(backend.read(backend.xp.max(pivots))[0])
    monitor.tally.factorizations += 1
    ledger.charge(ids, pivots)
    return x
