"""The answers to a chunk of problems, before they leave the backend."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from gpuls.backends.generic import Backend
from gpuls.result import Status
from gpuls.typing import Array

FIGURES = ("objective", "gap", "primal_residual", "dual_residual", "error")


@dataclass
class Report:
    """A chunk's answers, on the backend with a row for each problem."""

    x: Array
    objective: Array
    gap: Array
    primal_residual: Array
    dual_residual: Array
    error: Array
    """A problem is optimal if this is at most tol."""
    vectors: dict[str, Array] = field(default_factory=dict)
    """The Result's other vectors, by name. Missing multipliers are zero."""
    verdicts: list[Status | None] | None = None

    @staticmethod
    def _combine(
        backend: Backend, parts: list[Report], combine: Callable[[list[Array]], Array]
    ) -> Report:
        widths = {name: a for part in parts for name, a in part.vectors.items()}
        vectors = {
            name: combine(
                [
                    part.vectors.get(name, backend.zeros((part.x.shape[0], a.shape[1]), a.dtype))
                    for part in parts
                ]
            )
            for name, a in widths.items()
        }
        return Report(
            **{name: combine([getattr(part, name) for part in parts]) for name in ("x", *FIGURES)},
            vectors=vectors,
        )

    def take(self, backend: Backend, rows: Array) -> Report:
        """These rows, of a report without verdicts."""
        return self._combine(backend, [self], lambda parts: backend.xp.take(parts[0], rows, axis=0))

    @staticmethod
    def join(
        backend: Backend, parts: list[Report], into: Report | None = None, rows: Array = None
    ) -> Report:
        """The reports one after another, or in place of `rows` of another."""
        whole = Report._combine(backend, parts, backend.xp.concat)
        whole.verdicts = [
            verdict for part in parts for verdict in part.verdicts or [None] * part.x.shape[0]
        ]
        if into is None:
            return whole
        merged = Report._combine(
            backend, [into, whole], lambda pair: backend.put(pair[0], rows, pair[1])
        )
        if any(whole.verdicts):
            merged.verdicts = [None] * into.x.shape[0]
            for i, verdict in zip(backend.download(rows), whole.verdicts, strict=True):
                merged.verdicts[i] = verdict
        return merged
