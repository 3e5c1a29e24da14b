"""Linear maps bound to a backend. They act on the last axis, so a batch is a stack of rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

from gpuls.backends.generic import Backend
from gpuls.backends.state import Gram, rows_of
from gpuls.maps import probing
from gpuls.maps.structure import Basis, Decay, NormalForm
from gpuls.progress import Tally
from gpuls.typing import Array, Product, Value

# Where a whole temporary would be too large, this many entries are handled at once.
BLOCK = 1 << 22

Bands = Callable[[], tuple[Array, int]]


def altered(original: Value, **changes: Any) -> Value:
    """A shallow copy with some attributes changed. `copy.copy` costs more than a small product."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **changes)
    return twin


class LinearMap:
    """A p x n map known by its products. Explicit maps override the estimates made here."""

    explicit = False
    """Whether its entries are stored."""
    is_dense = False
    """Whether they are stored in full, zeros and all."""
    is_banded = False
    """Whether it has few entries in each row, which `as_sparse` can write out."""
    has_cheap_columns = False
    """Whether a product with some of its columns costs only their share."""
    acts_as_random = False
    """Whether it is known to be incoherent, as some rows of a DCT are."""
    decay: Decay | None = None
    count: int | None = None
    """For a stack, which has a map for each problem of the batch, how many those are."""
    has_single = False
    """Whether float32 vectors are multiplied in float32, and so faster."""
    takes_complex = False
    """Whether the products of a real map take complex vectors as they are."""
    is_replayable = False
    """Whether a product makes the same launches every time, and only such as a GPU can record."""
    row_bands: Bands | None = None
    column_bands: Bands | None = None
    """Labels for rows or columns that are shifted copies of each other, and their number."""

    def __init__(self, backend: Backend, shape: tuple[int, int], is_complex: bool = False) -> None:
        self.backend = backend
        self.shape = shape
        self.is_complex = is_complex
        self.rows_in_use: float = shape[0]
        """How many rows have a weight, on average over the problems."""
        self.tally = Tally()
        self._cache: dict[Hashable, Any] = {}

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def _normal(self, x: Array) -> Array:
        return self._adjoint(self._forward(x))

    def _weighted_normal(self, x: Array, weights: LinearMap | None) -> Array:
        """A' S A x, where `weights` is the diagonal map S."""
        if weights is None:
            return self.normal(x)
        return self.adjoint(weights.forward(self.forward(x)))

    def _apply(self, product: Callable[[Array], Array], v: Array, size: int) -> Array:
        backend = self.backend
        self.tally.products += v.shape[0] if v.ndim > 1 else 1
        if 0 in self.shape or 0 in v.shape:
            return backend.zeros((*v.shape[:-1], size), v.dtype)
        if backend.is_complex(v) == self.is_complex:
            return product(v)
        if self.is_complex or self.takes_complex:
            return product(backend.as_complex(v) if self.is_complex else v)
        real = product(backend.xp.real(v))
        imag = product(backend.xp.imag(v))
        return backend.as_complex(real) + 1j * backend.as_complex(imag)

    def forward(self, x: Array) -> Array:
        """A x."""
        return self._apply(self._forward, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        """A' y, conjugated."""
        return self._apply(self._adjoint, y, self.shape[1])

    def normal(self, x: Array) -> Array:
        """A' A x."""
        self.tally.products += x.shape[0] if x.ndim > 1 else 1
        return self._apply(self._normal, x, self.shape[1])

    def counted(self, tally: Tally) -> Self:
        """This map, with its products counted in `tally`."""
        return altered(self, tally=tally)

    def remember(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """A derived value, computed once for this map and all its counted twins."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @property
    def identity(self) -> int:
        """What this map and its counted twins have in common."""
        return id(self._cache)

    def recall(self, key: Hashable) -> Any:
        """A derived value if it has been computed, and else None."""
        return self._cache.get(key)

    @property
    def entries(self) -> int:
        """About how many multiplications a product takes."""
        return 20 * sum(self.shape)

    @property
    def has_exact_entries(self) -> bool:
        """Whether its entries are the caller's own, and not an operator's products."""
        return self.explicit

    @property
    def T(self) -> LinearMap:
        """The adjoint as a map."""
        return Functions(self.backend, self.shape[::-1], self.adjoint, self.forward, like=self)

    # Stacks

    @property
    def stacked(self) -> bool:
        return self.count is not None

    def select(self, problems: Array) -> LinearMap:
        """The map for some problems of the batch."""
        return self._select(problems).counted(self.tally) if self.stacked else self

    def span(self, span: slice) -> LinearMap:
        """`select` for neighbouring problems."""
        return self.select(span.start + self.backend.arange(span.stop - span.start))

    def member(self, i: int) -> LinearMap:
        """The map of problem i, which is no stack."""
        return self._member(i).counted(self.tally) if self.stacked else self

    def _select(self, problems: Array) -> LinearMap:
        raise NotImplementedError

    def _member(self, i: int) -> LinearMap:
        raise NotImplementedError

    def for_each(self, v: Array) -> Array:
        """One vector as the input of a product: for a stack, with a row for each member."""
        if self.count is None:
            return v
        return self.backend.copy(self.backend.xp.broadcast_to(v, (self.count, v.shape[-1])))

    # Structure

    def normal_form(self) -> NormalForm | None:
        """A'A, if it is diagonal as it stands, or after an FFT or a DCT."""
        return self.remember(
            "normal form", lambda: self._normal_form(self.backend.full((1, 1), 1.0))
        )

    def _normal_form(self, weights: Array) -> NormalForm | None:
        """The same for A' diag(weights) A, where `weights` is (1 or k, 1 or p)."""
        return None

    def normal_diagonal(self, weights: LinearMap | None = None) -> LinearMap | None:
        """A' S A as a map if it is diagonal, where `weights` is the diagonal map S."""

        def find() -> tuple[LinearMap | None, LinearMap | None]:
            inner = None if weights is None else weights.remember("entries", weights._entries)
            form = self.normal_form() if inner is None else self._normal_form(inner)
            if form is None or not form.is_diagonal:
                return None, weights
            is_stack = self.stacked or (weights is not None and weights.stacked)
            values = form.values if is_stack else form.values[0, :]
            # The weights are kept too, so that no other map can take their identity.
            return Scaling(self.backend, values, self.shape[1]), weights

        return self.remember(("normal diagonal", weights and weights.identity), find)[0]

    def _entries(self) -> Array:
        """The entries of a diagonal map, as (1 or k, 1 or n)."""
        raise NotImplementedError

    def diagonal_bound(self) -> Array | None:
        """The entries, (1 or k, 1 or n), of a diagonal matrix that is known to be at least A'A."""
        form = self.normal_form()
        if form is None:
            return None
        return form.values if form.is_diagonal else self.backend.largest(form.values)[:, None]

    def circulant_bound(self) -> NormalForm | None:
        """A matrix that the FFT makes diagonal, and that is at least A'A and close to it."""
        form = self.normal_form()
        return form if form and (form.is_tight or form.basis is Basis.FOURIER) else None

    @property
    def gradient(self) -> Any:
        """The map itself if it is a `GradientMap`, whose stencils a kernel can take in."""
        return None

    def as_sparse(self) -> LinearMap:
        """The sparse matrix of a map that is banded."""
        raise NotImplementedError

    def unweighted(self) -> tuple[LinearMap, Array | None]:
        """The map without the weights of its rows, and their square roots if it has any."""
        return self, None

    def grams(self) -> Gram:
        """Each problem's A'A."""
        xp = self.backend.xp
        if self.stacked:
            return Gram.of(xp, self.backend.gram(self.dense()))
        return Gram.of(xp, self.remember("gram", self.gram))

    # Parts and copies

    def scaled(self, rows: Array | None, columns: Array | None) -> LinearMap:
        """diag(rows) A diag(columns)."""

        def times(v: Array, factors: Array | None) -> Array:
            return v if factors is None else v * factors

        scaled = Functions(
            self.backend,
            self.shape,
            lambda x: times(self.forward(times(x, columns)), rows),
            lambda y: times(self.adjoint(times(y, rows)), columns),
            like=self,
        )
        scaled.has_single = False
        return scaled

    def take_columns(self, index: Array) -> LinearMap:
        """The map of the columns in `index`, which has no repeats."""
        pick = Selection(self.backend, index, self.shape[1])
        return Functions(
            self.backend,
            (self.shape[0], index.shape[0]),
            lambda x: self.forward(pick.adjoint(x)),
            lambda y: pick.forward(self.adjoint(y)),
            like=self,
        )

    def take_rows(self, index: Array) -> LinearMap:
        """The map of the rows in `index`, which has no repeats."""
        return self.T.take_columns(index).T

    def _unit_vectors(self, size: int, first: int = 0) -> Iterator[Array]:
        """Rows of the identity from `first` down, in blocks that suit this map's products."""
        count = max(BLOCK // (4 * max(*self.shape, 1)), 1)
        every = self.backend.arange(size)
        for j in range(first, size, count):
            yield self.backend.as_real(every[j : min(j + count, size), None] == every[None, :])

    def _on_unit_vectors(self, product: Callable[[Array], Array], size: int) -> Array:
        backend = self.backend
        n = self.shape[1]
        backend.require(8 * n * size, f"a dense {size} x {n} matrix")
        blocks = [product(units) for units in self._unit_vectors(n)]
        return backend.xp.concat(blocks).T if blocks else backend.zeros((size, 0))

    def dense(self) -> Array:
        """The matrix itself, or the stack of them."""
        if self.count is not None:
            return self.backend.stack([self.member(i).dense() for i in range(self.count)])
        return self._on_unit_vectors(self.forward, self.shape[0])

    def gram(self, weights: Array | None = None) -> Array:
        """The dense matrix A' diag(weights) A."""
        weighted = self if weights is None else self.scaled(self.backend.xp.sqrt(weights), None)
        return self._on_unit_vectors(weighted.normal, self.shape[1])

    def gram_rows(self, index: Array, first: int) -> Array:
        """The Gram matrix of the columns in `index`, from row `first` down."""
        part = self.take_columns(index)
        blocks = self._unit_vectors(index.shape[0], first)
        return self.backend.xp.concat([part.normal(units) for units in blocks])

    # The sizes of rows and columns

    def column_squares(self) -> Array:
        """The squared norms of the columns, with a row for each member of a stack.

        For an operator it is an estimate, in which no column is far from its own norm. The last
        axis has length 1 if they are all alike.
        """
        return self.remember("column_squares", self._column_squares)

    def typical_squares(self) -> Array:
        """A cheaper estimate, which may overlook a few small columns. No proof may rest on it."""
        if self.explicit or self.shape[1] <= probing.PROBES:
            return self.column_squares()
        return self.remember("typical_squares", self._typical_squares)

    def _column_squares(self) -> Array:
        if (exact := self._squares_from_form()) is not None:
            return exact
        if self.shape[1] <= probing.PROBES and not self.stacked:
            return self.backend.column_squares(self.dense())
        return probing.checked_squares(
            self, self.remember("typical_squares", self._typical_squares)
        )

    def _typical_squares(self) -> Array:
        if (exact := self._squares_from_form()) is not None:
            return exact
        return probing.smooth_squares(self, self.column_bands and self.column_bands())

    def _squares_from_form(self) -> Array | None:
        xp = self.backend.xp
        form = self.normal_form()
        if form is None or form.basis is Basis.COSINE or len(form.axes) < len(form.signal):
            return None
        # Every entry of the Fourier matrix has the same size.
        squares = form.values if form.is_diagonal else xp.mean(form.values, axis=1, keepdims=True)
        return self.for_each(squares) if self.stacked else squares[0, :]

    def squares_under(self, left: NormalForm) -> Array | None:
        """The exact squared column norms, (1 or k, n), of L A, where L'L has this form."""
        return None

    def row_squares(self) -> Array:
        """The squared norms of the rows, estimated like those of the columns."""
        return self.remember("row_squares", lambda: self.T.column_squares())

    def weighted_squares(self, weights: Array) -> Array:
        """The diagonal of A' diag(weights) A; for an operator, a rank-one estimate."""
        if self.explicit:
            return self.remember("squared", lambda: self.powered(2)).adjoint(weights)
        return self._rank_one(self.column_squares(), self.row_squares(), weights, self.shape[1])

    def weighted_row_squares(self, weights: Array) -> Array:
        """The diagonal of A diag(weights) A', likewise."""
        if self.explicit:
            return self.remember("squared", lambda: self.powered(2)).forward(weights)
        return self._rank_one(self.row_squares(), self.column_squares(), weights, self.shape[0])

    def _rank_one(self, along: Array, across: Array, weights: Array, size: int) -> Array:
        xp = self.backend.xp
        if weights.shape[-1] == 0:
            return self.backend.zeros((*weights.shape[:-1], size))
        total = xp.mean(across * weights, axis=-1, keepdims=True)
        mean = self.backend.ratio(total, xp.mean(across, axis=-1, keepdims=True))
        estimate = along * mean
        return xp.broadcast_to(estimate, (*estimate.shape[:-1], size))

    def row_terms(self, x: Array) -> Array:
        """|A| |x|: the size of the terms that each entry of A x sums. For an operator, a guess."""
        xp = self.backend.xp
        if self.explicit:
            return self.remember("sizes", lambda: self.powered(1)).forward(xp.abs(x))
        return xp.sqrt(self.weighted_row_squares(xp.abs(x) ** 2))

    def column_terms(self, y: Array) -> Array:
        """|A|' |y|, likewise."""
        xp = self.backend.xp
        if self.explicit:
            return self.remember("sizes", lambda: self.powered(1)).adjoint(xp.abs(y))
        return xp.sqrt(self.weighted_squares(self.backend.power(y, 2)))

    def powered(self, exponent: int) -> LinearMap:
        """The explicit map with entries abs(A)^exponent."""
        return self.entrywise(lambda a: self.backend.power(a, exponent))

    def entrywise(self, function: Product) -> LinearMap:
        """The explicit map of a function of the entries, which keeps zeros; it is not counted."""
        raise NotImplementedError


class Functions(LinearMap):
    """A map made of two functions, which count their own products if they are to be counted."""

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        like: LinearMap | None = None,
    ) -> None:
        super().__init__(backend, shape, like is not None and like.is_complex)
        self.has_single = like is not None and like.has_single
        self.is_replayable = like is not None and like.is_replayable
        self.count = None if like is None else like.count
        self._functions = forward, adjoint

    def _forward(self, x: Array) -> Array:
        return self._functions[0](x)

    def _adjoint(self, y: Array) -> Array:
        return self._functions[1](y)


class Selection(LinearMap):
    """Keeps the entries in `index`, which has no repeats; the adjoint puts them back in zeros.

    For a stack, `index` has a row for each problem.
    """

    is_replayable = has_single = takes_complex = True

    def __init__(self, backend: Backend, index: Array, size: int) -> None:
        super().__init__(backend, (index.shape[-1], size))
        self.index = index
        self.count = index.shape[0] if index.ndim == 2 else None

    def _select(self, problems: Array) -> LinearMap:
        index = self.backend.xp.take(self.index, problems, axis=0)
        return Selection(self.backend, index, self.shape[1])

    def _member(self, i: int) -> LinearMap:
        return Selection(self.backend, self.index[i, :], self.shape[1])

    def _places(self) -> Array:
        """A stack's index into all its rows, laid end to end."""
        starts = self.backend.arange(self.index.shape[0])[:, None] * self.shape[1]
        return self.backend.xp.reshape(starts + self.index, (-1,))

    def _forward(self, x: Array) -> Array:
        xp = self.backend.xp
        if not self.stacked:
            return xp.take(x, self.index, axis=-1)
        kept = xp.take(xp.reshape(x, (-1,)), self.remember("places", self._places))
        return xp.reshape(kept, self.index.shape)

    def _adjoint(self, y: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        if not self.stacked:
            return backend.scatter(y, self.index, self.shape[1])
        places = self.remember("places", self._places)
        flat = backend.scatter(xp.reshape(y, (-1,)), places, y.shape[0] * self.shape[1])
        return xp.reshape(flat, (y.shape[0], self.shape[1]))

    def _normal(self, x: Array) -> Array:
        mask = self.normal_diagonal()
        assert mask is not None
        return mask.forward(x)

    def _normal_form(self, weights: Array) -> NormalForm:
        shape = (self.count or weights.shape[0], self.shape[0])
        return NormalForm(self._adjoint(self.backend.xp.broadcast_to(weights, shape)))

    def row_squares(self) -> Array:
        return self.backend.full(1, 1.0)


class Scaling(LinearMap):
    """The diagonal matrix of v, or a stack of them. Given the `size`, v may have one column."""

    is_replayable = has_single = takes_complex = True

    def __init__(self, backend: Backend, v: Array, size: int | None = None) -> None:
        size = v.shape[-1] if size is None else size
        super().__init__(backend, (size, size), backend.is_complex(v))
        self.v = v
        self.count = v.shape[0] if v.ndim == 2 else None
        self.is_banded = not self.stacked

    def _select(self, problems: Array) -> LinearMap:
        return Scaling(self.backend, rows_of(self.backend.xp, self.v, problems), self.shape[0])

    def _member(self, i: int) -> LinearMap:
        return Scaling(self.backend, self.v[i, :], self.shape[0])

    def times(self, factor: float) -> Scaling:
        """A multiple of this map."""
        return self.remember(factor, lambda: Scaling(self.backend, factor * self.v, self.shape[0]))

    def factors(self, dtype: Any, conjugates: bool = False) -> Array:
        """v, ready to multiply a vector of this type."""
        backend = self.backend
        xp = backend.xp

        def converted() -> Array:
            return xp.astype(backend.conj(self.v) if conjugates else self.v, dtype, copy=False)

        return self.remember((dtype, conjugates), converted)

    def _forward(self, x: Array) -> Array:
        return x * self.factors(x.dtype)

    def forward_in_place(self, x: Array) -> Array:
        """`forward`, for an x that may be overwritten, and is complex if v is."""
        x *= self.factors(x.dtype)
        return x

    def _adjoint(self, y: Array) -> Array:
        return y * self.factors(y.dtype, self.is_complex)

    def _entries(self) -> Array:
        return self.v if self.stacked else self.v[None, :]

    def _normal_form(self, weights: Array) -> NormalForm:
        return NormalForm(weights * self.backend.power(self._entries(), 2))

    def row_squares(self) -> Array:
        return self.column_squares()

    def row_terms(self, x: Array) -> Array:
        return self.backend.xp.abs(self.v) * self.backend.xp.abs(x)

    def column_terms(self, y: Array) -> Array:
        return self.row_terms(y)
