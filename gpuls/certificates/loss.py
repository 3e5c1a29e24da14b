"""The check loss of l1 and quantile fits:  sum(max(low r, high r)),  low <= 0 <= high."""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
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
        return _check_sums(backend, self, r, u, d, terms, eps)


@fused
def total_loss(xp: Vocabulary, loss: CheckLoss, r: Array) -> Array:
    return xp.sum(xp.where(r > 0, loss.high, loss.low) * r)


@fused
def _check_sums(
    xp: Vocabulary, loss: CheckLoss, r: Array, u: Array, d: Array, terms: Array, eps: float
) -> RowSums:
    slope = xp.where(r > 0, loss.high, loss.low)
    width = loss.high - loss.low
    miss = xp.abs(slope - u)
    blur = ROUNDING * eps * terms
    doubt = xp.where(xp.abs(r) <= blur, width, miss)
    scale = xp.dot(xp.abs(slope), xp.minimum(xp.abs(r), terms))
    return RowSums(
        objective=xp.dot(slope, r),
        gap=xp.dot(miss, beyond(xp, r, blur)),
        scale=scale,
        rounding=xp.dot(doubt, blur) / ROUNDING,
        size=scale + xp.dot(width, xp.minimum(xp.abs(d), terms)),
    )
