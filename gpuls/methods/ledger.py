"""Accounts for a batch whose problems finish at different times."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence

from gpuls.backends.generic import Backend
from gpuls.errors import BetterOnCpu
from gpuls.progress import Monitor
from gpuls.typing import Array, Value


class Ledger:
    """Each problem's iterations, products and factorizations."""

    def __init__(self, backend: Backend, monitor: Monitor, count: int) -> None:
        self.backend = backend
        self.monitor = monitor
        self.count = count
        # Charges are only noted, and are added up on the host at the end.
        self._charges: list[tuple[Array | None, Array | None, tuple[float, ...]]] = []
        self._charged = 0, 0, 0

    def charge(self, ids: Array | None, iterations: Array | None = None) -> None:
        """Charge the work since the last call to the problems that shared it; None for all."""
        now = self.monitor.tally.counts()
        count = self.count if ids is None else ids.shape[0]
        if now != self._charged or iterations is not None:
            steps, products, factorizations = map(operator.sub, now, self._charged)
            each = steps * (iterations is None), products / count, factorizations
            self._charges.append((None if count == self.count else ids, iterations, each))
        self._charged = now

    def charges(self) -> list[tuple[Array | None, Array | None, tuple[float, ...]]]:
        """The problems, their own iterations if those differ, and the counts for each."""
        self.charge(None)
        return self._charges

    @contextlib.contextmanager
    def through(self, convert: Callable[[Array], Array]) -> Iterator[None]:
        """While a method runs whose points `convert` maps to the problem's."""
        whole = self.monitor
        self.monitor = whole.through(convert)
        try:
            yield
        finally:
            self.monitor = whole

    def one_by_one(
        self, ids: Array, solve: Callable[[int], Value], until_interrupted: bool = False
    ) -> list[Value]:
        """solve(i) for each problem in turn, each with the same allowance of iterations."""
        display = self.monitor.display
        display.most_alone -= ids.shape[0]
        if display.most_alone < 0:
            raise BetterOnCpu
        tally = self.monitor.tally
        self.charge(ids)
        start = longest = tally.iterations
        answers = []
        for i in range(ids.shape[0]):
            answers.append(solve(i))
            self.charge(ids[i : i + 1])
            longest = max(longest, tally.iterations)
            tally.iterations = start if i + 1 < ids.shape[0] else longest
            self._charged = tally.counts()
            if until_interrupted and self.monitor.interrupted:
                break
        return answers


def partition(backend: Backend, mask: Array, count: int) -> tuple[Array, Array]:
    """The places where mask holds, of which there are `count`, and the others; with no sync."""
    order = backend.xp.argsort(backend.xp.astype(~mask, backend.xp.int8), stable=True)
    return order[:count], order[count:] if count < mask.shape[0] else order[:0]


def reassemble(backend: Backend, pieces: Sequence[tuple[Array, Array]]) -> Array:
    """The rows of the (ids, rows) pieces, in order of id."""
    if len(pieces) == 1:
        return pieces[0][1]
    xp = backend.xp
    ids, rows = (xp.concat(list(parts)) for parts in zip(*pieces, strict=True))
    return xp.take(rows, xp.argsort(ids), axis=0)
