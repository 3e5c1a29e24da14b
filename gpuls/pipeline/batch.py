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
from gpuls.pipeline.gathering import Gathering
from gpuls.pipeline.report import COUNTS, FIGURES, Sheet, publish, sheet_of
from gpuls.pipeline.rows import as_rows
from gpuls.progress import Monitor, watching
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

    def export(self, rows: Array) -> Array:
        """A point for each problem, in the caller's layout, precision, type and place."""
        return self._laid_out(self._given(rows, "x"))

    def _given(self, rows: Array, name: str) -> Array:
        backend, xp = self.call.backend, self.call.backend.xp
        if name not in ("y_eq", "y_ub"):
            rows = self.present_dual(rows) if name == "dual" else self.present(rows)
        rows = xp.astype(rows, backend.single(rows), copy=False) if self.call.single else rows
        return self.call.home.give(backend, rows)

    def _laid_out(self, rows: Array) -> Array:
        if self.layout == "single":
            return rows[0, ...]
        return self.call.home.xp.moveaxis(rows, 0, -1) if self.layout == "columns" else rows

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

        def run(span: slice) -> tuple[slice, dict[str, Array], Sheet]:
            monitor = Monitor(
                display, lambda x: self.export(backend.copy(backend.xp.reshape(x, (-1, self.n))))
            )
            chunk = Chunk(span, monitor, Ledger(backend, monitor, span.stop - span.start))
            display.in_chunks |= chunk.count < self.count
            token = watching.set(monitor)
            try:
                verdict = solve_chunk(chunk)
            finally:
                watching.reset(token)
            point = as_rows(verdict.point)
            vectors = {k: a for k, a in zip(point._fields, point, strict=True) if a is not None}
            if (y := vectors.pop("y", None)) is not None and constraints is not None:
                vectors |= constraints.multipliers(y)
            vectors = {name: self._given(a, name) for name, a in vectors.items()}
            return span, vectors, sheet_of(call, verdict, chunk.ledger)

        # A callback and a log see the chunks in order, on the caller's thread.
        threads = threads and call.options.callback is None and not call.options.verbose
        sheets, gathering = [], Gathering(call.home, self.count)
        for span, vectors, sheet in backend.map_chunks(run, self.count, bytes_each, threads):
            sheets.append(sheet)
            gathering.add(span, vectors)
            if display.in_chunks:
                display.advance(span.stop / self.count)
        if not sheets:
            gathering.add(slice(0, 0), {"x": self._given(backend.zeros((0, self.n)), "x")})
            sheets = [Sheet(np.zeros((len(FIGURES), 0)), np.zeros((len(COUNTS), 0)), np.arange(0))]
        vectors = self._completed(gathering.vectors(), constraints)
        return publish(call, sheets, vectors, self.layout == "single")

    def _completed(
        self, vectors: dict[str, Array], constraints: Constraints | None
    ) -> dict[str, Array]:
        """In the caller's layout, with zeros for the multipliers that no problem has."""
        x = vectors["x"]
        equalities, others = (
            (constraints.A_eq.shape[0], constraints.given) if constraints else (0, 0)
        )
        shapes = {"y_eq": (self.count, equalities), "y_ub": (self.count, others), "z": x.shape}
        for name, shape in shapes.items():
            if name not in vectors:
                vectors[name] = self.call.home.zeros(shape, x)
        return {name: self._laid_out(a) for name, a in vectors.items()}
