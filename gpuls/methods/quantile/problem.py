"""The weighted check loss of r = d - A x, and its certificate:

    minimize  sum(max(low r, high r)),   low <= 0 <= high.

Its dual is  maximize d'u  subject to  A'u = 0,  low <= u <= high.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.typing import Array


class Fitted(NamedTuple):
    x: Array
    u: Array
    objective: float
    gap: float
    dual_residual: float

    @property
    def error(self) -> float:
        return (
            max(self.gap, self.dual_residual)
            if self.gap >= 0 and self.dual_residual >= 0
            else float("inf")
        )


@dataclass(frozen=True)
class Quantile:
    A: LinearMap
    d: Array
    low: Array
    high: Array
    origin: Array = 0.0
    """The fit that was taken out of d, if x is only a correction to it."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def take_rows(self, rows: Array) -> Quantile:
        d, low, high = (self.backend.xp.take(v, rows) for v in (self.d, self.low, self.high))
        return replace(self, A=self.A.take_rows(rows), d=d, low=low, high=high)

    def slope(self, r: Array) -> Array:
        return self.backend.xp.where(r > 0, self.high, self.low)

    def loss(self, r: Array) -> Array:
        return self.backend.dot(self.slope(r), r)

    def grade(
        self, x: Array, u: Array, pull: Array = 0.0, slack: Array = 0.0, eps: float = 0.0
    ) -> Fitted:
        """The gap from x and u. Constraints add their `pull` to A'u and `slack` to the gap."""
        backend, xp = self.backend, self.backend.xp
        u, r = backend.clip(u, self.low, self.high), self.d - self.A.forward(x)
        objective = self.loss(r)
        norms = xp.sqrt(self.A.column_squares())
        reach = backend.norm(self.high - self.low)
        lean = self.A.adjoint(u) - pull
        gap = backend.dot(self.slope(r) - u, r) + xp.abs(backend.dot(lean, x + self.origin)) + slack
        # The residuals are known only to this much, so a smaller gap means nothing.
        rounding = (
            2
            * max(eps, backend.eps)
            * (
                backend.dot(self.high - self.low, xp.abs(self.d))
                + reach * xp.sum(norms * xp.abs(x + self.origin))
            )
        )
        gap = backend.ratio(xp.maximum(gap - rounding, 0.0), objective + rounding)
        # Constraints can pull on a zero column, which has no scale of its own.
        norms = xp.where(norms > 0, norms, backend.largest(norms))
        dual = backend.largest(
            backend.ratio(xp.abs(lean), norms * reach + xp.abs(pull + xp.zeros_like(x)))
        )
        return Fitted(x, u, *backend.read(objective, gap, dual))
