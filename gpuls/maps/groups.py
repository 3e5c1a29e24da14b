"""Variables in groups, and a batch whose columns are joined into one problem."""

from __future__ import annotations

import functools

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import sparse_map
from gpuls.maps.structure import NormalForm
from gpuls.typing import Array


class Groups:
    """`labels` gives each entry's group, from 0 to count - 1."""

    def __init__(self, backend: Backend, labels: Array, count: int) -> None:
        self.backend = backend
        self.labels = labels
        self.count = count
        n = labels.shape[0]
        entries = backend.arange(n + 1), labels, backend.full(n, 1.0)
        self._members = sparse_map(backend, *entries, (n, count))
        self.sizes = self.sums(backend.full(n, 1.0))

    def sums(self, v: Array) -> Array:
        return self._members.adjoint(v)

    def spread(self, values: Array) -> Array:
        """A value for each group as one for each entry."""
        is_shared = values.shape[-1] == 1 != self.count
        return values if is_shared else self.backend.xp.take(values, self.labels, axis=-1)

    def firsts(self, v: Array) -> Array:
        """The reverse of `spread`, for values that are alike within each group."""
        if v.shape[-1] == 1:
            return v
        return self.backend.xp.take(v, self._first_entries, axis=-1)

    @functools.cached_property
    def _first_entries(self) -> Array:
        xp = self.backend.xp
        order = xp.argsort(self.labels, stable=True)
        starts = xp.searchsorted(xp.take(self.labels, order), self.backend.arange(self.count))
        return xp.take(order, starts)

    def norms(self, v: Array) -> Array:
        return self.backend.xp.sqrt(self.sums(self.backend.xp.abs(v) ** 2))

    def means(self, v: Array) -> Array:
        return self.backend.ratio(self.sums(v), self.sizes)

    def some(self, chosen: Array) -> tuple[Groups, Array]:
        """These groups alone, and their entries."""
        backend = self.backend
        xp = backend.xp
        count = chosen.shape[0]
        nowhere = backend.full(self.count, -1, backend.index)
        places = backend.put(nowhere, chosen, backend.arange(count))
        labels = xp.take(places, self.labels)
        entries = backend.nonzero(labels >= 0)
        return Groups(backend, xp.take(labels, entries), count), entries


class Joint(LinearMap):
    """A on each of k vectors that lie end to end."""

    takes_complex = True

    def __init__(self, A: LinearMap, k: int) -> None:
        super().__init__(A.backend, (k * A.shape[0], k * A.shape[1]), A.is_complex)
        self.A = A
        self.k = k
        self.has_single = A.has_single
        self.has_cheap_columns = A.has_cheap_columns

    def _forward(self, x: Array) -> Array:
        xp = self.backend.xp
        return xp.reshape(self.A.forward(xp.reshape(x, (-1, self.A.shape[1]))), (*x.shape[:-1], -1))

    def _adjoint(self, y: Array) -> Array:
        xp = self.backend.xp
        return xp.reshape(self.A.adjoint(xp.reshape(y, (-1, self.A.shape[0]))), (*y.shape[:-1], -1))

    def _normal_form(self, weights: Array) -> NormalForm | None:
        form = self.A.normal_form() if weights.shape[1] == 1 else None
        if form is None or form.is_tight:
            return form and form.times(weights)
        values = self.backend.xp.tile(form.values, (1, self.k)) * weights
        if form.is_diagonal:
            return NormalForm(values)
        axes = tuple(axis + 1 for axis in form.axes)
        return NormalForm(values, form.basis, (self.k, *form.signal), axes)

    def row_terms(self, x: Array) -> Array:
        xp = self.backend.xp
        terms = self.A.row_terms(xp.reshape(x, (-1, self.A.shape[1])))
        return xp.reshape(terms, (*x.shape[:-1], -1))

    def column_terms(self, y: Array) -> Array:
        xp = self.backend.xp
        terms = self.A.column_terms(xp.reshape(y, (-1, self.A.shape[0])))
        return xp.reshape(terms, (*y.shape[:-1], -1))

    def _column_squares(self) -> Array:
        xp = self.backend.xp
        squares = self.A.column_squares()
        return xp.reshape(xp.broadcast_to(squares, (self.k, self.A.shape[1])), (-1,))

    def _typical_squares(self) -> Array:
        return self._column_squares()

    def take_columns(self, index: Array) -> LinearMap:
        """For the same columns of every copy, as whole groups of rows are."""
        return Joint(self.A.take_columns(index[: index.shape[0] // self.k]), self.k)
