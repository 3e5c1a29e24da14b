"""Dense matrices, and stacks of them."""

from __future__ import annotations

from typing import Any

from gpuls.backends.generic import Backend
from gpuls.backends.state import Gram
from gpuls.maps.base import BLOCK, LinearMap
from gpuls.maps.forms import form
from gpuls.maps.structure import NormalForm
from gpuls.typing import Array, Product


class Dense(LinearMap):
    """A matrix, or a stack (k, p, n) of matrices with one for each row of the batch."""

    explicit = is_dense = has_cheap_columns = has_single = True
    origin: LinearMap | None = None
    """The operator that it was formed from, whose rounding may stand where that has zeros."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, tuple(matrix.shape[-2:]), backend.is_complex(matrix))
        self.matrix = matrix
        self.count = matrix.shape[0] if matrix.ndim == 3 else None

    def _like(self, matrix: Array) -> Dense:
        other = dense_map(self.backend, matrix)
        other.tally = self.tally
        return other

    def _in(self, dtype: Any) -> Array:
        if dtype == self.matrix.dtype:
            return self.matrix
        return self.remember(dtype, lambda: self._converted(dtype))

    def _converted(self, dtype: Any) -> Array:
        return self.backend.xp.astype(self.matrix, dtype)

    def in_single(self) -> Dense:
        """This matrix, rounded to float32."""
        return self._like(self._in(self.backend.single(self.matrix)))

    def _row_blocks(self, dtype: Any) -> list[slice]:
        """A large float32 matrix is widened a block at a time, never kept in float64."""
        p, n = self.shape
        if dtype == self.matrix.dtype or self.backend.is_single(dtype) or p * n <= BLOCK:
            return []
        return self._blocks()

    def _blocks(self) -> list[slice]:
        p, n = self.shape
        count = max(self.backend.block_entries // n, 1)
        return [slice(i, min(i + count, p)) for i in range(0, p, count)]

    def _forward(self, x: Array) -> Array:
        xp = self.backend.xp
        if self.stacked:
            return (self._in(x.dtype) @ x[..., None])[..., 0]
        if blocks := self._row_blocks(x.dtype):
            parts = [x @ xp.astype(self.matrix[rows, :], x.dtype).T for rows in blocks]
            return xp.concat(parts, axis=-1)
        return x @ self._in(x.dtype).T

    def _adjoint(self, y: Array) -> Array:
        xp = self.backend.xp
        conj = self.backend.conj
        y = conj(y)
        if self.stacked:
            return conj((y[..., None, :] @ self._in(y.dtype))[..., 0, :])
        if blocks := self._row_blocks(y.dtype):
            return conj(sum(y[..., i] @ xp.astype(self.matrix[i, :], y.dtype) for i in blocks))
        return conj(y @ self._in(y.dtype))

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def has_exact_entries(self) -> bool:
        return self.origin is None

    @property
    def T(self) -> Dense:
        return self._like(self.backend.conj(self.backend.xp.matrix_transpose(self.matrix)))

    def _select(self, problems: Array) -> Dense:
        return self._like(self.backend.xp.take(self.matrix, problems, axis=0))

    def span(self, span: slice) -> Dense:
        return self._like(self.matrix[span, ...]) if self.stacked else self

    def _member(self, i: int) -> Dense:
        return self._like(self.matrix[i, ...])

    def _normal_form(self, weights: Array) -> NormalForm | None:
        return diagonal_form(self, weights, self.backend.xp.count_nonzero(self.matrix, axis=-1))

    def grams(self) -> Gram:
        p, n = self.shape
        if not self.stacked or n <= p or self.is_complex:
            return super().grams()
        # A face has at most p variables, so most of a wide matrix's Gram matrix is never read.
        return Gram(self.column_squares(), None, self.dense(), self.backend.full((1, p), 1.0))

    def scaled(self, rows: Array | None, columns: Array | None) -> Dense:
        matrix = self.matrix if rows is None else self.matrix * rows[:, None]
        return self._like(matrix if columns is None else matrix * columns)

    def take_columns(self, index: Array) -> Dense:
        return self._like(self.backend.take_columns(self.matrix, index))

    def take_rows(self, index: Array) -> Dense:
        return self._like(self.backend.xp.take(self.matrix, index, axis=-2))

    def dense(self) -> Array:
        return self._in(self.backend.complex if self.is_complex else self.backend.real)

    def gram(self, weights: Array | None = None) -> Array:
        backend = self.backend
        backend.require(8 * self.shape[1] ** 2, f"a dense matrix of order {self.shape[1]}")
        return backend.gram(self.dense(), weights)

    def _column_squares(self) -> Array:
        return self.backend.column_squares(self.matrix)

    def entrywise(self, function: Product) -> Dense:
        return Dense(self.backend, function(self.dense()))

    def _size_blocks(self) -> list[slice]:
        """The sizes of a large matrix's entries are taken a block at a time, and never kept."""
        return [] if self.stacked or self.entries <= BLOCK else self._blocks()

    def row_terms(self, x: Array) -> Array:
        xp = self.backend.xp
        widen = self.backend.widen
        if self.origin is not None:
            return self.origin.row_terms(x)
        if not (blocks := self._size_blocks()):
            return super().row_terms(x)
        return xp.concat([xp.abs(x) @ xp.abs(widen(self.matrix[i, :])).T for i in blocks], axis=-1)

    def column_terms(self, y: Array) -> Array:
        xp = self.backend.xp
        widen = self.backend.widen
        if not (blocks := self._size_blocks()):
            return super().column_terms(y)
        return sum(xp.abs(y[..., i]) @ xp.abs(widen(self.matrix[i, :])) for i in blocks)


def diagonal_form(A: LinearMap, weights: Array, row_lengths: Array) -> NormalForm | None:
    """The normal form of an explicit map, which is diagonal if no row has two entries."""
    backend = A.backend
    xp = backend.xp
    p, n = A.shape
    if 0 in A.shape or backend.read(xp.max(row_lengths))[0] > 1:
        return None
    weights = xp.broadcast_to(weights, (A.count or weights.shape[0], p))
    return NormalForm(xp.reshape(A.weighted_squares(weights), (-1, n)))


def formed(A: LinearMap) -> Dense:
    """An operator as a dense matrix, which is formed once for all the calls that share it."""

    def matrix() -> Dense:
        M = dense_map(A.backend, A.backend.contiguous(A.dense()))
        M.origin = A
        return M

    return A.remember("formed", matrix).counted(A.tally)


def dense_map(backend: Backend, matrix: Array) -> Dense:
    return form(backend.kind, "dense", Dense)(backend, matrix)
