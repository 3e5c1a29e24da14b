"""Batches: the caller's layouts, and chunks of problems as rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.methods.ledger import Ledger
from gpuls.options import Options
from gpuls.pipeline.call import Call, as_map_source, load_of
from gpuls.pipeline.constraints import Constraints
from gpuls.pipeline.report import COUNTS, FIGURES, Sheet, figures_and_status, publish
from gpuls.pipeline.rows import as_rows
from gpuls.progress import Monitor
from gpuls.result import Result
from gpuls.typing import Array


@dataclass
class Chunk:
    """Some problems of a batch, with accounts of their own."""

    span: slice
    monitor: Monitor
    ledger: Ledger

    @property
    def count(self) -> int:
        return self.span.stop - self.span.start


class Batch:
    """`count` problems with n variables each. `layout` is "single", "columns" or "stack"."""

    def __init__(self, call: Call, n: int, count: int = 1, layout: str = "single") -> None:
        self.call, self.n, self.count, self.layout = call, n, count, layout

    def export(self, rows: Array) -> Array:
        """A row for each problem, in the caller's layout, precision, type and place."""
        backend, xp = self.call.backend, self.call.backend.xp
        rows = xp.astype(rows, backend.single(rows), copy=False) if self.call.single else rows
        a = rows[0, :] if self.layout == "single" else rows.T if self.layout == "columns" else rows
        return self.call.home.give(backend, a)

    def start(self) -> Callable[[Chunk], Array | None]:
        """Checks x0, and returns the function that gives a chunk's starting points."""
        if (x0 := self.call.options.x0) is None:
            return lambda chunk: None
        x0 = arrays.as_numeric("x0", x0)
        whole = {
            "single": (self.n,),
            "columns": (self.n, self.count),
            "stack": (self.count, self.n),
        }
        if tuple(x0.shape) not in {(self.n,), whole[self.layout]}:
            raise ValueError(f"x0 must have shape {whole[self.layout]}, not {tuple(x0.shape)}")
        return lambda chunk: self.rows("x0", x0, chunk)

    def rows(self, name: str, a: Any, chunk: Chunk) -> Array:
        """A chunk's part of an array in the caller's layout, checked. A vector serves them all."""
        call, backend = self.call, self.call.backend
        if a.ndim == 2:
            a = a[chunk.span, :] if self.layout == "stack" else a[:, chunk.span]
        part = call.array(name, a, complex_ok=call.is_complex)
        if a.ndim == 1:
            part = part[None, :]
            if chunk.count != 1:
                part = backend.xp.broadcast_to(part, (chunk.count, a.shape[0]))
        part = part.T if a.ndim == 2 and self.layout != "stack" else part
        return backend.contiguous(backend.as_complex(part) if call.is_complex else part)

    def solve(
        self,
        title: str,
        solve_chunk: Callable[[Chunk], Verdict],
        constraints: Constraints | None = None,
        bytes_each: int = 0,
        threads: bool = False,
    ) -> Result:
        """Solve every chunk, and gather the answers."""
        call, backend, display = self.call, self.call.backend, self.call.display
        display.say(f"gpuls {title}, {self.count} problem(s), on {backend.name}, tol {call.tol:g}")

        def run(span: slice) -> Sheet:
            monitor = Monitor(
                display, lambda x: self.export(backend.copy(backend.xp.reshape(x, (-1, self.n))))
            )
            chunk = Chunk(span, monitor, Ledger(backend, monitor, span.stop - span.start))
            display.in_chunks |= chunk.count < self.count
            verdict = solve_chunk(chunk)
            verdict = verdict._replace(point=as_rows(verdict.point))
            vectors = {k: a for k, a in verdict.point._asdict().items() if a is not None}
            if (y := vectors.pop("y", None)) is not None and constraints is not None:
                vectors |= constraints.multipliers(y)
            vectors = {name: self.export(a) for name, a in vectors.items()}
            return Sheet(vectors, *figures_and_status(call, verdict, chunk.ledger))

        # A callback and a log see the chunks in order, on the caller's thread.
        threads = threads and call.options.callback is None and not call.options.verbose
        sheets, done = [], 0
        for sheet in backend.map_chunks(run, self.count, bytes_each, threads):
            sheets.append(sheet)
            done += sheet.status.size
            if display.in_chunks:
                display.advance(done / self.count)
        sheets = sheets or [self._blank()]
        sizes = {"y_eq": 0, "y_ub": 0, "z": self.n}
        if constraints is not None:
            sizes |= {"y_eq": constraints.A_eq.shape[0], "y_ub": constraints.given}
        sizes |= {name: self.n for sheet in sheets for name in sheet.vectors if name not in sizes}
        vectors = {name: self._joined(sheets, name, size) for name, size in sizes.items()}
        return publish(call, sheets, vectors, self.layout == "single")

    def _blank(self) -> Sheet:
        x = self.export(self.call.backend.zeros((0, self.n)))
        return Sheet({"x": x}, dict.fromkeys(FIGURES + COUNTS, np.zeros(0)), np.zeros(0, object))

    def _joined(self, sheets: list[Sheet], name: str, size: int) -> Array:
        """One vector of every problem. It is zero where a chunk has none."""

        def zeros(count: int) -> Array:
            shape = {"single": (size,), "stack": (count, size), "columns": (size, count)}
            return self.call.home.zeros(shape[self.layout], sheets[0].vectors["x"])

        if not any(name in sheet.vectors for sheet in sheets):
            return zeros(self.count)
        pieces = [s.vectors[name] if name in s.vectors else zeros(s.status.size) for s in sheets]
        axis = int(self.layout == "columns")
        return pieces[0] if len(pieces) == 1 else self.call.home.concat(pieces, axis)


class Fit(Batch):
    """A batch that fits A x to d: one A for the columns of d, or a stack of A for its rows."""

    def __init__(
        self,
        options: Options,
        A: Any,
        d: Any,
        others: Sequence[Any] = (),
        complex_ok: bool = False,
        in_step: bool = True,
    ) -> None:
        """`in_step` says whether the methods take a whole batch at once."""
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
            raise ValueError("d must be real: only solve_l1 and solve_bp take complex data")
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
            Call(options, [self._source, self._d], load, others), shape[-1], count, layout
        )
        self._A: LinearMap | None = None

    def bind(self) -> LinearMap | None:
        """Put a shared A on the backend. A stack goes there a chunk at a time."""
        if self.layout != "stack":
            self._A = self.call.matrix("A", self._source, complex_ok=self.complex_ok)
            self._A.column_squares()
        return self._A

    def fan_out(self, name: str, values: Any) -> Array:
        """A non-negative value for each problem. A vector of them makes one d a batch."""
        values = values if isinstance(values, float) else arrays.as_numeric(name, values)
        if self.layout == "single" and getattr(values, "ndim", 0) == 1:
            self.layout, self.count = "columns", values.shape[0]
        return self.call.non_negative(name, values, self.count)

    def data(self, chunk: Chunk) -> tuple[LinearMap, Array]:
        """A chunk's A and d."""
        A = self._A or self.call.matrix(
            "A", self._source[chunk.span, ...], complex_ok=self.complex_ok
        )
        A = alone(A, 0) if chunk.count == 1 else A
        return A.counted(chunk.monitor.tally), self.rows("d", self._d, chunk)

    def title(self, name: str) -> str:
        return f"{name}: {self.p} x {self.n}"

    @property
    def stack_bytes(self) -> int:
        """The memory that each problem's own matrices take."""
        return 8 * self.n * (2 * self.p + self.n) if self.layout == "stack" else 0
