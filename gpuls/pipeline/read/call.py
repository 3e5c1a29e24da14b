"""One call to a solver: its device, its precision and its checked input."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.placement import HOST, Load, choose_backend, common_home
from gpuls.certificates.constraints import Constraints
from gpuls.certificates.verdict import as_returned
from gpuls.maps.base import LinearMap
from gpuls.maps.binding import bind_matrix
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import Sparse
from gpuls.operators.adapters import require_adjoint
from gpuls.operators.base import Foreign, Operator, as_operator, is_operator
from gpuls.operators.stacks import OperatorStack, is_operator_list
from gpuls.options import DOUBLE_TOL, SINGLE_TOL, Options
from gpuls.progress import Display, Tally
from gpuls.result import Status
from gpuls.typing import Array

# What an iteration launches. A first-order method often replays a graph instead.
FIRST_ORDER_LAUNCHES = 6
NEWTON_LAUNCHES = 80
NEWTON_PRODUCTS = 5  # An iteration takes about this many products with A and its transpose.
# A matrix takes this many bytes for each entry, with the copies that a solve makes.
DENSE_BYTES = 12
SPARSE_BYTES = 80
# The host scans this many entries in about the time that it takes to ask a GPU for the answer.
CHECKED_ON_HOST = 1 << 16


_kept: ContextVar[dict[Any, Any] | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def keeping(kept: dict[Any, Any]) -> Iterator[None]:
    """The next call has the same matrices as those that were made with this dictionary."""
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)


def as_map_source(name: str, A: Any) -> Any:
    """An operator or a list of them, or a matrix in canonical form, in the caller's place."""
    if isinstance(A, OperatorStack):
        return A
    if is_operator_list(A):
        return OperatorStack(name, A)
    return as_operator(A) if is_operator(A) else arrays.as_matrix(name, A)


def with_sources(options: Options) -> tuple[Options, list[Any]]:
    """The options with their matrices in canonical form, and those that are given."""
    given = {
        name: as_map_source(name, A)
        for name in ("A_eq", "A_ub")
        if (A := getattr(options, name)) is not None
    }
    return replace(options, **given), list(given.values())


def _has_precision(a: Any) -> bool:
    """gpuls's own operators work in the precision of the other data."""
    if isinstance(a, OperatorStack):
        return a.is_explicit or all(isinstance(member, Foreign) for member in a.members)
    return isinstance(a, Foreign) or not isinstance(a, Operator)


