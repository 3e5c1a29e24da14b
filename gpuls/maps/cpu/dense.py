"""Dense matrices on the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuls.backends.cpu.threads import LARGE, split
from gpuls.backends.generic import Backend
from gpuls.maps.dense import Dense
from gpuls.typing import Array

# Entry for entry, BLAS multiplies a batch about this many times faster than a loop that skips
# zeros does.
BLAS_GAIN = 12
SAMPLED_ROWS = 8

# On a tall matrix with at most this many columns, BLAS takes up to 3 times as long as reading it.
NARROW = 24


def make_dense(backend: Backend, matrix: Array) -> Dense:
    is_narrow = matrix.size >= 2 * LARGE and matrix.ndim == 2 and matrix.shape[1] <= NARROW
    is_plain = is_narrow and matrix.flags.c_contiguous and matrix.dtype == np.float64
    return (NarrowDense if is_plain else CpuDense)(backend, matrix)


def _is_sparse(x: Array) -> bool:
    """Judged by a few rows of a batch."""
    sample = x[:: len(x) // SAMPLED_ROWS + 1]
    return bool(0 < BLAS_GAIN * np.count_nonzero(sample) < sample.size)


class CpuDense(Dense):
    def _converted(self, dtype: Any) -> Array:
        A = self.matrix
        if A.size < LARGE or A.ndim > 2:
            return A.astype(dtype)
        out = np.empty_like(A, dtype)
        source, target = (A, out) if A.flags.c_contiguous else (A.T, out.T)
        split(lambda i, j: np.copyto(target[i:j], source[i:j], "same_kind"), len(source), True)
        return out

    def _forward(self, x: Array) -> Array:
        is_large = x.ndim == 2 and x.size * self.shape[0] >= 8 * LARGE and not self.stacked
        if not (is_large and x.dtype == np.float64 and len(x) >= self.shape[0] and _is_sparse(x)):
            return super()._forward(x)
        from gpuls.backends.cpu.dense_loops import sparse_times

        columns = self.remember("columns", lambda: np.ascontiguousarray(self.dense().T))
        out = np.zeros((len(x), self.shape[0]))
        sparse_times(np.ascontiguousarray(x), columns, out)
        return out

    def _normal(self, x: Array) -> Array:
        A = self.matrix
        is_one_single_vector = x.size == A.shape[-1] and x.dtype == np.float32
        is_large_matrix = A.size >= LARGE and A.ndim == 2 and A.flags.c_contiguous
        if not (is_one_single_vector and is_large_matrix):
            return super()._normal(x)
        from gpuls.backends.cpu.dense_loops import normal

        A = self._in(x.dtype)
        vector = np.ascontiguousarray(x).reshape(-1)

        def rows(start: int, stop: int) -> Array:
            out = np.zeros_like(vector)
            normal(start, stop, A, vector, out, np.float32(0))
            return out

        return np.add.reduce(split(rows, A.shape[0], True)).reshape(x.shape)


class NarrowDense(CpuDense):
    """A tall float64 matrix with few columns. Its products with one real vector are loops."""

    def _forward(self, x: Array) -> Array:
        return self._times(x, of_sizes=False) if _is_one_vector(x) else super()._forward(x)

    def _adjoint(self, y: Array) -> Array:
        return self._sum_of_rows(y, of_sizes=False) if _is_one_vector(y) else super()._adjoint(y)

    def row_terms(self, x: Array) -> Array:
        if self.origin is None and _is_one_vector(x):
            return self._times(np.abs(x), of_sizes=True)
        return super().row_terms(x)

    def column_terms(self, y: Array) -> Array:
        if _is_one_vector(y):
            return self._sum_of_rows(np.abs(y), of_sizes=True)
        return super().column_terms(y)

    def _times(self, x: Array, of_sizes: bool) -> Array:
        from gpuls.backends.cpu.dense_loops import narrow_forward

        x = np.ascontiguousarray(x)
        out = np.empty(self.shape[0])
        split(lambda i, j: narrow_forward(self.matrix[i:j], x, out[i:j], of_sizes), out.size, True)
        return out

    def _sum_of_rows(self, y: Array, of_sizes: bool) -> Array:
        from gpuls.backends.cpu.dense_loops import narrow_adjoint

        y = np.ascontiguousarray(y)

        def rows(start: int, stop: int) -> Array:
            out = np.zeros(self.shape[1])
            narrow_adjoint(self.matrix[start:stop], y[start:stop], out, of_sizes)
            return out

        return np.add.reduce(split(rows, y.size, True))


def _is_one_vector(v: Array) -> bool:
    return v.ndim == 1 and v.dtype == np.float64
