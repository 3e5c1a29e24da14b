"""Linear maps bound to a backend. They act on the last axis, so a batch is a stack of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Self

from gpuls.backends.generic import Backend
from gpuls.progress import Tally
from gpuls.typing import Array, Product, Value

BLOCK = 1 << 22  # entries handled at once where a whole temporary would be too large
PROBES = 32
SINGLE_RANGE = 1e15  # a product in float32 that strays less than this from 1 has lost nothing
Bands = Callable[[], tuple[Array, int]]


def altered(original: Value, **changes: Any) -> Value:
    """A shallow copy with some attributes changed. `copy.copy` costs more than a small product."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **changes)
    return twin


class LinearMap:
    """A p x n map known by its products. Explicit maps override the estimates made here."""

    explicit = False
    stacked = False
    """Whether each problem of the batch has a matrix of its own."""
    has_single = False
    """Whether float32 vectors are multiplied in float32, and so faster."""
    takes_complex = False
    """Whether the products of a real map take complex vectors as they are."""
    row_bands: Bands | None = None
    column_bands: Bands | None = None
    """Labels for rows or columns that are shifted copies of each other, and their number."""

    def __init__(self, backend: Backend, shape: tuple[int, int], is_complex: bool = False) -> None:
        self.backend, self.shape, self.is_complex = backend, shape, is_complex
        self.tally = Tally()
        self._cache: dict[Any, Any] = {}

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def _apply(self, product: Callable[[Array], Array], v: Array, size: int) -> Array:
        backend = self.backend
        self.tally.products += v.shape[0] if v.ndim > 1 else 1
        if 0 in self.shape or 0 in v.shape:
            return backend.zeros((*v.shape[:-1], size), v.dtype)
        if backend.is_complex(v) == self.is_complex:
            return product(v)
        if self.is_complex or self.takes_complex:
            return product(backend.as_complex(v) if self.is_complex else v)
        real, imag = product(backend.xp.real(v)), product(backend.xp.imag(v))
        return backend.as_complex(real) + 1j * backend.as_complex(imag)

    def forward(self, x: Array) -> Array:
        """A x."""
        return self._apply(self._forward, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        """A' y, conjugated."""
        return self._apply(self._adjoint, y, self.shape[1])

    def normal(self, x: Array) -> Array:
        """A' A x."""
        return self.adjoint(self.forward(x))

    def counted(self, tally: Tally) -> Self:
        """This map, with its products counted in `tally`."""
        return altered(self, tally=tally)

    def remember(self, key: Any, compute: Callable[[], Value]) -> Value:
        """A derived value, computed once for this map and all its counted twins."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @property
    def identity(self) -> int:
        """What this map and its counted twins have in common."""
        return id(self._cache)

    def recall(self, key: Any) -> Any:
        """A derived value if it has been computed, and else None."""
        return self._cache.get(key)

    @property
    def entries(self) -> int:
        """About how many multiplications a product takes."""
        return 20 * sum(self.shape)

    @property
    def T(self) -> LinearMap:
        """The adjoint as a map."""
        return Functions(self.backend, self.shape[::-1], self.adjoint, self.forward, like=self)

    def select(self, problems: Array) -> LinearMap:
        """The map for some problems of the batch."""
        return self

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
        count, every = max(BLOCK // (4 * max(*self.shape, 1)), 1), self.backend.arange(size)
        for j in range(first, size, count):
            yield self.backend.as_real(every[j : min(j + count, size), None] == every[None, :])

    def _on_unit_vectors(self, product: Callable[[Array], Array], size: int) -> Array:
        backend, n = self.backend, self.shape[1]
        backend.require(8 * n * size, f"a dense {size} x {n} matrix")
        blocks = [product(units) for units in self._unit_vectors(n)]
        return backend.xp.concat(blocks).T if blocks else backend.zeros((size, 0))

    def dense(self) -> Array:
        """The matrix itself."""
        return self._on_unit_vectors(self.forward, self.shape[0])

    def gram(self, weights: Array | None = None) -> Array:
        """The dense matrix A' diag(weights) A."""
        weighted = self if weights is None else self.scaled(self.backend.xp.sqrt(weights), None)
        return self._on_unit_vectors(weighted.normal, self.shape[1])

    def gram_rows(self, index: Array, first: int) -> Array:
        """The Gram matrix of the columns in `index`, from row `first` down."""
        part, blocks = self.take_columns(index), self._unit_vectors(index.shape[0], first)
        return self.backend.xp.concat([part.normal(units) for units in blocks])

    def column_squares(self) -> Array:
        """The squared norms of the columns; for an operator an estimate, of size 1 if all alike."""
        return self.remember("column_squares", self._column_squares)

    def _column_squares(self) -> Array:
        backend, xp, n = self.backend, self.backend.xp, self.shape[1]
        if n <= PROBES:
            return xp.sum(xp.abs(self.dense()) ** 2, axis=0)
        # For random signs s, the mean of (A's)^2 is the wanted vector. With columns alike A's is
        # near normal, with kurtosis 3, and one probe is enough.
        total = self._probe(0)
        if self.column_bands is not None:
            return backend.label_means(total, *self.column_bands())
        mean = xp.mean(total, keepdims=True)
        [kurtosis] = backend.read(xp.mean(backend.ratio(total, mean) ** 2))
        if 0 < kurtosis < 4:
            return mean
        for seed in range(1, PROBES):
            total = total + self._probe(seed)
        return total / PROBES

    def _probe(self, seed: int) -> Array:
        backend, xp, signs = self.backend, self.backend.xp, self.backend.signs(self.shape[0], seed)
        if self.has_single:
            sizes = backend.widen(xp.abs(self.adjoint(xp.astype(signs, xp.float32))))
            if 1 / SINGLE_RANGE < backend.read(xp.max(sizes))[0] < SINGLE_RANGE:
                return sizes**2
        return xp.abs(self.adjoint(signs)) ** 2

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
        mean = self.backend.ratio(total, xp.mean(across))
        return xp.broadcast_to(along * mean, (*weights.shape[:-1], size))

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
        return xp.sqrt(self.weighted_squares(xp.abs(y) ** 2))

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
        normal: Product | None = None,
    ) -> None:
        super().__init__(backend, shape, like is not None and like.is_complex)
        self.has_single = like is not None and like.has_single
        self._functions, self._normal = (forward, adjoint), normal

    def normal(self, x: Array) -> Array:
        if self._normal is None:
            return super().normal(x)
        self.tally.products += x.shape[0] if x.ndim > 1 else 1
        return self._apply(self._normal, x, self.shape[1])

    def _forward(self, x: Array) -> Array:
        return self._functions[0](x)

    def _adjoint(self, y: Array) -> Array:
        return self._functions[1](y)


