"""The columns of a working set."""

from __future__ import annotations

import math

from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array

MIN_GROWTH = 40  # A round may add this many columns, however small the support is.


class Columns:
    """Some columns of A, and their Gram matrix once it is asked for."""

    def __init__(self, A: LinearMap) -> None:
        self.A = A
        self.backend = A.backend
        self.index = self.backend.arange(0)
        self.part = A.take_columns(self.index)
        self._blocks: list[
            Array
        ] = []  # A dense A keeps its blocks apart, so growing copies nothing.
        self._gram: Array | None = None

    @property
    def size(self) -> int:
        return self.index.shape[0]

    def prune(self, score: Array, support: float, crowded: float = math.inf) -> None:
        """Drop the columns of lowest score, if the set has grown far beyond the support."""
        if self.size <= min(2 * support + 4 * MIN_GROWTH, crowded):
            return
        xp = self.backend.xp
        places = self.backend.top(xp.take(score, self.index), int(1.3 * support) + MIN_GROWTH)
        self.index = xp.take(self.index, places)
        if self._gram is not None:
            [count] = self.backend.read(xp.count_nonzero(places < self._gram.shape[0]))
            known = places[: int(count)]
            self._gram = xp.take(xp.take(self._gram, known, axis=0), known, axis=1)
        if self._blocks:
            self._blocks = [self.backend.take_columns(xp.concat(self._blocks, axis=1), places)]

    def add(self, index: Array) -> None:
        if index.shape[0]:
            self.index = self.backend.xp.concat([self.index, index])
            if isinstance(self.A, Dense):
                self._blocks.append(self.backend.take_columns(self.A.matrix, index))
        if not isinstance(self.A, Dense):
            self.part = self.A.take_columns(self.index)

    def forward(self, x: Array) -> Array:
        """A x, for x given on these columns."""
        if not self._blocks:
            return self.part.forward(x)
        total = 0.0
        start = 0
        for block in self._blocks:
            stop = start + block.shape[1]
            total = total + dense_map(self.backend, block).forward(x[start:stop])
            start = stop
        self.A.tally.products += 1
        return total

    def gram(self, single: bool) -> Array:
        """The Gram matrix, in float32 if `single` and it is not yet known in float64."""
        backend = self.backend
        xp = backend.xp
        G = self._gram
        if G is not None and backend.is_single(G.dtype) and not single and backend.real != G.dtype:
            G = None
        known = 0 if G is None else G.shape[0]
        if known < self.size:
            rows = self._gram_rows(known, xp.float32 if single else backend.real)
            if G is not None:
                G = xp.concat([xp.astype(G, rows.dtype, copy=False), rows[:, :known].T], axis=1)
            self._gram = rows if G is None else xp.concat([G, rows])
        return self._gram

    def _gram_rows(self, known: int, dtype: object) -> Array:
        xp = self.backend.xp
        if isinstance(self.A, Dense):
            blocks = [xp.astype(block, dtype, copy=False) for block in self._blocks]
            whole = blocks[0] if len(blocks) == 1 else xp.concat(blocks, axis=1)
            new = whole[:, known:]
            return xp.concat([new.T @ whole[:, :known], new.T @ new], axis=1)
        if isinstance(self.A, Sparse):
            return self.part.gram()[known:, :]
        return self.A.gram_rows(self.index, known)
