"""The check loss of l1 and quantile fits:  sum(max(low r, high r)),  low <= 0 <= high."""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.verdict import beyond
from gpuls.typing import Array


class RowSums(NamedTuple):
    """What some rows add to a proof."""

    objective: Array
    gap: Array
    scale: Array
    """The part of the objective that a nearby x could change. The gap is relative to this."""
    rounding: Array
    """The gap that rounding has excused."""
    size: Array
    """The size of the data behind the objective, which limits that excuse."""


class CheckLoss(NamedTuple):
    low: Array
    high: Array

    def slope(self, backend: Backend, r: Array) -> Array:
        return backend.xp.where(r > 0, self.high, self.low)

    def sums(
        self, backend: Backend, r: Array, u: Array, d: Array, terms: Array, eps: float
    ) -> RowSums:
        """For r = d - A x with terms |A||x|, and a dual u between low and high.

        Row by row, u must be the loss's slope unless r is zero. A residual enters the scale only
        up to its terms, so an outlier lends no slack however far out it lies.
        """
        xp, dot, slope = backend.xp, backend.dot, self.slope(backend, r)
        blur, reach = ROUNDING * eps * terms, xp.minimum(xp.abs(r), terms)
        doubt = xp.where(xp.abs(r) <= blur, self.high - self.low, xp.abs(slope - u))
        scale = dot(xp.abs(slope), reach)
        return RowSums(
            objective=dot(slope, r),
            gap=dot(xp.abs(slope - u), beyond(backend, r, blur)),
            scale=scale,
            rounding=dot(doubt, blur) / ROUNDING,
            size=scale + dot(self.high - self.low, xp.minimum(xp.abs(d), terms)),
        )
