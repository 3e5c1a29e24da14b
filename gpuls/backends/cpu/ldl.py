"""Sparse LDL' on the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

from gpuls.backends.arithmetic import Compressed
from gpuls.typing import Array

# From this many operations, and as many for each entry of L, panels beat qdldl's single columns.
HEAVY = 1e7
HEAVY_PER_ENTRY = 35


class QdldlFactor:
    """qdldl orders and factors. If the fill is heavy, later factorizations are supernodal."""

    def __init__(self, upper: Compressed, signs: Array) -> None:
        arrays = np.array(upper.data), upper.indices, upper.indptr
        self._matrix = scipy.sparse.csc_matrix(arrays, shape=upper.shape)
        self._signs = signs
        self._solver: Any = None
        self._panels: Any = None
        self._heavy_pattern: tuple[Any, Array] | None = None
        self.cost = self.size = float(upper.data.size)
        self.refactor(upper.data)

    def _analyse(self) -> None:
        try:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return
        L, _, order = self._solver.factors()
        lengths = np.diff(L.indptr).astype(float)
        self.cost, self.size = float((lengths * lengths).sum()), float(lengths.sum())
        if self.cost > max(HEAVY, HEAVY_PER_ENTRY * self.size):
            self._heavy_pattern = L, order
            self.cost /= 4

    def refactor(self, data: Array) -> None:
        if self._heavy_pattern is not None:
            from gpuls.backends.cpu.supernodal import Supernodal

            self._solver = self._panels = Supernodal(
                self._matrix, *self._heavy_pattern, self._signs
            )
            self._heavy_pattern = None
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
