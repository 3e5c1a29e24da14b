"""The data of a call that fits A x to d."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from gpuls.backends import arrays
from gpuls.backends.placement import home_of
from gpuls.maps import parts
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.maps.groups import Joint
from gpuls.operators.base import adjoint_of, product
from gpuls.options import Options
from gpuls.pipeline.batch import Batch, Chunk
from gpuls.pipeline.call import Call, as_map_source, load_of
from gpuls.progress import Tally
from gpuls.typing import Array


class Fit(Batch):
    """A batch that fits A x to d: one A for the columns of d, or a stack of A for its rows."""

    _joins = 0

    def __init__(
        self,
        options: Options,
        A: Any,
        d: Any,
        others: Sequence[Any] = (),
        complex_ok: bool = False,
        in_step: bool = True,
        real: bool = False,
        transform: Any = None,
    ) -> None:
        """`in_step` says whether the methods take a whole batch at once, and `real` that x is real
        whatever the data."""
        self._source, self._d = as_map_source("A", A), arrays.as_numeric("d", d)
        shape, d_shape = tuple(self._source.shape), tuple(self._d.shape)
        if len(shape) not in (2, 3):
            raise ValueError(f"A must have two dimensions, or three for a stack, not shape {shape}")
        self.p, self.complex_ok = shape[-2], complex_ok
        if len(shape) == 3 and d_shape != shape[:2]:
            raise ValueError(
                f"d must have shape {shape[:2]} for a stack A of shape {shape}, not {d_shape}"
            )
        if len(shape) == 2 and (len(d_shape) not in (1, 2) or d_shape[0] != self.p):
            raise ValueError(
                f"d must have shape ({self.p},) or ({self.p}, k) to match A, not {d_shape}"
            )
        if arrays.is_complex(self._d) and not complex_ok:
            raise ValueError("d must be real: this call takes no complex data")
        layout = "stack" if len(shape) == 3 else "columns" if len(d_shape) == 2 else "single"
        count = {"stack": shape[0], "columns": d_shape[-1], "single": 1}[layout]
        rows = [
            as_map_source(k, M) for k in ("A_eq", "A_ub") if (M := getattr(options, k)) is not None
        ]
        has_rows = options.A_ub is not None or any(math.prod(M.shape) > shape[-1] for M in rows)
        at_once = in_step and not has_rows and options.method != "ipm"
        load = load_of(
            [self._source, *rows], (count if layout == "columns" else 1) if at_once else None
        )
        # A stack goes to the device a chunk at a time.
        load = load._replace(size=load.size / max(count, 1)) if layout == "stack" else load
        super().__init__(
            Call(
                options,
                [*[transform] * (transform is not None), self._source, self._d],
                load,
                others,
            ),
            shape[-1],
            count,
            layout,
        )
        self._A: LinearMap | None = None
        self._is_complex = arrays.is_complex(self._source) or arrays.is_complex(self._d)
        self._wrappers: list[Callable[[LinearMap], LinearMap]] = []
        self._splits = real and self._is_complex
        if self._splits:
            self._wrappers.append(partial(parts.real_form, keeps_phase=False))
            self.p *= 2
        if real:
            self.call.is_complex = self.takes_complex = False

    def split_complex(self) -> None:
        """Solve for the real and the imaginary parts of x."""
        backend, self.call.is_complex, self._splits = self.call.backend, False, True
        self._wrappers.append(partial(parts.real_form, keeps_phase=True))
        self.present, self.absorb = partial(parts.joined, backend), partial(parts.split, backend)
        self.p, self.n = 2 * self.p, 2 * self.n

    def change_basis(self, W: LinearMap) -> None:
        """Solve for W x, where W is unitary."""
        self._wrappers.append(lambda A: product(A, adjoint_of(W)))
        present, absorb = self.present, self.absorb
        self.present, self.absorb = lambda c: present(W.adjoint(c)), lambda x: W.forward(absorb(x))

    def join_columns(self) -> int:
        """Make the columns of d one problem, and return how many they are."""
        if self.layout == "stack":
            raise ValueError('groups="rows" needs one A for all the columns of d, not a stack')
        if self.layout == "single":
            return 1
        xp, k, x0 = self.call.backend.xp, self.count, self.call.options.x0
        if x0 is not None:
            if tuple((x0 := arrays.as_numeric("x0", x0)).shape) != (self.n, k):
                raise ValueError(f"x0 must have shape {self.n, k}, not {tuple(x0.shape)}")
            self.call.options = replace(self.call.options, x0=home_of(x0).xp.reshape(x0.T, (-1,)))
        self._joins, self.layout, self.count, self.p = k, "single", 1, k * self.p
        self.n = self.given_n = k * self.n
        self.call.layout, self.call.count = "single", 1
        self._wrappers.append(lambda A: Joint(A, k))
        self.present = lambda x: xp.matrix_transpose(xp.reshape(x, (x.shape[0], k, -1)))
        self.present_dual = self.present
        return k

    def _matrix(self, source: Any) -> LinearMap:
        A = self.call.matrix("A", source, complex_ok=self.complex_ok)
        for wrap in self._wrappers:
            A = wrap(A.counted(Tally())).counted(A.tally)
        return A

    def bind(self) -> LinearMap | None:
        """Put a shared A on the backend. A stack goes there a chunk at a time."""
        if self.layout != "stack":
            self._A = self._matrix(self._source)
        return self._A

    def fan_out(self, name: str, values: Any) -> Array:
        """A non-negative value for each problem. A vector of them makes one d a batch."""
        values = values if isinstance(values, float) else arrays.as_numeric(name, values)
        if self.layout == "single" and getattr(values, "ndim", 0) == 1:
            self.layout, self.count = "columns", values.shape[0]
        return self.call.non_negative(name, values, self.count)

    def data(self, chunk: Chunk) -> tuple[LinearMap, Array]:
        """A chunk's A and d."""
        backend, A = self.call.backend, self._A or self._matrix(self._source[chunk.span, ...])
        A = alone(A, 0) if chunk.count == 1 else A
        is_complex = self._is_complex or self.call.is_complex
        if self._joins:
            d = self.call.array("d", self._d, complex_ok=is_complex).T
            d = backend.as_complex(d) if is_complex else d
        else:
            d = self.rows("d", self._d, chunk, is_complex)
        d = parts.split(backend, d) if self._splits else d
        if self._joins:
            d = backend.xp.broadcast_to(backend.xp.reshape(d, (1, -1)), (chunk.count, self.p))
        return A.counted(chunk.monitor.tally), backend.contiguous(d)

    def title(self, name: str) -> str:
        return f"{name}: {self.p} x {self.n}"

    @property
    def stack_bytes(self) -> int:
        """The memory that each problem's own matrices take."""
        return 8 * self.n * (2 * self.p + self.n) if self.layout == "stack" else 0
