"""Sparse matrices on the CPU: SciPy's products and conversions under the common structure."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from gpuls.backends.generic import Backend
from gpuls.maps.base import altered
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array, Product


class ScipySparse(Sparse):
    """Holds a CSR or a CSC matrix, and converts only when the rows themselves are needed."""

    def __init__(self, backend: Backend, matrix: Any) -> None:
        super(Sparse, self).__init__(backend, matrix.shape, matrix.dtype.kind == "c")
        self._matrix = matrix
        self._pattern = {}

    def _like(self, matrix: Any) -> ScipySparse:
        return ScipySparse(self.backend, matrix).counted(self.tally)

    @property
    def _csr(self) -> Any:
        return self.remember("csr", self._matrix.tocsr)

    indptr = property(lambda self: self._csr.indptr)
    indices = property(lambda self: self._csr.indices)
    data = property(lambda self: self._csr.data)

    @property
    def entries(self) -> int:
        return self._matrix.nnz

    def _pair(self, dtype: np.dtype) -> tuple[Any, Any]:
        def convert() -> tuple[Any, Any]:
            matrix = altered(self._matrix, data=self._matrix.data.astype(dtype, copy=False))
            transpose = self._of_pattern(f"{matrix.format} transposed", lambda: matrix.T)
            return matrix, altered(transpose, data=self.backend.conj(matrix.data))

        return self.remember(dtype, convert)

    def _forward(self, x: Array) -> Array:
        return _product(self._pair(x.dtype)[0], x)

    def _adjoint(self, y: Array) -> Array:
        return _product(self._pair(y.dtype)[1], y)

    def _transpose(self) -> ScipySparse:
        return self._like(self._matrix.T.conj(copy=False))

    def take_rows(self, index: Array) -> ScipySparse:
        return self._like(self._csr[index])

    def dense(self) -> Array:
        p, n = self.shape
        self.backend.require(8 * p * n, f"a dense {p} x {n} matrix")
        return self.backend.widen(self._matrix.toarray())

    def sparse_gram(self) -> ScipySparse:
        matrix, adjoint = self._pair(np.dtype(np.complex128 if self.is_complex else np.float64))
        gram = (adjoint @ matrix).tocsr() if matrix.format == "csc" else adjoint.tocsr() @ matrix
        gram.sort_indices()
        return ScipySparse(self.backend, gram)

    def entrywise(self, function: Product) -> ScipySparse:
        return self._twin(self._matrix, function(self.backend.widen(self._matrix.data)))

    def with_data(self, data: Array) -> ScipySparse:
        twin = self._twin(self._csr, data)
        twin.tally = self.tally
        return twin

    def _twin(self, like: Any, data: Array) -> ScipySparse:
        twin = ScipySparse(self.backend, altered(like, data=np.ascontiguousarray(data)))
        twin._pattern = self._pattern
        return twin


def _product(matrix: Any, v: Array) -> Array:
    if v.ndim == 1:
        return matrix @ v
    if v.shape[0] == 1:
        return (matrix @ v[0])[None, :]
    return np.ascontiguousarray((matrix @ v.T).T)


def from_arrays(
    backend: Backend, indptr: Array, indices: Array, data: Array, shape: tuple[int, int]
) -> ScipySparse:
    return ScipySparse(backend, scipy.sparse.csr_array((data, indices, indptr), shape=shape))
