"""One call to a solver: its device, its precision and its checked input."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from gpuls.backends import arrays
from gpuls.backends.placement import HOST, choose_backend, common_home
from gpuls.certificates.verdict import as_returned
from gpuls.maps.base import LinearMap
from gpuls.maps.binding import bind_matrix
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import Sparse
from gpuls.operators.adapters import require_adjoint
from gpuls.operators.base import Foreign, Operator, as_operator, is_operator
from gpuls.options import DOUBLE_TOL, SINGLE_TOL, Options
from gpuls.pipeline.constraints import Constraints
from gpuls.progress import Display, Tally
from gpuls.result import Status
from gpuls.typing import Array


def as_map_source(name: str, A: Any) -> Any:
    """An operator, or a matrix in canonical form, still where the caller keeps it."""
    return as_operator(A) if is_operator(A) else arrays.as_matrix(name, A)


def with_sources(options: Options) -> tuple[Options, list[Any]]:
    """The options with their matrices in canonical form, and those that are given."""
    given = {
        name: as_map_source(name, A)
        for name in ("A_eq", "A_ub")
        if (A := getattr(options, name)) is not None
    }
    return replace(options, **given), list(given.values())


class Call:
    """The arrays in `data` decide the precision, and with `others` the place of the result."""

    def __init__(
        self, options: Options, data: list[Any], work: float, others: Sequence[Any] = ()
    ) -> None:
        self.options, others = options, [*others, *options.limits]
        self.home = common_home([*data[::-1], *others])
        leaves = [leaf for a in [*data, *others] if isinstance(a, Operator) for leaf in a._leaves()]
        # The caller's NumPy functions would have every vector cross the bus twice.
        on_host = self.home is HOST and any(isinstance(leaf, Foreign) for leaf in leaves)
        self.backend = choose_backend(options.device, self.home, 0 if on_host else work)
        typed = [a for a in data if isinstance(a, Foreign) or not isinstance(a, Operator)]
        self.single = bool(typed) and all(map(arrays.is_single, typed))
        self.is_complex = any(map(arrays.is_complex, data))
        coarse = self.single or self.backend.is_single(self.backend.real)
        self.eps = 2.0**-23 if coarse else 2.0**-52
        self.tol = float(options.tol or (SINGLE_TOL if coarse else DOUBLE_TOL))
        self.display = Display(options, self.tol)
        self.setup = Tally()
        """The work done before the batch is split."""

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
        backend, xp = self.backend, self.backend.xp
        if arrays.is_complex(source) and not complex_ok:
            raise ValueError(f"{name} must be real: only solve_l1 and solve_bp take complex data")
        if columns is not None and (len(source.shape) != 2 or source.shape[1] != columns):
            raise ValueError(
                f"{name} must be a matrix with {columns} columns, not shape {tuple(source.shape)}"
            )
        backend.require(
            64 * sum(source.shape[-2:]), f"a problem with {name} of shape {tuple(source.shape)}"
        )
        if isinstance(source, Operator):
            A = source._bind(backend, self.home).counted(self.setup)
            if any(isinstance(leaf, Foreign) for leaf in source._leaves()) and 0 not in A.shape:
                require_adjoint(name, A)
            return A
        A = bind_matrix(backend, source).counted(self.setup)
        # The column norms are needed anyway, and are finite only if the entries are.
        if not backend.read(xp.all(xp.isfinite(A.column_squares())))[0]:
            assert isinstance(A, Dense | Sparse)
            entries = A.matrix if isinstance(A, Dense) else A.data
            self.require(xp.isfinite(entries), f"{name} contains NaN or infinity")
            raise ValueError(f"{name} has entries too large to square; rescale it")
        return A

    def array(
        self, name: str, value: Any, *, finite: bool = True, complex_ok: bool = False
    ) -> Array:
        backend, xp = self.backend, self.backend.xp
        a = backend.widen(arrays.to_backend(backend, arrays.as_numeric(name, value)))
        if backend.is_complex(a) and not complex_ok:
            raise ValueError(f"{name} must be real")
        self.require(
            xp.isfinite(a) if finite else ~xp.isnan(a),
            f"{name} contains NaN" + " or infinity" * finite,
        )
        return a

    def vector(
        self, name: str, value: Any, size: int, *, finite: bool = True, compact: bool = False
    ) -> Array:
        """A vector of this size, from one or from a scalar. If `compact`, a scalar has size 1."""
        backend, xp, v = self.backend, self.backend.xp, self.array(name, value, finite=finite)
        if v.ndim == 0:
            return backend.copy(xp.broadcast_to(v, (1 if compact else size,)))
        if v.shape != (size,):
            raise ValueError(
                f"{name} must be a scalar or have shape ({size},), not {tuple(v.shape)}"
            )
        return backend.copy(v)

    def non_negative(self, name: str, value: Any, size: int, *, compact: bool = False) -> Array:
        v = self.vector(name, value, size, compact=compact)
        self.require(v >= 0, f"{name} must not be negative")
        return v

    def _bound(self, name: str, value: Any, n: int, none: float) -> Array:
        if isinstance(value, list | tuple):
            value = [none if entry is None else entry for entry in value]
        v = self.vector(name, none if value is None else value, n, finite=False, compact=True)
        self.require(v != -none, f"{name} must not be {-none}")
        return v

    def bounds(self, lb: Any, ub: Any, n: int) -> tuple[Array, Array]:
        backend, xp = self.backend, self.backend.xp
        lb, ub = self._bound("lb", lb, n, -math.inf), self._bound("ub", ub, n, math.inf)
        self.require(lb <= ub, "lb must not exceed ub")
        if not self.single:
            return lb, ub

        def inward(bound: Array, way: float) -> Array:
            """So that x still obeys the bound once it is rounded to float32."""
            near = xp.astype(bound, xp.float32)
            outside = backend.widen(near) * way < bound * way
            return backend.widen(
                xp.where(outside, xp.nextafter(near, xp.full_like(near, way * math.inf)), near)
            )

        low, high = inward(lb, 1.0), inward(ub, -1.0)
        rounded = as_returned(backend, lb, self.eps)
        return xp.where(low <= high, low, rounded), xp.where(low <= high, high, rounded)

    def _block(self, kind: str, A: Any, b: Any, n: int) -> tuple[LinearMap, Array]:
        backend = self.backend
        if (A is None) != (b is None):
            raise ValueError(f"A_{kind} and b_{kind} must be given together")
        source = None if A is None else as_map_source(f"A_{kind}", A)
        if source is None or (tuple(source.shape) == (0,) and n > 0):
            return dense_map(backend, backend.zeros((0, n))), self.vector(
                f"b_{kind}", 0 if b is None else b, 0
            )
        if len(source.shape) == 1:
            source = source[None, :]
        A = self.matrix(f"A_{kind}", source, columns=n)
        return A, self.vector(f"b_{kind}", b, A.shape[0], finite=kind == "eq")

    def constraints(self, n: int) -> Constraints:
        backend, xp, (A_eq, b_eq, A_ub, b_ub, lb, ub) = (
            self.backend,
            self.backend.xp,
            self.options.limits,
        )
        A_eq, b_eq = self._block("eq", A_eq, b_eq, n)
        A_ub, b_ub = self._block("ub", A_ub, b_ub, n)
        given, kept = A_ub.shape[0], None
        if given and not backend.read(xp.all(xp.isfinite(b_ub)))[0]:
            self.require(b_ub > -math.inf, "b_ub must not be -inf")
            kept = backend.nonzero(xp.isfinite(b_ub))
            A_ub, b_ub = A_ub.take_rows(kept), xp.take(b_ub, kept)
        return Constraints(A_eq, b_eq, A_ub, b_ub, *self.bounds(lb, ub, n), self.eps, kept, given)


def entries(source: Any) -> int:
    """About how many multiplications a product with a matrix or operator takes."""
    if isinstance(source, Operator):
        return 20 * sum(source.shape)
    return source.nnz if arrays.is_sparse(source) else math.prod(source.shape)
