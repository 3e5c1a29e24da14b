"""Sparse products by cuSPARSE. An adjoint uses the stored transpose."""

from __future__ import annotations

import copy
from typing import Any

from gpuls.backends.cuda.csr import csr_of
from gpuls.backends.generic import Backend
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array


class CudaSparse(Sparse):
    def _in(self, dtype: Any) -> Any:
        data = self.backend.contiguous(self.data.astype(dtype, copy=False))
        matrix = copy.copy(self._of_pattern("cusparse", lambda: csr_of(self, data)))
        matrix.data = data
        return matrix

    def _forward(self, x: Array) -> Array:
        if self.entries == 0:
            return self.backend.zeros((*x.shape[:-1], self.shape[0]), x.dtype)
        matrix = self.remember(x.dtype, lambda: self._in(x.dtype))
        x = self.backend.contiguous(x)
        if x.size == x.shape[-1]:
            return (matrix @ x.reshape(-1)).reshape((*x.shape[:-1], -1))
        # cuSPARSE wants columns, and our rows are just that: neither transpose copies.
        return (matrix @ x.T).T


def from_cupyx(backend: Backend, matrix: Any) -> Sparse:
    """A CuPy sparse matrix that is on the backend's device."""
    # CuPy sorts and merges entries in place, so it must not see the caller's matrix.
    csr = matrix.copy().tocsr()
    csr.sum_duplicates()
    data = backend.as_real(csr.data) if csr.data.dtype.kind == "b" else csr.data
    return CudaSparse(backend, csr.indptr, csr.indices, data, csr.shape)