class Selection(LinearMap):
    """Keeps the entries in `index`, which has no repeats; the adjoint puts them back in zeros."""

    has_single = takes_complex = True

    def __init__(self, backend: Backend, index: Array, size: int) -> None:
        super().__init__(backend, (index.shape[0], size))
        self.index = index

    def _forward(self, x: Array) -> Array:
        return self.backend.xp.take(x, self.index, axis=-1)

    def normal(self, x: Array) -> Array:
        def mask() -> LinearMap:
            return Scaling(self.backend, self._adjoint(self.backend.full(self.shape[0], 1.0)))

        self.tally.products += 2 * (x.shape[0] if x.ndim > 1 else 1)
        return self.remember("mask", mask).forward(x)

    def _adjoint(self, y: Array) -> Array:
        zeros = self.backend.zeros((*y.shape[:-1], self.shape[1]), y.dtype)
        return self.backend.put(zeros, self.index, y, axis=-1)


class Scaling(LinearMap):
    """The diagonal matrix of v."""

    has_single = takes_complex = True

    def __init__(self, backend: Backend, v: Array) -> None:
        super().__init__(backend, (v.shape[0], v.shape[0]), backend.is_complex(v))
        self._v = v

    def factors(self, dtype: Any, conjugates: bool = False) -> Array:
        backend, v = self.backend, self._v
        return self.remember(
            (dtype, conjugates),
            lambda: backend.xp.astype(backend.conj(v) if conjugates else v, dtype),
        )

    def _forward(self, x: Array) -> Array:
        return x * self.factors(x.dtype)

    def _adjoint(self, y: Array) -> Array:
        return y * self.factors(y.dtype, self.is_complex)

    def _column_squares(self) -> Array:
        return self.backend.xp.abs(self._v) ** 2
