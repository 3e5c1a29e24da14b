"""Sparse LDL' on the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

from gpuls.backends.sparse import Sparse
from gpuls.typing import Array


class Ldl:
    """qdldl's ordering and factorization."""

    def __init__(self, upper: Sparse, signs: Array) -> None:
        arrays = np.array(upper.data), upper.indices, upper.indptr
        self._matrix = scipy.sparse.csc_matrix(arrays, shape=upper.shape)
        self._signs = signs
        self._solver: Any = None
        self.cost = self.size = float(upper.entries)
        self.refactor(upper.data)

    def refactor(self, data: Array) -> None:
        self._matrix.data[:] = data
        if self._solver is not None:
            self._solver.update(self._matrix, upper=True)
            return
        try:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return
        lengths = np.diff(self._solver.factors()[0].indptr).astype(float)
        self.cost, self.size = float(lengths @ lengths), float(lengths.sum())

    def solve(self, b: Array) -> Array:
        return np.full_like(b, np.nan) if self._solver is None else self._solver.solve(b)

    def is_definite(self) -> bool:
        return self._solver is not None and bool((self._solver.factors()[1] > 0).all())
