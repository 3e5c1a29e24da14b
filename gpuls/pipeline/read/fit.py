"""The data of a call that fits A x to d."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.placement import home_of
from gpuls.maps import parts
from gpuls.maps.base import LinearMap
from gpuls.maps.composite import Adjoint, Product
from gpuls.maps.dense import formed
from gpuls.maps.diagonal import FEW_COLUMNS, weighted
from gpuls.maps.groups import Joint
from gpuls.operators.stacks import OperatorStack
from gpuls.options import Options
from gpuls.pipeline.read.batch import Batch, Chunk
from gpuls.pipeline.read.call import Call, as_map_source, entries, load_of
from gpuls.pipeline.read.samples import as_samples
from gpuls.progress import Tally
from gpuls.typing import Array

STACKED_GRAM = 512  # Up to this many columns, a method forms each sparse member's Gram matrix.


class Fit(Batch):
    """A batch that fits A x to d: one A for the columns of d, or a stack of A for its rows."""

    def __init__(
        self,
        options: Options,
        A: Any,
        d: Any,
        sample_weight: Any = None,
        *,
        others: Sequence[Any] = (),
        complex_ok: bool = False,
        in_step: bool = True,
        real: bool = False,
        transform: Any = None,
    ) -> None:
        """`in_step` says whether the methods take a whole batch at once, and `real` that x is real
        whatever the data."""
        self._source = as_map_source("A", A)
        self._d, self._sample_weight = as_samples(self._source, d, sample_weight)
        if arrays.is_complex(self._d) and not complex_ok:
            raise ValueError("d must be real: this call takes no complex data")
        shape = tuple(self._source.shape)
        layout = "stack" if len(shape) == 3 else "columns" if self._d.ndim == 2 else "single"
        count = {"stack": shape[0], "columns": self._d.shape[-1], "single": 1}[layout]

        rows = [
            as_map_source(k, M) for k in ("A_eq", "A_ub") if (M := getattr(options, k)) is not None
        ]
        has_rows = options.A_ub is not None or any(math.prod(M.shape) > shape[-1] for M in rows)
        at_once = in_step and not has_rows and options.method != "ipm"
        side_by_side = count if layout == "columns" else 1
        load = load_of([self._source, *rows], side_by_side if at_once else None)
        # A stack goes to the device a chunk at a time.
        load = load._replace(size=load.size / max(count, 1)) if layout == "stack" else load
        data = [self._source, self._d] if transform is None else [transform, self._source, self._d]
        super().__init__(
            Call(options, data, load, [*others, sample_weight]), shape[-1], count, layout
        )

        self.p = shape[-2]
        self.joins = 0
        """How many columns of d have been made one problem."""
        self._complex_ok = complex_ok
        self._is_complex = arrays.is_complex(self._source) or arrays.is_complex(self._d)
        self._splits = self._keeps_phase = False
        self._basis: LinearMap | None = None
        self._A: LinearMap | None = None
        self._weights_are_in_A = False
        if real:
            self.call.is_complex = self.takes_complex = False
        if real and self._is_complex:
            self._split_rows()

    @property
    def has_own_weights(self) -> bool:
        return self._sample_weight is not None and self._sample_weight.ndim == 2

    def _split_rows(self) -> None:
        self._splits = True
        self.p *= 2

    def split_complex(self) -> None:
        """Solve for the real and the imaginary parts of x."""
        backend = self.call.backend
        self._split_rows()
        self._keeps_phase = True
        self.call.is_complex = False
        self.present = partial(parts.joined, backend)
        self.absorb = partial(parts.split, backend)
        self.n *= 2

    def change_basis(self, W: LinearMap) -> None:
        """Solve for W x, where W is unitary."""
        self._basis = W
        xp = self.call.backend.xp
        present = self.present
        absorb = self.absorb

        def each(product: Callable[[Array], Array], v: Array) -> Array:
            return xp.reshape(product(xp.reshape(v, (-1, W.shape[0]))), v.shape)

        self.present = lambda c: present(each(W.adjoint, c))
        self.absorb = lambda x: each(W.forward, absorb(x))

    def join_columns(self) -> None:
        """Make the columns of d one problem."""
        if self.layout == "stack":
            raise ValueError('groups="rows" needs one A for all the columns of d, not a stack')
        if self.layout == "single":
            return
        xp = self.call.backend.xp
        k = self.count
        x0 = self.call.options.x0
        if x0 is not None:
            if tuple((x0 := arrays.as_numeric("x0", x0)).shape) != (self.n, k):
                raise ValueError(f"x0 must have shape {self.n, k}, not {tuple(x0.shape)}")
            self.call.options = replace(self.call.options, x0=home_of(x0).xp.reshape(x0.T, (-1,)))
        self.joins = k
        self.layout = self.call.layout = "single"
        self.count = self.call.count = 1
        self.p *= k
        self.n = self.given_n = k * self.n

        def as_columns(v: Array) -> Array:
            return xp.matrix_transpose(xp.reshape(v, (v.shape[0], k, v.shape[1] // max(k, 1))))

        self.present = self.present_dual = as_columns

    def fan_out(self, name: str, values: Any) -> Array:
        """A non-negative value for each problem. A vector of them makes one d a batch."""
        values = values if isinstance(values, float) else arrays.as_numeric(name, values)
        if self.layout == "single" and getattr(values, "ndim", 0) == 1:
            self.layout = self.call.layout = "columns"
            self.count = self.call.count = values.shape[0]
        return self.call.non_negative(name, values, self.count)

    # A on the backend

    def bind(self, should_form: Callable[[LinearMap], bool] | None = None) -> LinearMap | None:
        """Put a shared A on the backend, as a matrix if should_form(A). A stack goes there a chunk
        at a time."""
        if self.layout == "stack":
            return None
        A = self._bound(self._source)
        if should_form is not None and not A.explicit and should_form(A):
            # The matrix only saves time, so a device that is short of memory does without.
            with contextlib.suppress(MemoryError):
                A = formed(A)
        self._A = A
        return A

    def _bound(self, source: Any) -> LinearMap:
        A = self.call.matrix("A", source, complex_ok=self._complex_ok)
        if self._basis is not None:
            A = Product(A.counted(Tally()), Adjoint(self._basis)).counted(A.tally)
        return A

    def share_weights(self) -> None:
        """Put weights that all the signals share in A, once."""
        if self._A is not None and not self.has_own_weights:
            self._A = self._completed(self._A, self.roots(slice(0, 1)))
            self._weights_are_in_A = True

    def _completed(self, A: LinearMap, roots: Array | None) -> LinearMap:
        """With the weights of its rows, its real form, and a copy for each joined column."""
        backend = self.call.backend
        xp = backend.xp
        tally = A.tally
        if roots is None and not (self._splits or self.joins):
            return A
        A = A.counted(Tally())
        is_late = roots is not None and roots.shape[0] > 1 and (self.joins or A.explicit)

        def weigh(A: LinearMap, roots: Array) -> LinearMap:
            used = 0.0
            if A.shape[0]:
                [used] = backend.read(xp.sum(backend.as_real(roots > 0)) / roots.shape[0])
            return weighted(A, roots[0, :] if roots.shape[0] == 1 else roots, max(used, 1))

        # An operator takes its weights first, where they merge with its sampling.
        if roots is not None and not is_late:
            A = weigh(A, roots)
        if self._splits:
            A = parts.real_form(A, self._keeps_phase)
        if self.joins:
            A = Joint(A, self.joins)
        if is_late:
            roots = xp.concat([roots, roots], axis=1) if self._splits else roots
            A = weigh(A, xp.reshape(roots, (1, -1)) if self.joins else roots)
        return A.counted(tally)

    # A chunk's data

    def host_parts(self, span: slice) -> list[np.ndarray]:
        if self.layout == "single":
            return []
        own = [self._d, self._sample_weight, self._source if self.layout == "stack" else None]
        return [self.part(a, span) for a in own if isinstance(a, np.ndarray) and a.ndim > 1]

    def _columns(
        self, name: str, a: Any, span: slice, is_complex: bool = False, checks: bool = True
    ) -> Array:
        """d or its weights, with a row for each problem, or for each joined column."""
        if self.joins:
            span = slice(0, self.joins)
        return self.rows(name, a, span, is_complex, checks)

    def sample_weight(self, span: slice) -> Array | None:
        """(1 or k, p), for the rows of the caller's A."""
        call = self.call
        given = self._sample_weight
        if given is None:
            return None
        if self.has_own_weights:
            weights = self._columns("sample_weight", given, span)
            call.require(weights >= 0, "sample_weight must not be negative")
            return weights
        return call.non_negative("sample_weight", given, self._source.shape[-2])[None, :]

    def roots(self, span: slice) -> Array | None:
        weights = self.sample_weight(span)
        return None if weights is None else self.call.backend.xp.sqrt(weights)

    def samples(self, chunk: Chunk, weights: Array | None) -> Array:
        """The chunk's d, with zeros where it has no weight."""
        backend = self.call.backend
        xp = backend.xp
        is_complex = self._is_complex or self.call.is_complex
        d = self._columns("d", self._d, chunk.span, is_complex=is_complex, checks=weights is None)
        if weights is None:
            return d
        d = xp.where(weights > 0, d, xp.zeros_like(d))
        message = "d contains NaN or infinity where its sample_weight is not zero"
        self.call.require(xp.isfinite(d), message)
        return backend.contiguous(d)

    def matrix(self, chunk: Chunk) -> LinearMap:
        """The chunk's A, without weights."""
        A = self._A or self._bound(self._source[chunk.span, ...])
        return (A.member(0) if chunk.count == 1 else A).counted(chunk.monitor.tally)

    def data(self, chunk: Chunk) -> tuple[LinearMap, Array, Array | None]:
        """A chunk's A and d with the square roots of the weights in them, and those roots."""
        backend = self.call.backend
        xp = backend.xp
        A = self.matrix(chunk)
        roots = self.roots(chunk.span)
        if not self._weights_are_in_A:
            A = self._completed(A, roots)
        d = self.samples(chunk, roots)
        d = d if roots is None else d * roots
        d = parts.split(backend, d) if self._splits else d
        if self.joins:
            d = xp.broadcast_to(xp.reshape(d, (1, -1)), (chunk.count, self.p))
        return A, backend.contiguous(d), roots

    def callers_dual(self, y: Array, roots: Array | None) -> Array:
        """The dual vector of the rows that `data` gave, as one for the caller's rows."""
        backend = self.call.backend
        xp = backend.xp
        count = y.shape[0]
        y = xp.reshape(y, (count, self.joins or 1, -1))
        y = parts.joined(backend, y) if self._splits else y
        if roots is not None:
            y = y * (roots[None, ...] if self.joins else roots[:, None, :])
        return xp.reshape(y, (count, -1))

    def title(self, name: str) -> str:
        return f"{name}: {self.p} x {self.n}"

    @property
    def stack_bytes(self) -> int:
        """The memory that each problem's own matrices take."""
        if isinstance(self._source, OperatorStack) and not self._source.is_dense:
            has_gram = self._source.is_explicit and self.n <= STACKED_GRAM
            return 8 * self.n**2 * has_gram + entries(self._source) // self.count
        if self.layout != "stack":
            return 8 * min(self.n, FEW_COLUMNS) ** 2 * self.has_own_weights
        return 8 * self.n * (self.p + min(self.n, self.p))
