"""Stacks of maps that share no arrays: one map for each problem of a batch."""

from __future__ import annotations

from collections.abc import Sequence

from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse, sparse_map
from gpuls.typing import Array, Product


class Members(LinearMap):
    """Maps of different makes. A product calls them in turn."""

    takes_complex = True

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        super().__init__(maps[0].backend, maps[0].shape, any(A.is_complex for A in maps))
        self.maps = list(maps)
        self.count = len(maps)
        self.has_single = all(A.has_single for A in maps)

    def _forward(self, x: Array) -> Array:
        return self.backend.stack([A.forward(x[i, :]) for i, A in enumerate(self.maps)])

    def _adjoint(self, y: Array) -> Array:
        return self.backend.stack([A.adjoint(y[i, :]) for i, A in enumerate(self.maps)])

    def _select(self, problems: Array) -> LinearMap:
        return Members([self.maps[i] for i in self.backend.download(problems).tolist()])

    def _member(self, i: int) -> LinearMap:
        return self.maps[i]


class SparseStack(LinearMap):
    """Sparse matrices of one shape, as the blocks on the diagonal of one matrix."""

    explicit = True
    has_single = True

    def __init__(self, whole: Sparse, count: int) -> None:
        shape = whole.shape[0] // count, whole.shape[1] // count
        super().__init__(whole.backend, shape, whole.is_complex)
        self.whole = whole
        self.count = count

    def _blockwise(self, product: Product, v: Array) -> Array:
        xp = self.backend.xp
        v = xp.broadcast_to(v, (self.count, v.shape[-1]))
        return xp.reshape(product(xp.reshape(v, (-1,))), (self.count, -1))

    def _forward(self, x: Array) -> Array:
        return self._blockwise(self.whole.forward, x)

    def _adjoint(self, y: Array) -> Array:
        return self._blockwise(self.whole.adjoint, y)

    @property
    def entries(self) -> int:
        return self.whole.entries * self.shape[0] // max(self.whole.shape[0], 1)

    def _blocks(self, problems: Array) -> Sparse:
        backend = self.backend
        xp = backend.xp
        p, n = self.shape
        rows = xp.reshape(problems[:, None] * p + backend.arange(p), (-1,))
        part = self.whole.take_rows(rows)
        columns = backend.as_index(part.indices) % n + part.rows // p * n
        shape = part.shape[0], problems.shape[0] * n
        return sparse_map(backend, part.indptr, columns, part.data, shape)

    def _select(self, problems: Array) -> LinearMap:
        return SparseStack(self._blocks(problems), problems.shape[0])

    def _member(self, i: int) -> LinearMap:
        return self._blocks(i + self.backend.arange(1))

    def dense(self) -> Array:
        backend = self.backend
        whole = self.whole
        p, n = self.shape
        data = backend.widen(whole.data)
        places = whole.rows * n + backend.as_index(whole.indices) % n
        flat = backend.put(backend.zeros(whole.shape[0] * n, data.dtype), places, data)
        return backend.xp.reshape(flat, (self.count, p, n))

    def entrywise(self, function: Product) -> LinearMap:
        assert self.count is not None
        return SparseStack(self.whole.entrywise(function), self.count)

    def _column_squares(self) -> Array:
        return self.backend.xp.reshape(self.whole.column_squares(), (self.count, -1))
