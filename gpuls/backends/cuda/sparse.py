"""Sparse products by cuSPARSE. An adjoint uses the stored transpose, which repeats bit for bit."""

from __future__ import annotations

import copy
from typing import Any

import cupy
import cupyx.scipy.sparse

from gpuls.backends.sparse import Sparse
from gpuls.typing import Array


def csr_of(A: Sparse, data: Array) -> Any:
    """CuPy's matrix with A's pattern and these values. Building one synchronizes."""
    index = cupy.int32 if max(A.entries, *A.shape) < 1 << 31 else cupy.int64
    arrays = data, A.indices.astype(index), A.indptr.astype(index)
    matrix = cupyx.scipy.sparse.csr_matrix(arrays, shape=A.shape)
    # Otherwise the first product would check this, at another synchronization.
    matrix.has_canonical_format = True
    return matrix


class CudaSparse(Sparse):
    def _in(self, dtype: Any) -> Any:
        data = self.backend.contiguous(self.data.astype(dtype, copy=False))
        matrix = copy.copy(self._of_pattern("cusparse", lambda: csr_of(self, data)))
        matrix.data = data
        return matrix

    def _forward(self, x: Array) -> Array:
        if self.entries == 0:
            return self.backend.zeros((*x.shape[:-1], self.shape[0]), x.dtype)
        matrix, x = self.remember(x.dtype, lambda: self._in(x.dtype)), self.backend.contiguous(x)
        if x.size == x.shape[-1]:
            return (matrix @ x.reshape(-1)).reshape((*x.shape[:-1], -1))
        # cuSPARSE wants columns, and our rows are just that: neither transpose copies.
        return (matrix @ x.T).T
