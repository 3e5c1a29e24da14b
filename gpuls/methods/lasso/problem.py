"""The lasso and its certificate:

minimize  |A x - d|^2 / 2 + lam sum(weights |x|) + l2 |x|^2 / 2  over  lb <= x <= ub.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.backends.state import Grade, Penalty
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.typing import Array


class Point(NamedTuple):
    """x with g = A'(d - A x) and rr = |d - A x|^2."""

    x: Array
    g: Array
    rr: Array


@dataclass(frozen=True)
class Lasso:
    """A batch of problems, a row of d each."""

    A: LinearMap
    d: Array
    penalty: Penalty
    metric: Array
    """The squared column norms, made positive: (1 or k, 1 or n)."""
    noise: Array
    """The rounding level of A'r for a unit column."""
    single: bool
    """Whether steps may be multiplied in float32."""
    ids: Array
    """The problems' places in the caller's batch."""
    can_refresh: bool = True
    """False if A is only a rounded copy, from which no better gradient can be had."""

    @classmethod
    def build(cls, A: LinearMap, d: Array, penalty: Penalty) -> Lasso:
        backend, xp = A.backend, A.backend.xp
        squares = (
            A.column_squares() if A.shape[1] else backend.zeros(d.shape[0] if A.stacked else 1)
        )
        squares = xp.reshape(squares, (d.shape[0] if A.stacked else 1, -1))
        typical = xp.max(squares, axis=-1, keepdims=True)
        metric = xp.where(squares > 0, squares, xp.where(typical > 0, typical, 1.0))
        size = backend.norm(d)
        live = xp.where(size > 0, size, 1.0)
        low, high, faint, loud = backend.read(
            xp.min(metric), xp.max(metric), xp.min(live), xp.max(live)
        )
        # Far from unit size, float32 products could overflow or flush to zero.
        single = A.has_single and 1e-14 < low <= high < 1e14 and 1e-10 < faint <= loud < 1e10
        noise = 8 * backend.eps * size
        return cls(
            A, d, penalty, backend.contiguous(metric), noise, single, backend.arange(d.shape[0])
        )

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def take(self, rows: Array) -> Lasso:
        """Some of the problems."""

        def pick(a: Array) -> Array:
            return self.backend.xp.take(a, rows, axis=0)

        A = self.A.select(rows)
        return replace(
            self,
            A=alone(A, 0) if rows.shape[0] == 1 else A,
            d=pick(self.d),
            penalty=self.penalty._replace(lam=pick(self.penalty.lam)),
            metric=pick(self.metric) if self.A.stacked else self.metric,
            noise=pick(self.noise),
            ids=pick(self.ids),
        )

    def on_columns(self, index: Array) -> Lasso:
        """The penalty and metric of some variables; the caller supplies their columns of A."""

        def pick(v: Array) -> Array:
            return v if v.shape[-1] == 1 else self.backend.xp.take(v, index, axis=-1)

        lam, weights, l2, lb, ub = self.penalty
        penalty = Penalty(lam, pick(weights), l2, pick(lb), pick(ub))
        return replace(self, penalty=penalty, metric=pick(self.metric))

    def with_lam(self, lam: Array) -> Lasso:
        return replace(self, penalty=self.penalty._replace(lam=lam))

    def point(self, x: Array, r: Array | None = None) -> Point:
        """x with its gradient, recomputed from the data; r is its residual, if that is known."""
        r = self.d - self.A.forward(x) if r is None else r
        return Point(x, self.backend.contiguous(self.A.adjoint(r)), self.backend.dot(r, r))

    def beyond(self, first: Point, second: Point, stride: Array) -> Point:
        """The point second + stride (second - first), at the cost of no product."""
        dot, t = self.backend.dot, stride[:, None]
        step, change = t * (second.x - first.x), t * (second.g - first.g)
        rr = second.rr - dot(step, 2 * second.g + change)
        return Point(second.x + step, second.g + change, self.backend.xp.maximum(rr, 0.0))

    def grade(self, point: Point) -> Grade:
        if self.A.shape[1] == 0:
            return Grade(point.rr / 2, *[self.backend.xp.zeros_like(point.rr)] * 4)
        return self.backend.kernels.fenchel_sums(self.penalty, self.metric, *point, self.noise)
