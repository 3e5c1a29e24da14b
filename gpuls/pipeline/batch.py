"""Batches: the caller's layouts, and chunks of problems as rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.certificates.verdict import Verdict
from gpuls.methods.ledger import Ledger
from gpuls.pipeline.call import Call
from gpuls.pipeline.constraints import Constraints
from gpuls.pipeline.report import COUNTS, FIGURES, Sheet, figures_and_status, publish
from gpuls.pipeline.rows import as_rows
from gpuls.progress import Monitor
from gpuls.result import Result
from gpuls.typing import Array, Product

ALONE = 1 << 60  # bytes for each problem, which make every chunk one problem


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
        call.layout, call.count = layout, count
        self.present: Product = lambda x: x
        """From the solver's variables to the caller's, for a row of each problem."""
        self.present_dual: Product = lambda u: u
        self.absorb: Product = lambda x: x
        """From the caller's variables to the solver's."""
        self.given_n, self.takes_complex = n, call.is_complex

    def export(self, rows: Array, name: str = "x") -> Array:
        """A row for each problem, in the caller's layout, precision, type and place."""
        backend, xp = self.call.backend, self.call.backend.xp
        if name not in ("y_eq", "y_ub", "y"):
            rows = self.present_dual(rows) if name == "dual" else self.present(rows)
        rows = xp.astype(rows, backend.single(rows), copy=False) if self.call.single else rows
        if self.layout == "single":
            return self.call.home.give(backend, rows[0, ...])
        a = xp.moveaxis(rows, 0, -1) if self.layout == "columns" else rows
        return self.call.home.give(backend, a)

    def start(self) -> Callable[[Chunk], Array | None]:
        """Checks x0, and returns the function that gives a chunk's starting points."""
        if (x0 := self.call.options.x0) is None:
            return lambda chunk: None
        x0 = arrays.as_numeric("x0", x0)
        n = self.given_n
        whole = {"single": (n,), "columns": (n, self.count), "stack": (self.count, n)}
        if tuple(x0.shape) not in {(n,), whole[self.layout]}:
            raise ValueError(f"x0 must have shape {whole[self.layout]}, not {tuple(x0.shape)}")
        return lambda chunk: self.absorb(self.rows("x0", x0, chunk, self.takes_complex))

    def rows(self, name: str, a: Any, chunk: Chunk, is_complex: bool = False) -> Array:
        """A chunk's part of an array in the caller's layout, checked. A vector serves them all."""
        call, backend = self.call, self.call.backend
        if a.ndim == 2:
            a = a[chunk.span, :] if self.layout == "stack" else a[:, chunk.span]
        part = call.array(name, a, complex_ok=is_complex)
        if a.ndim == 1:
            part = part[None, :]
            if chunk.count != 1:
                part = backend.xp.broadcast_to(part, (chunk.count, a.shape[0]))
        part = part.T if a.ndim == 2 and self.layout != "stack" else part
        return backend.contiguous(backend.as_complex(part) if is_complex else part)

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
            vectors = {name: self.export(a, name) for name, a in vectors.items()}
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
            like = next((s.vectors[name] for s in sheets if name in s.vectors), None)
            if like is not None or name == "z":  # z is as x, which may have a shape of its own
                own = (sheets[0].vectors["x"] if like is None else like).shape
                shape = {"single": own, "stack": (count, *own[1:]), "columns": (*own[:-1], count)}
            return self.call.home.zeros(shape[self.layout], sheets[0].vectors["x"])

        if not any(name in sheet.vectors for sheet in sheets):
            return zeros(self.count)
        pieces = [s.vectors[name] if name in s.vectors else zeros(s.status.size) for s in sheets]
        axis = int(self.layout == "columns")
        return pieces[0] if len(pieces) == 1 else self.call.home.concat(pieces, axis)
