"""Sparse LDL' on the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

from gpuls.backends.arithmetic import Compressed
from gpuls.typing import Array

# From this many operations, and as many for each entry of L, panels beat qdldl's single columns.
HEAVY = 2e6
HEAVY_PER_ENTRY = 35
DEAR = 3e7  # From this many operations, panels repay their set-up in the first factorization.
PANEL_SPEED = 4  # Panels factor this many times faster than single columns do.
# From this order the fill is looked into before qdldl is let loose, but for thin bands.
SUSPECT = 2000
SUSPECT_PER_ROW = 5  # A thin band has fewer entries than this in a row.
BEARABLE = 1e9  # This many operations may go uninterrupted.


class CpuLdl:
    """qdldl orders and factors, unless the fill is heavy. Then the factorization is supernodal."""

    def __init__(self, upper: Compressed, signs: Array) -> None:
        arrays = np.array(upper.data), upper.indices, upper.indptr
        self._matrix = scipy.sparse.csc_matrix(arrays, shape=upper.shape)
        self._signs = signs
        self._solver: Any = None
        self._panels: Any = None
        self._heavy_order: Array | None = None
        self.cost = self.size = float(upper.data.size)
        if signs.size > SUSPECT:
            self._foresee()
        self.refactor(upper.data)

    def _graph(self) -> Any:
        from gpuls.backends.cpu.fill import Graph

        entries = self._matrix.tocoo()
        return Graph(entries.row, entries.col, self._signs.size)

    def _foresee(self) -> None:
        from gpuls.backends.cpu.symbolic import panels_of

        graph = self._graph()
        if not graph.is_ordered and self._is_narrow():
            return
        order, cost = graph.ordering()
        if cost > DEAR:
            panels = panels_of(graph.links, order)
            if self._is_heavy(panels.lengths):
                self._use(panels)

    def _is_narrow(self) -> bool:
        """Whether it is sparse, and so near its diagonal that even its own order would be cheap."""
        n = self._signs.size
        indptr = self._matrix.indptr
        heights = np.arange(n, dtype=float) - np.minimum.reduceat(self._matrix.indices, indptr[:-1])
        return self.size < SUSPECT_PER_ROW * n and np.sum(heights**2) < BEARABLE

    def _is_heavy(self, lengths: Array) -> bool:
        self.cost = float(np.sum(lengths**2.0))
        self.size = float(lengths.sum())
        return self.cost > max(HEAVY, HEAVY_PER_ENTRY * self.size)

    def _use(self, panels: Any) -> None:
        from gpuls.backends.cpu.supernodal import Supernodal

        self._solver = self._panels = Supernodal(self._matrix, panels, self._signs)
        self.cost /= PANEL_SPEED

    def _analyse(self) -> None:
        try:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        except (RuntimeError, ValueError):  # qdldl met a zero pivot.
            return
        L, _, order = self._solver.factors()
        if self._is_heavy(np.diff(L.indptr)):
            self._heavy_order = order.astype(np.int64)

    def refactor(self, data: Array) -> None:
        if self._heavy_order is not None:
            from gpuls.backends.cpu.symbolic import panels_of

            self._use(panels_of(self._graph().links, self._heavy_order))
            self._heavy_order = None
        if self._panels is not None:
            self._panels.factor(data)
            return
        self._matrix.data[:] = data
        if self._solver is None:
            self._analyse()
        else:
            self._solver.update(self._matrix, upper=True)

    def solve(self, b: Array) -> Array:
        return np.full_like(b, np.nan) if self._solver is None else self._solver.solve(b)

    def is_definite(self) -> bool:
        if self._panels is not None:
            return self._panels.replaced == 0
        return self._solver is not None and bool((self._solver.factors()[1] > 0).all())
