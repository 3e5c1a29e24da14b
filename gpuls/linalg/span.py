"""An orthonormal basis of a few chosen columns, for every problem of a batch at once.

The columns are formed by products, so A may be any map. They are orthogonalised by Gram and
Schmidt's method, twice over, which is accurate whatever their units or their conditioning.
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.backends.state import rows_of, times
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

MAX_COLUMNS = 400  # A basis is formed for at most this many columns.
MAX_ENTRIES = 30_000_000  # The bases of a whole batch have at most this many entries.


class Span(NamedTuple):
    """For m columns C of A, above diag(sqrt(l2)) if there is a ridge. First axes are 1 or k."""

    index: Array
    """(., m): the chosen columns, and then others to fill the row, whose vectors are zero."""
    Q: Array
    """(., m, rows): orthonormal vectors, and zeros for the columns that add nothing."""
    T: Array
    """(., m, m), with Q = T C'."""
    roots: Array | None
    """(., m): the square roots of the ridge."""

    def take(self, backend: Backend, problems: Array) -> Span:
        return Span(*(rows_of(backend.xp, field, problems) for field in self))

    def gather(self, backend: Backend, v: Array) -> Array:
        """The entries of the chosen columns."""
        return _gather(backend, v, self.index)

    def scatter(self, backend: Backend, values: Array, n: int) -> Array:
        """The reverse, with zeros elsewhere."""
        xp = backend.xp
        k = values.shape[0]
        places = xp.reshape(backend.arange(k)[:, None] * n + self.index, (-1,))
        flat = backend.put(backend.zeros(k * n, values.dtype), places, xp.reshape(values, (-1,)))
        return xp.reshape(flat, (k, n))

    def extended(self, backend: Backend, r: Array, x: Array | None = None) -> Array:
        """A residual, with the rows that the ridge adds at x, by default zero."""
        if self.roots is None:
            return r
        if x is None:
            below = backend.zeros((r.shape[0], self.index.shape[1]), r.dtype)
        else:
            below = -self.roots * self.gather(backend, x)
        return backend.xp.concat([r, below], axis=-1)

    def along(self, backend: Backend, r: Array) -> Array:
        """The coordinates of r in the basis."""
        return times(backend.conj(self.Q), r)

    def across(self, backend: Backend, r: Array) -> Array:
        """The part of r that is normal to the columns. The first pass leaves rounding."""
        for _ in range(2):
            r = r - times(self.Q.mT, self.along(backend, r))
        return r

    def fit(self, backend: Backend, r: Array) -> Array:
        """The multiples of the columns that come nearest r."""
        return self.combination(self.along(backend, r))

    def combination(self, coordinates: Array) -> Array:
        """The multiples of the columns whose sum has these coordinates in the basis."""
        return times(self.T.mT, coordinates)


def _gather(backend: Backend, v: Array, index: Array) -> Array:
    xp = backend.xp
    k, n = v.shape
    if n == 1:
        return xp.broadcast_to(v, (k, index.shape[1]))
    if k == 1:
        return xp.reshape(xp.take(v[0, :], xp.reshape(index, (-1,))), index.shape)
    places = xp.reshape(backend.arange(k)[:, None] * n + index, (-1,))
    return xp.reshape(xp.take(xp.reshape(v, (-1,)), places), (k, -1))


def span_of_columns(A: LinearMap, is_chosen: Array, l2: Array | None, dtype: object) -> Span | None:
    """For a mask of shape (1 or k, n). None if it chooses no column, or too many."""
    backend = A.backend
    xp = backend.xp
    counts = xp.sum(backend.as_real(is_chosen), axis=-1)
    most, are_alike = backend.read(xp.max(counts), xp.all(is_chosen == is_chosen[:1, :]))
    is_chosen = is_chosen[:1, :] if are_alike else is_chosen
    m = int(most)
    bases = max(A.count or 1, is_chosen.shape[0], 1 if l2 is None else l2.shape[0])
    if not 0 < m <= MAX_COLUMNS or bases * m * (A.shape[0] + 2 * m) > MAX_ENTRIES:
        return None
    index = xp.argsort(xp.astype(~is_chosen, xp.int8), axis=-1, stable=True)[:, :m]
    is_real_column = backend.as_real(
        backend.as_real(backend.arange(m)) < counts[: index.shape[0], None]
    )
    columns = xp.astype(_columns(A, index), dtype) * is_real_column[:, :, None]
    roots = None
    if l2 is not None:
        roots = xp.sqrt(_gather(backend, l2, index)) * is_real_column
        below = xp.astype(backend.eye(m) * roots[:, None, :], dtype)
        blocks = [xp.broadcast_to(block, (bases, *block.shape[1:])) for block in (columns, below)]
        columns = xp.concat(blocks, axis=-1)
    Q, T = backend.kernels.orthonormalize(columns, A.has_exact_entries)
    return Span(index, Q, T, roots)


def _columns(A: LinearMap, index: Array) -> Array:
    """As the rows of an array (1 or k, m, p)."""
    backend = A.backend
    xp = backend.xp
    if index.shape[0] == 1 and (A.explicit or not A.stacked) and (A.is_dense or not A.stacked):
        matrix = A.take_columns(index[0, :]).dense()
        return xp.reshape(matrix.mT, (-1, index.shape[1], A.shape[0]))
    if A.is_dense and not A.stacked:
        chosen = xp.take(A.dense().T, xp.reshape(index, (-1,)), axis=0)
        return xp.reshape(chosen, (*index.shape, A.shape[0]))
    every = backend.arange(A.shape[1])
    units = (backend.as_real(index[:, j : j + 1] == every) for j in range(index.shape[1]))
    return xp.stack([A.forward(A.for_each(unit)) for unit in units], axis=1)