class Call:
    """The arrays in `data` decide the precision, and with `others` the place of the result."""

    def __init__(
        self, options: Options, data: list[Any], load: Load, others: Sequence[Any] = ()
    ) -> None:
        self.options = options
        others = [*others, *options.limits]
        self.home = common_home([*data[::-1], *others])
        leaves = [
            leaf
            for a in [*data, *others]
            if isinstance(a, Operator | OperatorStack)
            for leaf in a._leaves()
        ]
        self.has_foreign = any(isinstance(leaf, Foreign) for leaf in leaves)
        # The caller's NumPy functions would have every vector cross the bus twice.
        on_host = self.home is HOST and self.has_foreign
        self.backend = choose_backend(options.device, self.home, Load() if on_host else load)
        self.load = load
        typed = [a for a in data if _has_precision(a)]
        self.single = bool(typed) and all(map(arrays.is_single, typed))
        self.is_complex = any(map(arrays.is_complex, data))
        coarse = self.single or self.backend.is_single(self.backend.real)
        self.eps = 2.0**-23 if coarse else 2.0**-52
        self.tol = float(options.tol or (SINGLE_TOL if coarse else DOUBLE_TOL))
        self.display = Display(options, self.tol)
        self.setup = Tally()
        """The work done before the batch is split."""
        self.layout = "single"
        self.count = 1
        self._kept = _kept.get()
        _kept.set(None)  # A callback may make calls of its own.
        self.extents: dict[str, arrays.Extent] = {}
        """Of the arguments that have been read."""

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            with self.backend.active():
                yield
        finally:
            # After Ctrl-C or an error, this ends the chunks that other threads still hold.
            self.display.halted = Status.STOPPED
            self.display.close()

    def require(self, condition: Array, message: str) -> None:
        if not self.backend.read(self.backend.xp.all(condition))[0]:
            raise ValueError(message)

    def matrix(
        self, name: str, source: Any, *, columns: int | None = None, complex_ok: bool = False
    ) -> LinearMap:
        """The result of `as_map_source`, checked and on the backend."""
        if self._kept is None or len(source.shape) == 3:
            return self._matrix(name, source, columns, complex_ok)
        if (key := (name, self.backend)) not in self._kept:
            self._kept[key] = self._matrix(name, source, columns, complex_ok)
        return self._kept[key].counted(self.setup)

    def _matrix(self, name: str, source: Any, columns: int | None, complex_ok: bool) -> LinearMap:
        backend = self.backend
        xp = backend.xp
        if arrays.is_complex(source) and not complex_ok:
            raise ValueError(f"{name} must be real: this call takes no complex data")
        is_stack = self.layout == "stack" and tuple(source.shape[:-2]) == (self.count,)
        if columns is not None and (
            len(source.shape) != 2 + is_stack or source.shape[-1] != columns
        ):
            raise ValueError(
                f"{name} must be a matrix with {columns} columns, not shape {tuple(source.shape)}"
            )
        backend.require(
            64 * sum(source.shape[-2:]), f"a problem with {name} of shape {tuple(source.shape)}"
        )
        if isinstance(source, Operator | OperatorStack):
            A = source._bind(backend, self.home).counted(self.setup)
            if any(isinstance(leaf, Foreign) for leaf in source._leaves()) and 0 not in A.shape:
                for i in range(A.count or 1):
                    require_adjoint(name, A.member(i))
            if isinstance(source, OperatorStack) and A.explicit:
                self.require(xp.isfinite(A.column_squares()), f"{name} contains NaN or infinity")
            return A
        A = bind_matrix(backend, source).counted(self.setup)
        # The column norms are needed anyway, and are finite only if the entries are.
        if not math.isfinite(arrays.extent(backend, A.column_squares()).high):
            assert isinstance(A, Dense | Sparse)
            entries = A.matrix if isinstance(A, Dense) else A.data
            self.require(xp.isfinite(entries), f"{name} contains NaN or infinity")
            raise ValueError(f"{name} has entries too large to square; rescale it")
        return A

    def array(
        self, name: str, value: Any, *, finite: bool = True, complex_ok: bool = False
    ) -> Array:
        backend = self.backend
        given = arrays.as_numeric(name, value)
        a = backend.widen(arrays.to_backend(backend, given))
        if backend.is_complex(a) and not complex_ok:
            raise ValueError(f"{name} must be real")
        is_checked_on_host = isinstance(given, np.ndarray) and given.size <= CHECKED_ON_HOST
        low, high = arrays.extent(backend, given if is_checked_on_host else a)
        if math.isnan(high) or (finite and math.isinf(max(high, -low))):
            advice = ". To leave samples out, give them a sample_weight of 0" * (name == "d")
            raise ValueError(f"{name} contains NaN" + " or infinity" * finite + advice)
        self.extents[name] = arrays.Extent(low, high)
        return a

    def vector(
        self, name: str, value: Any, size: int, *, finite: bool = True, compact: bool = False
    ) -> Array:
        """A vector of this size, from one or from a scalar. If `compact`, a scalar has size 1."""
        backend = self.backend
        length = 1 if compact else size
        if type(value) in (int, float) and (
            math.isfinite(value) or (value == value and not finite)
        ):
            self.extents[name] = arrays.Extent(min(value, 0), max(value, 0))
            return backend.full(length, float(value))
        v = self.array(name, value, finite=finite)
        if v.ndim == 0:
            v = backend.xp.reshape(v, (1,))
            return backend.copy(v if length == 1 else backend.xp.broadcast_to(v, (length,)))
        if v.shape != (size,):
            raise ValueError(
                f"{name} must be a scalar or have shape ({size},), not {tuple(v.shape)}"
            )
        return backend.copy(v)

    def non_negative(self, name: str, value: Any, size: int, *, compact: bool = False) -> Array:
        v = self.vector(name, value, size, compact=compact)
        if self.extents[name].low < 0:
            raise ValueError(f"{name} must not be negative")
        return v

    def for_each(self, name: str, value: Any, size: int, **how: bool) -> Array:
        """`vector`; or, from an array that is laid out as x is, a row for each problem."""
        if self.layout == "single" or isinstance(value, float | int):
            return self.vector(name, value, size, **how)
        if (value := arrays.as_numeric(name, value)).ndim != 2:
            return self.vector(name, value, size, **how)
        count = self.problems_in(name, value, size)
        a = self.array(name, value, finite=how.get("finite", True))
        a = a if self.layout == "stack" else a.T
        a = a if how.get("compact") else self.backend.xp.broadcast_to(a, (count, size))
        return self.backend.copy(a[0, :] if count == 1 else a)

    def problems_in(self, name: str, a: Any, size: int) -> int:
        """1 or k, for an array that is laid out as x is, with a length of 1 along any axis."""
        shape = (self.count, size) if self.layout == "stack" else (size, self.count)
        if any(given not in (1, whole) for given, whole in zip(a.shape, shape, strict=True)):
            raise ValueError(
                f"{name} must have shape ({size},) or {shape}, in which an axis may have length 1, "
                f"not {tuple(a.shape)}"
            )
        return a.shape[0 if self.layout == "stack" else 1]

    def _bound(self, name: str, value: Any, n: int, none: float) -> Array:
        if isinstance(value, list | tuple):
            value = [none if entry is None else entry for entry in value]
        v = self.for_each(name, none if value is None else value, n, finite=False, compact=True)
        if -none in self.extents[name]:
            raise ValueError(f"{name} must not be {-none}")
        return v

    def bounds(self, lb: Any, ub: Any, n: int) -> tuple[Array, Array]:
        backend = self.backend
        xp = backend.xp
        given = (lb is not None) + (ub is not None)
        lb = self._bound("lb", lb, n, -math.inf)
        ub = self._bound("ub", ub, n, math.inf)
        if given == 2:
            self.require(lb <= ub, "lb must not exceed ub")
        if not (self.single and given):
            return lb, ub

        def inward(bound: Array, way: float) -> Array:
            """So that x still obeys the bound once it is rounded to float32."""
            near = xp.astype(bound, xp.float32)
            outside = backend.widen(near) * way < bound * way
            next_inside = xp.nextafter(near, xp.full_like(near, way * math.inf))
            return backend.widen(xp.where(outside, next_inside, near))

        low = inward(lb, 1.0)
        high = inward(ub, -1.0)
        rounded = as_returned(backend, lb, self.eps)
        return xp.where(low <= high, low, rounded), xp.where(low <= high, high, rounded)

    def _block(self, kind: str, A: Any, b: Any, n: int) -> tuple[LinearMap, Array]:
        backend = self.backend
        if (A is None) != (b is None):
            raise ValueError(f"A_{kind} and b_{kind} must be given together")
        source = None if A is None else as_map_source(f"A_{kind}", A)
        if source is None or (tuple(source.shape) == (0,) and n > 0):
            b = backend.zeros(0) if b is None else self.vector(f"b_{kind}", b, 0)
            return dense_map(backend, backend.zeros((0, n))), b
        if len(source.shape) == 1:
            source = source[None, :]
        A = self.matrix(f"A_{kind}", source, columns=n)
        return A, self.for_each(f"b_{kind}", b, A.shape[0], finite=kind == "eq")

    def constraints(self, n: int) -> Constraints:
        backend = self.backend
        xp = self.backend.xp
        A_eq, b_eq, A_ub, b_ub, lb, ub = self.options.limits
        A_eq, b_eq = self._block("eq", A_eq, b_eq, n)
        A_ub, b_ub = self._block("ub", A_ub, b_ub, n)
        given = A_ub.shape[0]
        kept = None
        if given and math.isinf(sum(map(abs, self.extents["b_ub"]))):
            self.require(b_ub > -math.inf, "b_ub must not be -inf")
            kept = backend.nonzero(xp.any(xp.isfinite(xp.reshape(b_ub, (-1, given))), axis=0))
            A_ub = A_ub.take_rows(kept)
            b_ub = xp.take(b_ub, kept, axis=-1)
        return Constraints(A_eq, b_eq, A_ub, b_ub, *self.bounds(lb, ub, n), self.eps, kept, given)


def load_of(sources: Sequence[Any], count: int | None = None) -> Load:
    """For a first-order method on `count` problems at once, or else the interior-point method."""
    work = sum(map(entries, sources))
    size = sum(entries(A) * (SPARSE_BYTES if arrays.is_sparse(A) else DENSE_BYTES) for A in sources)
    if count is None:
        return Load(NEWTON_PRODUCTS * work, NEWTON_LAUNCHES, size)
    return Load(count * work, FIRST_ORDER_LAUNCHES, size)


def entries(source: Any) -> int:
    """About how many multiplications a product with a matrix or operator takes."""
    if isinstance(source, OperatorStack):
        return sum(entries(getattr(member, "_matrix", member)) for member in source.members)
    if isinstance(source, Operator):
        return 20 * sum(source.shape)
    return source.nnz if arrays.is_sparse(source) else math.prod(source.shape)
