"""Batches: the caller's layouts, chunks of problems as rows, and the Result that joins them."""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.errors import ConvergenceWarning
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.methods.ledger import Ledger
from gpuls.options import Options
from gpuls.pipeline.call import Call, as_map_source, entries
from gpuls.problems.report import Report
from gpuls.progress import Monitor
from gpuls.result import ADVICE, Result, Status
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
        self.empty_vectors = {"y_eq": 0, "y_ub": 0, "z": n}

    def export(self, rows: Array) -> Array:
        """A row for each problem, in the caller's layout, precision, type and place."""
        backend, xp = self.call.backend, self.call.backend.xp
        rows = xp.astype(rows, backend.single(rows), copy=False) if self.call.single else rows
        a = rows[0, :] if self.layout == "single" else rows.T if self.layout == "columns" else rows
        return self.call.home.give(backend, a)

    def start(self, x0: Any) -> Callable[[Chunk], Array | None]:
        """Checks x0, and returns the function that gives a chunk's starting points."""
        if x0 is None:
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
            part = backend.xp.broadcast_to(part, (chunk.count, a.shape[0]))
        part = part.T if a.ndim == 2 and self.layout != "stack" else part
        return backend.contiguous(backend.as_complex(part) if call.is_complex else part)

    def solve(
        self,
        title: str,
        solve_chunk: Callable[[Chunk], Report],
        bytes_each: int = 0,
        threads: bool = False,
    ) -> Result:
        """Solve every chunk, and gather the answers."""
        call, backend, display = self.call, self.call.backend, self.call.display
        display.say(f"gpuls {title}, {self.count} problem(s), on {backend.name}, tol {call.tol:g}")

        def run(span: slice) -> tuple[dict[str, Array], np.ndarray, np.ndarray]:
            monitor = Monitor(
                display, lambda x: self.export(backend.copy(backend.xp.reshape(x, (-1, self.n))))
            )
            chunk = Chunk(span, monitor, Ledger(backend, monitor, span.stop - span.start))
            display.in_chunks |= chunk.count < self.count
            return self._collect(solve_chunk(chunk), chunk)

        # A callback and a log see the chunks in order, on the caller's thread.
        threads = threads and call.options.callback is None and not call.options.verbose
        parts, done = [], 0
        for part in backend.map_chunks(run, self.count, bytes_each, threads):
            parts.append(part)
            done += part[2].size
            display.advance(done / self.count) if display.in_chunks else None
        return self._result(parts or [self._nothing()])

    def _nothing(self) -> tuple[dict[str, Array], np.ndarray, np.ndarray]:
        x = self.export(self.call.backend.zeros((0, self.n)))
        return {"x": x}, np.zeros((8, 0)), np.zeros(0, object)

    def _collect(
        self, report: Report, chunk: Chunk
    ) -> tuple[dict[str, Array], np.ndarray, np.ndarray]:
        call, backend, r = self.call, self.call.backend, report
        chunk.ledger.charge(backend.arange(chunk.count))
        columns = backend.xp.stack(
            [r.objective, r.gap, r.primal_residual, r.dual_residual, r.error]
        )
        figures = backend.download(backend.xp.concat([columns, chunk.ledger.work.T])).astype(float)
        objective, error, iterations = figures[0], figures[4], figures[5]
        status = np.empty(chunk.count, object)
        status.fill(call.display.halted or Status.INACCURATE)
        if call.options.max_iter is not None and call.display.halted is None:
            status[iterations >= call.options.max_iter] = [Status.MAX_ITER]
        status[error <= call.tol] = [Status.OPTIMAL]
        status[~np.isfinite(objective)] = [Status.NUMERICAL_ERROR]
        for i, verdict in enumerate(r.verdicts or ()):
            status[i] = verdict or status[i]
        return (
            {name: self.export(a) for name, a in {"x": r.x, **r.vectors}.items()},
            figures,
            status,
        )

    def _result(self, parts: list[tuple[dict[str, Array], np.ndarray, np.ndarray]]) -> Result:
        call, home, is_single = self.call, self.call.home, self.layout == "single"

        def zeros(size: int, count: int) -> Array:
            shape = (
                (size,) if is_single else (count, size) if self.layout == "stack" else (size, count)
            )
            return home.zeros(shape, parts[0][0]["x"])

        def joined(name: str) -> Array:
            pieces = [part[0].get(name) for part in parts]
            if all(piece is None for piece in pieces):
                return zeros(self.empty_vectors[name], self.count)
            pieces = [
                zeros(self.n, part[2].size) if a is None else a
                for a, part in zip(pieces, parts, strict=True)
            ]
            return (
                pieces[0]
                if len(pieces) == 1
                else home.xp.concat(pieces, axis=int(self.layout == "columns"))
            )

        names = {*self.empty_vectors, *(name for part in parts for name in part[0])}
        figures = np.concatenate([part[1] for part in parts], axis=1)
        status = np.concatenate([part[2] for part in parts])
        figures[6] += call.setup.products / max(self.count, 1)
        fields = dict(
            zip(("objective", "gap", "primal_residual", "dual_residual"), figures, strict=False)
        )
        fields |= zip(
            ("iterations", "products", "factorizations"),
            figures[5:].round().astype(int),
            strict=True,
        )
        result = Result(
            **{name: joined(name) for name in names},
            **{name: values.item() if is_single else values for name, values in fields.items()},
            status=status[0] if is_single else status,
            message=" ".join([summarize(status), *dict.fromkeys(call.notes)]),
            method="+".join(call.display.methods) or "none",
            device=call.backend.name,
            seconds=call.display.seconds,
        )
        call.display.say(f"{result!r}\n{result.message}")
        if not result.success:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=_caller_depth())
        return result


def _caller_depth() -> int:
    """The stack level of the first frame outside this package."""
    frame: Any = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpuls."):
        frame, depth = frame.f_back, depth + 1
    return depth


def summarize(status: np.ndarray) -> str:
    failures = Counter(status[status != Status.OPTIMAL.value])
    if not failures:
        return ADVICE[Status.OPTIMAL]
    lead = "" if status.size == 1 else "{count} of {total} problems are "
    return " ".join(
        lead.format(count=count, total=status.size) + f"{kind}: {ADVICE[kind]}"
        for kind, count in failures.most_common()
    )


class Fit(Batch):
    """A batch that fits A x to d: one A for the columns of d, or a stack of A for its rows."""

    def __init__(
        self, options: Options, A: Any, d: Any, others: list[Any], complex_ok: bool = False
    ) -> None:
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
        work = entries(self._source) * (count if layout == "columns" else 1)
        super().__init__(
            Call(options, [self._source, self._d], others, work), shape[-1], count, layout
        )
        self._A: LinearMap | None = None

    def bind(self) -> LinearMap | None:
        """Put a shared A on the backend. A stack goes there a chunk at a time."""
        if self.layout != "stack":
            self._A = self.call.matrix("A", self._source, complex_ok=self.complex_ok)
            self._A.column_squares()
        return self._A

    def fan_out(self, name: str, values: Any) -> Array:
        """A parameter with a value for each problem. A vector of them makes one d a batch."""
        values = arrays.as_numeric(name, values)
        if self.layout == "single" and values.ndim == 1:
            self.layout, self.count = "columns", values.shape[0]
        return self.call.vector(name, values, self.count)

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
