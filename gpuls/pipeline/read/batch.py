"""Batches: the caller's layouts, and chunks of problems as rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.methods.ledger import Ledger
from gpuls.pipeline.read.call import Call
from gpuls.progress import Monitor
from gpuls.typing import Array, Product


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
        self.call = call
        self.n = n
        self.count = call.count = count
        self.layout = call.layout = layout
        self.present: Product = lambda x: x
        """From the solver's variables to the caller's, for a row of each problem."""
        self.present_dual: Product = lambda u: u
        self.absorb: Product = lambda x: x
        """From the caller's variables to the solver's."""
        self.given_n = n
        self.takes_complex = call.is_complex

    def export(self, rows: Array) -> Array:
        """A point for each problem, in the caller's layout, precision, type and place."""
        return self.laid_out(self.given(rows, "x"))

    def given(self, rows: Array, name: str) -> Array:
        """One of a Result's vectors, with a row for each problem, in the caller's terms."""
        backend = self.call.backend
        xp = backend.xp
        if name == "lams":
            return self.call.home.give(backend, rows[:, 0])
        rows = self.present(rows) if name in ("x", "z", "ray") else self.present_dual(rows)
        rows = xp.astype(rows, backend.single(rows), copy=False) if self.call.single else rows
        return self.call.home.give(backend, rows)

    def laid_out(self, rows: Array) -> Array:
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
        return lambda chunk: self.absorb(self.rows("x0", x0, chunk.span, self.takes_complex))

    def host_parts(self, span: slice) -> list[np.ndarray]:
        """The NumPy data that only these problems need, which a GPU may fetch ahead."""
        return []

    def part(self, a: Array, span: slice) -> Array:
        """The entries of some problems, in the caller's layout."""
        return a[span, ...] if self.layout == "stack" else a[:, span]

    def rows(
        self, name: str, a: Any, span: slice, is_complex: bool = False, checks: bool = True
    ) -> Array:
        """Some problems' part of an array in the caller's layout. A vector serves them all."""
        backend = self.call.backend
        count = span.stop - span.start
        if a.ndim == 2:
            a = self.part(a, span)
        if checks:
            part = self.call.array(name, a, complex_ok=is_complex)
        else:
            part = backend.widen(arrays.to_backend(backend, a))
        if a.ndim == 1:
            part = (
                part[None, :] if count == 1 else backend.xp.broadcast_to(part, (count, a.shape[0]))
            )
        elif self.layout != "stack":
            part = part.T
        return backend.contiguous(backend.as_complex(part) if is_complex else part)
