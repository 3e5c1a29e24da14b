"""Sparse matrices in compressed rows. Structure is handled here; backends add fast products."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from gpuls.backends.generic import Backend
from gpuls.maps.base import BLOCK, LinearMap, Scaling
from gpuls.maps.dense import diagonal_form
from gpuls.maps.forms import form
from gpuls.maps.structure import NormalForm
from gpuls.typing import Array, Product

Found = TypeVar("Found")

# A pair of entries in a sparse Gram matrix costs about this many operations of a dense product.
PAIR_COST = 200


class Sparse(LinearMap):
    """A matrix in compressed rows, with sorted columns and no repeated entry."""

    explicit = is_banded = has_cheap_columns = has_single = True

    def __init__(
        self, backend: Backend, indptr: Array, indices: Array, data: Array, shape: tuple[int, int]
    ) -> None:
        super().__init__(backend, shape, backend.is_complex(data))
        self.indptr = indptr
        self.indices = backend.as_index(indices)
        self.data = data
        # All the matrices of one pattern share what has been worked out from it.
        self._pattern: dict[str, Any] = {}

    def _of_pattern(self, key: str, compute: Callable[[], Found]) -> Found:
        if key not in self._pattern:
            self._pattern[key] = compute()
        return self._pattern[key]

    def with_data(self, data: Array) -> Sparse:
        """A matrix of the same pattern."""
        twin = sparse_map(self.backend, self.indptr, self.indices, data, self.shape)
        twin._pattern = self._pattern
        twin.tally = self.tally
        return twin

    def shares_pattern(self, other: Sparse) -> bool:
        """Whether one was made from the other by a change of values."""
        return self._pattern is other._pattern

    @property
    def entries(self) -> int:
        return self.data.shape[0]

    @property
    def lengths(self) -> Array:
        """The number of entries in each row."""
        return self.backend.as_index(self.indptr[1:] - self.indptr[:-1])

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        return self._of_pattern("rows", lambda: self.backend.expand(self.indptr, self.entries))

    def _padded_groups(self) -> tuple[list[tuple[Array, Array]], Array]:
        """Rows of like length side by side, so that a product is gathers and sums."""
        backend = self.backend
        xp = backend.xp
        lengths = self.lengths
        starts = backend.as_index(self.indptr[:-1])
        members: list[Array] = []
        groups = []
        below = -1
        width = 4
        while sum(rows.shape[0] for rows in members) < self.shape[0]:
            rows = backend.nonzero((lengths > below) & (lengths <= width))
            slots = backend.arange(width)
            used = slots < xp.take(lengths, rows)[:, None]
            entries = xp.where(used, xp.take(starts, rows)[:, None] + slots, self.entries)
            groups.append((xp.reshape(entries, (-1,)), width))
            members.append(rows)
            below = width
            width *= 4
        return groups, xp.argsort(xp.concat(members))

    def _forward(self, x: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        batch = x.shape[:-1]
        groups, order = self._of_pattern("groups", self._padded_groups)
        terms = xp.take(x, self.indices, axis=-1) * xp.astype(self.data, x.dtype, copy=False)
        # The slots that pad a short row all point at one zero, after the last entry.
        terms = xp.concat([terms, backend.zeros((*batch, 1), x.dtype)], axis=-1)
        sums = []
        for slots, width in groups:
            shape = (*batch, slots.shape[0] // width, width)
            sums.append(xp.sum(xp.reshape(xp.take(terms, slots, axis=-1), shape), axis=-1))
        return xp.take(xp.concat(sums, axis=-1), order, axis=-1)

    def _adjoint(self, y: Array) -> Array:
        return self.T._forward(y)

    def _transposed_pattern(self) -> tuple[Sparse, Array]:
        return from_entries(self.backend, self.indices, self.rows, self.data, self.shape[::-1])

    def _transpose(self) -> Sparse:
        pattern, order = self._of_pattern("transpose", self._transposed_pattern)
        return pattern.with_data(self.backend.conj(self.backend.xp.take(self.data, order)))

    @property
    def T(self) -> Sparse:
        return self.remember("T", self._transpose).counted(self.tally)

    def scaled(self, rows: Array | None, columns: Array | None) -> Sparse:
        xp = self.backend.xp
        data = self.data
        if rows is not None:
            data = data * xp.take(rows, self.rows)
        if columns is not None:
            data = data * xp.take(columns, self.indices)
        return self.with_data(data)

    def take_rows(self, index: Array) -> Sparse:
        backend = self.backend
        xp = backend.xp
        starts = xp.take(self.indptr, index)
        indptr, _, entries = backend.ranges(starts, xp.take(self.lengths, index))
        indices = xp.take(self.indices, entries)
        data = xp.take(self.data, entries)
        shape = (index.shape[0], self.shape[1])
        return sparse_map(backend, indptr, indices, data, shape).counted(self.tally)

    def take_columns(self, index: Array) -> Sparse:
        return self.T.take_rows(index).T

    def dense(self) -> Array:
        backend = self.backend
        p, n = self.shape
        backend.require(8 * p * n, f"a dense {p} x {n} matrix")
        data = backend.widen(self.data)
        at = self.rows * n + backend.as_index(self.indices)
        return backend.xp.reshape(backend.put(backend.zeros(p * n, data.dtype), at, data), (p, n))

    def pairs(self) -> float:
        """The multiplications that forming A'A takes."""
        backend = self.backend

        def count() -> float:
            return backend.read(backend.xp.sum(backend.as_real(self.lengths) ** 2))[0]

        return self._of_pattern("pairs", count)

    def _gram_plan(self) -> tuple[Sparse, Array, Array, Sparse]:
        """The pattern of A'A with its diagonal, the pairs of entries, and the map to sum them."""
        backend = self.backend
        xp = backend.xp
        n = self.shape[1]
        backend.require(int(64 * self.pairs()), "the normal equations of a sparse matrix")
        _, left, right = backend.ranges(
            xp.take(self.indptr, self.rows), xp.take(self.lengths, self.rows)
        )
        columns = backend.as_index(self.indices)
        diagonal = backend.arange(n)
        i = xp.concat([xp.take(columns, left), diagonal])
        j = xp.concat([xp.take(columns, right), diagonal])
        pattern, total = merge_entries(backend, i, j, (n, n))
        return pattern, left, right, total

    def over_pairs(self, terms: Callable[[Array, Array], Array]) -> Sparse:
        """The matrix that sums terms(left, right) over the pairs of entries that share a row.

        It has one pattern for all values, that of A'A with every diagonal entry stored.
        """
        pattern, left, right, total = self._of_pattern("gram", self._gram_plan)
        values = terms(left, right)
        padding = self.backend.zeros(self.shape[1], values.dtype)
        return pattern.with_data(total.forward(self.backend.xp.concat([values, padding])))

    def weighted_gram(self, weights: Array | None) -> Sparse:
        """A' diag(weights) A."""
        xp = self.backend.xp
        data = self.backend.widen(self.data)
        weighted = self.backend.conj(
            data if weights is None else data * xp.take(weights, self.rows)
        )
        return self.over_pairs(lambda left, right: xp.take(weighted, left) * xp.take(data, right))

    def sparse_gram(self) -> Sparse:
        """A'A, where it is needed only once."""
        return self.weighted_gram(None)

    def gram(self, weights: Array | None = None) -> Array:
        backend = self.backend
        p, n = self.shape
        if PAIR_COST * self.pairs() <= p * n * n and self.pairs() <= 8 * BLOCK:
            return self.weighted_gram(weights).dense()
        backend.require(8 * n * n, f"a dense matrix of order {n}")
        count = max(BLOCK // max(n, 1), 1)
        if p <= count:
            return backend.gram(self.remember("dense", self.dense), weights)
        total = backend.zeros((n, n))
        for start in range(0, p, count):
            rows = start + backend.arange(min(count, p - start))
            part = None if weights is None else backend.xp.take(weights, rows)
            total = total + backend.gram(self.take_rows(rows).dense(), part)
        return total

    def as_sparse(self) -> Sparse:
        return self

    def _normal_form(self, weights: Array) -> NormalForm | None:
        return diagonal_form(self, weights, self.lengths)

    def _column_squares(self) -> Array:
        return self.powered(2).adjoint(self.backend.full(self.shape[0], 1.0))

    def entrywise(self, function: Product) -> Sparse:
        twin = self.with_data(function(self.backend.widen(self.data)))
        twin.tally = type(self.tally)()
        return twin

    def diagonal(self) -> Array:
        backend = self.backend
        xp = backend.xp
        places = self._of_pattern("diagonal", lambda: backend.nonzero(self.rows == self.indices))
        values = backend.widen(xp.take(self.data, places))
        if places.shape[0] == self.shape[0]:
            return values
        return backend.put(backend.zeros(self.shape[0]), xp.take(self.rows, places), values)


def sparse_map(
    backend: Backend, indptr: Array, indices: Array, data: Array, shape: tuple[int, int]
) -> Sparse:
    return form(backend.kind, "sparse", Sparse)(backend, indptr, indices, data, shape)


def _sort_entries(backend: Backend, rows: Array, columns: Array, width: int) -> tuple[Array, Array]:
    keys = backend.as_index(rows) * width + backend.as_index(columns)
    order = backend.xp.argsort(keys, stable=True)
    return backend.xp.take(keys, order), order


def _from_keys(backend: Backend, keys: Array, data: Array, shape: tuple[int, int]) -> Sparse:
    width = max(shape[1], 1)
    indptr = backend.xp.searchsorted(keys, backend.arange(shape[0] + 1) * width)
    return sparse_map(backend, indptr, keys % width, data, shape)


def from_entries(
    backend: Backend, rows: Array, columns: Array, data: Array, shape: tuple[int, int]
) -> tuple[Sparse, Array]:
    """The matrix of entries that do not repeat, and the order in which it stores them."""
    keys, order = _sort_entries(backend, rows, columns, max(shape[1], 1))
    return _from_keys(backend, keys, backend.xp.take(data, order), shape), order


def merge_entries(
    backend: Backend, rows: Array, columns: Array, shape: tuple[int, int]
) -> tuple[Sparse, Sparse]:
    """The pattern of entries that may repeat, and the map that sums their values into it."""
    xp = backend.xp
    count = rows.shape[0]
    keys, order = _sort_entries(backend, rows, columns, max(shape[1], 1))
    edge = backend.full(1, -1, keys.dtype)
    padded = xp.concat([edge, keys, edge - 1])
    bounds = backend.nonzero(padded[1:] != padded[:-1])
    distinct = xp.take(keys, bounds[:-1])
    pattern = _from_keys(backend, distinct, backend.zeros(distinct.shape[0]), shape)
    total = sparse_map(backend, bounds, order, backend.full(count, 1.0), (pattern.entries, count))
    return pattern, total


def add_sparse(A: Sparse, B: Sparse) -> Sparse:
    """A + B. If A's pattern holds B's the sum keeps it, and with it any analysis."""
    backend = A.backend
    xp = backend.xp
    is_same_pattern = A.shares_pattern(B) or (
        A.entries == B.entries
        and backend.read(xp.all((A.rows == B.rows) & (A.indices == B.indices)))[0]
    )
    if is_same_pattern:
        return A.with_data(A.data + B.data)
    rows = xp.concat([A.rows, B.rows])
    columns = xp.concat([backend.as_index(M.indices) for M in (A, B)])
    pattern, total = merge_entries(backend, rows, columns, A.shape)
    pattern = A if pattern.entries == A.entries else pattern
    return pattern.with_data(
        total.forward(xp.concat([backend.widen(A.data), backend.widen(B.data)]))
    )


def as_sparse(A: LinearMap) -> Sparse:
    """A map that is explicit or banded, in compressed rows."""
    backend = A.backend
    if A.is_banded and isinstance(A, Scaling):
        return diagonal_matrix(backend, A.v + backend.zeros(A.shape[0])).counted(A.tally)
    if A.is_banded:
        matrix = A.as_sparse()
        assert isinstance(matrix, Sparse)
        return matrix
    flat = backend.xp.reshape(A.dense(), (-1,))
    keys = backend.nonzero(flat != 0)
    return _from_keys(backend, keys, backend.xp.take(flat, keys), A.shape).counted(A.tally)


def diagonal_matrix(backend: Backend, v: Array) -> Sparse:
    n = v.shape[0]
    return sparse_map(backend, backend.arange(n + 1), backend.arange(n), v, (n, n))


def repeated(A: Sparse, count: int) -> Sparse:
    """The block-diagonal matrix of `count` copies of A."""
    backend = A.backend
    xp = backend.xp
    p, n = A.shape
    indptr = backend.offsets(xp.tile(A.lengths, (count,)))
    indices = xp.reshape(backend.arange(count)[:, None] * n + backend.as_index(A.indices), (-1,))
    return sparse_map(backend, indptr, indices, xp.tile(A.data, (count,)), (count * p, count * n))


def stack_sparse(blocks: Sequence[Sparse]) -> Sparse:
    """The matrices one above the other."""
    backend = blocks[0].backend
    xp = backend.xp
    indptr = backend.offsets(xp.concat([block.lengths for block in blocks]))
    indices = xp.concat([backend.as_index(block.indices) for block in blocks])
    data = xp.concat([backend.widen(block.data) for block in blocks])
    shape = (sum(block.shape[0] for block in blocks), blocks[0].shape[1])
    return sparse_map(backend, indptr, indices, data, shape)
