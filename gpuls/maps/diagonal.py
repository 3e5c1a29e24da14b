"""Maps that only scale entries, and the weights of a fit's rows."""

from __future__ import annotations

from collections.abc import Sequence

from gpuls.backends.generic import Backend
from gpuls.backends.state import Gram
from gpuls.maps.base import LinearMap, Scaling
from gpuls.maps.composite import Composite, Product
from gpuls.maps.sparse import as_sparse
from gpuls.maps.structure import Basis, NormalForm
from gpuls.typing import Array

# Up to this many columns, one matrix product gives the whole Gram matrices of a weighted batch
# sooner than the pivoting kernel computes the rows that it needs.
FEW_COLUMNS = 32


class Identity(Scaling):
    def __init__(self, backend: Backend, n: int) -> None:
        super().__init__(backend, backend.full(1, 1.0), n)

    def _forward(self, x: Array) -> Array:
        return x

    def _adjoint(self, y: Array) -> Array:
        return y


class Diagonals(Composite):
    """m diagonal blocks, one above the other, such as a scanner's coils.

    `whole` scales by all their entries, laid end to end.
    """

    def __init__(self, whole: Scaling, m: int) -> None:
        super().__init__((whole.shape[0], whole.shape[0] // m), [whole])
        self.whole = whole
        self.m = m

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        assert isinstance(parts[0], Scaling)
        return Diagonals(parts[0], self.m)

    def _blocks(self, v: Array) -> Array:
        return self.backend.xp.reshape(v, (*v.shape[:-1], self.m, self.shape[1]))

    def _forward(self, x: Array) -> Array:
        blocks = self._blocks(self.whole.factors(x.dtype)) * x[..., None, :]
        return self.backend.xp.reshape(blocks, (*x.shape[:-1], self.shape[0]))

    def _adjoint(self, y: Array) -> Array:
        xp = self.backend.xp
        shape = -1, self.m, self.shape[1]
        factors = xp.reshape(self.whole.factors(y.dtype, self.is_complex), shape)
        total = self.backend.kernels.combine(factors, xp.reshape(y, shape))
        return xp.reshape(total, (*y.shape[:-1], self.shape[1]))

    def _normal_form(self, weights: Array) -> NormalForm:
        squares = self.whole._normal_form(weights).values
        return NormalForm(self.backend.xp.sum(self._blocks(squares), axis=-2))

    def squares_under(self, left: NormalForm) -> Array | None:
        # An FFT of each whole block gives all its entries the block's mean eigenvalue.
        along_each_block = tuple(range(1, len(left.signal)))
        if left.basis is not Basis.FOURIER or (left.signal[0], left.axes) != (
            self.m,
            along_each_block,
        ):
            return None
        xp = self.backend.xp
        means = xp.mean(self._blocks(left.values), axis=-1, keepdims=True)
        return xp.sum(means * self._blocks(self.backend.power(self.whole._entries(), 2)), axis=-2)


class Weighted(Product):
    """diag(sqrt(s)) A, where s holds the weights of the rows. A is never copied for a problem."""

    def __init__(self, roots: Scaling, A: LinearMap, rows_in_use: float) -> None:
        super().__init__(roots, A)
        self.roots = roots
        self.A = A
        self.explicit = A.explicit
        self.is_dense = A.is_dense
        self.has_cheap_columns = A.has_cheap_columns
        self.is_banded = A.is_banded and not self.stacked
        self.rows_in_use = rows_in_use

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        assert isinstance(parts[0], Scaling)
        return weighted(parts[1], parts[0].v, self.rows_in_use)

    def _of(self, A: LinearMap) -> LinearMap:
        return Weighted(self.roots, A, self.rows_in_use).counted(self.tally)

    @property
    def _sample_weight(self) -> Array:
        return self.remember("sample weight", lambda: self.roots.v**2)

    @property
    def entries(self) -> int:
        return self.A.entries

    @property
    def has_exact_entries(self) -> bool:
        return self.A.has_exact_entries

    def unweighted(self) -> tuple[LinearMap, Array | None]:
        return self.A, self.backend.xp.reshape(self.roots.v, (-1, self.shape[0]))

    def as_sparse(self) -> LinearMap:
        return as_sparse(self.A).scaled(self.roots.v, None)

    def take_columns(self, index: Array) -> LinearMap:
        return self._of(self.A.take_columns(index))

    def dense(self) -> Array:
        return self.roots.v[..., None] * self.A.dense()

    def grams(self) -> Gram:
        if self.is_complex:
            return super().grams()
        xp = self.backend.xp
        p, n = self.shape
        matrix = self.A.dense()
        weights = xp.reshape(self._sample_weight, (-1, p))
        if n <= FEW_COLUMNS and not self.A.stacked:
            outer = xp.reshape(matrix[:, :, None] * matrix[:, None, :], (p, n * n))
            return Gram.of(xp, xp.reshape(weights @ outer, (-1, n, n)))
        return Gram(self.column_squares(), None, xp.reshape(matrix, (-1, p, n)), weights)

    def _column_squares(self) -> Array:
        if self.explicit:
            return self.A.weighted_squares(self._sample_weight)
        return super()._column_squares()

    def row_squares(self) -> Array:
        return self._sample_weight * self.A.row_squares()

    def weighted_squares(self, weights: Array) -> Array:
        return self.A.weighted_squares(weights * self._sample_weight)

    def weighted_row_squares(self, weights: Array) -> Array:
        return self._sample_weight * self.A.weighted_row_squares(weights)

    def row_terms(self, x: Array) -> Array:
        return self.roots.v * self.A.row_terms(x)

    def column_terms(self, y: Array) -> Array:
        return self.A.column_terms(self.roots.v * y)


def weighted(A: LinearMap, roots: Array, rows_in_use: float) -> LinearMap:
    """diag(roots) A, where `roots` is a vector or has a row for each problem."""
    if A.explicit and roots.ndim == 1 and not A.stacked:
        return A.scaled(roots, None)
    return Weighted(Scaling(A.backend, roots), A, rows_in_use)
