"""The general convex program, and the proof that a point solves it:

    minimize    c'x + x'Qx / 2 + sum(q x^2) / 2 + sum(l1 |x|) + phi(x) + sum(e y^2) / 2
    subject to  C x - e y = b  (or <= b in the last rows),   lb <= x <= ub.

A row with e > 0 is soft: y is then both its multiplier and, times e, its residual. With e = 1 it
is a row of a least-squares term, which is how A'A is avoided (Dehghani and Orban, section 2). With
a `loss`, the fitted rows pay that in place of their squares.

The proof is weak duality. Every row and every variable is measured against its own terms, and the
gap is a sum of parts that cannot be negative, so nothing large can hide anything small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.certificates.loss import CheckLoss, RowSums
from gpuls.certificates.tolerances import CANCELLING, CANCELLING_ESTIMATED, ROUNDING, blur_limit
from gpuls.certificates.verdict import (
    Candidate,
    Verdict,
    as_returned,
    beyond,
    is_exact_fit,
    of_batch,
    of_one,
    relative,
    unresolved,
)
from gpuls.linalg.kkt import cut, diagonal_of
from gpuls.maps.base import LinearMap
from gpuls.typing import Array


class Smooth(Protocol):
    """A convex function, evaluated only strictly inside the bounds."""

    def value(self, x: Array) -> Array: ...

    def gradient(self, x: Array) -> Array: ...

    def hessian(self, x: Array) -> Array | LinearMap:
        """A vector stands for a diagonal matrix."""


class Slopes(NamedTuple):
    """The Lagrangian's derivatives at a candidate."""

    value: Array
    """The objective without the rows."""
    g: Array
    """The gradient, without the l1 term."""
    pull: Array
    """What is left of it beyond the l1 term's reach and beyond rounding."""
    size: Array
    """What a pull is measured against."""
    noise: Array
    curved: Array
    """The size of the objective's terms that are not linear."""


def _column(figures: Array) -> Array:
    return figures[:, None] if figures.ndim else figures


@fused
def hard_row_sums(
    xp: Vocabulary,
    excess: Array,
    y: Array,
    terms: Array,
    b: Array,
    e: Array,
    is_inequality: Array,
    rounding: float,
    cancelling: float,
) -> tuple[Array, Array, Array, Array]:
    """The primal residual, the gap, the gap that rounding has excused, and |y|'|b|."""
    miss = xp.where(e == 0, xp.maximum(xp.abs(excess) - rounding * terms, 0.0), 0.0)
    violation = xp.where(is_inequality & (excess < 0), 0.0, miss)
    primal = violation / xp.where(violation == 0, 1.0, xp.abs(b) + cancelling * terms)
    price = xp.where(e == 0, xp.abs(y), 0.0)
    return (
        xp.largest(primal),
        xp.dot(price, miss),
        rounding * xp.dot(price, terms),
        xp.dot(price, xp.abs(b)),
    )


@fused
def _squares(xp: Vocabulary, excess: Array, y: Array, terms: Array, b: Array, e: Array) -> Any:
    """For the soft rows: their cost, the same of their terms and of y's miss, and their size."""
    weights = xp.ratio(0.5, e)
    sums = [xp.sum(xp.where(e > 0, weights * v * v, 0.0)) for v in (excess, terms, excess - e * y)]
    return *sums, xp.dot(xp.where(e > 0, xp.abs(y), 0.0), xp.minimum(xp.abs(b), terms))


@fused
def _quadratic(
    xp: Vocabulary, x: Array, Qx: Array | None, q: Array, c: Array, constant: float
) -> tuple[Array, Array]:
    bend = q * x if Qx is None else q * x + Qx
    return xp.dot(x, c + bend / 2) + constant, c + bend


@dataclass(frozen=True, kw_only=True)
class Program:
    c: Array
    q: Array
    C: LinearMap
    b: Array
    e: Array
    lb: Array
    ub: Array
    fitted: int = 0
    """How many rows, at the top, are data to fit."""
    inequalities: int = 0
    Q: LinearMap | None = None
    l1: Array | None = None
    phi: Smooth | None = None
    loss: CheckLoss | None = None
    constant: float = 0.0
    eps: float = 0.0
    """The precision in which x is returned, if that is less than the backend's."""

    @property
    def backend(self) -> Backend:
        return self.C.backend

    @property
    def is_inequality(self) -> Array:
        m = self.C.shape[0]
        return self.backend.arange(m) >= m - self.inequalities

    @property
    def nearest(self) -> Array:
        """The point of the box that is nearest the origin."""
        return self.backend.clip(self.backend.xp.zeros_like(self.c), self.lb, self.ub)

    @property
    def multiplier_box(self) -> tuple[Array, Array]:
        xp, endless = self.backend.xp, self.backend.full(self.e.shape, math.inf)
        low = xp.where(self.is_inequality, 0.0, -endless)
        if self.loss is None:
            return low, endless

        def joined(first: Array, rest: Array) -> Array:
            rest = cut(rest, self.fitted)[1]
            return xp.concat(
                [first, xp.broadcast_to(rest, (*first.shape[:-1], *rest.shape))], axis=-1
            )

        return joined(-self.loss.high, low), joined(-self.loss.low, endless)

    def smooth_part(self, x: Array) -> tuple[Array, Array]:
        """The value and gradient of all terms but the l1 norm and the soft rows."""
        Qx = None if self.Q is None else self.Q.forward(x)
        value, gradient = _quadratic(self.backend, x, Qx, self.q, self.c, float(self.constant))
        if self.phi is None:
            return value, gradient
        return value + self.phi.value(x), gradient + self.phi.gradient(x)

    def hessian(self, x: Array) -> tuple[LinearMap | None, Array]:
        """The Hessian of the smooth part, as a map plus a diagonal."""
        if self.phi is None:
            return self.Q, self.q
        H = self.phi.hessian(x)
        return (H, self.q) if isinstance(H, LinearMap) else (None, self.q + H)

    def on_rows(self, rows: Array) -> Program:
        """The program with only these rows, in rising order, which include all the fitted ones."""
        xp, first = self.backend.xp, self.C.shape[0] - self.inequalities
        if rows.shape[0] == self.C.shape[0]:
            return self
        [count] = self.backend.read(xp.sum(self.backend.as_real(rows >= first)))
        b, e = xp.take(self.b, rows), xp.take(self.e, rows)
        return replace(self, C=self.C.take_rows(rows), b=b, e=e, inequalities=int(count))

    def shifted(self, x: Array) -> Program:
        """The program for a correction to x, where the objective is a fit and a linear term."""
        b, blur = self.b - self.C.forward(x), ROUNDING * self.backend.eps * self.C.row_terms(x)
        b = self.backend.xp.where((self.e == 0) & (self.backend.xp.abs(b) <= blur), 0.0, b)
        return replace(self, c=self.c + self.q * x, b=b, lb=self.lb - x, ub=self.ub - x, eps=0.0)

    # The proof

    def judge(self, point: Candidate) -> Verdict:
        """How far x, with the row multipliers y, is from optimal."""
        backend, xp, eps = self.backend, self.backend.xp, self._eps
        x = as_returned(backend, backend.clip(point.x, self.lb, self.ub), eps)
        y = backend.clip(point.y, *self.multiplier_box)
        excess, terms = self.C.forward(x) - self.b, self.C.row_terms(x)
        slopes, soft = self.slopes(x, y), self._soft_sums(excess, y, terms)
        objective = slopes.value + soft.objective
        scale = self._movable(slopes.value, x) + soft.scale
        is_held, loose, variable_gap = self._variables(x, slopes, xp.abs(scale))
        primal, row_gap, row_rounding, limits = self._hard_rows(excess, y, terms)
        z = self._bound_multipliers(x, slopes, is_held)

        size = slopes.curved + self._linear_size(x, z, limits)
        rounding = row_rounding + soft.rounding + self._dot(slopes.noise, xp.abs(x))
        lost = unresolved(
            backend, xp.where(size + soft.size > 0, rounding, 0.0), size + soft.size, eps
        )
        scale = xp.maximum(xp.minimum(xp.abs(scale), xp.abs(objective)), CANCELLING * size)
        gap = relative(backend, variable_gap + row_gap + soft.gap + lost, scale)
        dual = self._largest(loose)
        if self.fitted and self.phi is None and self.Q is None:
            is_least = self._is_exact_fit(excess, terms, soft) & (slopes.value == self.constant)
            gap, dual = xp.where(is_least, 0.0, gap), xp.where(is_least, 0.0, dual)
        point = Candidate(x, y, z)
        if x.ndim == 2:
            figures = (v[:, 0] for v in (objective, gap, primal, dual))
            return of_batch(backend, point, *figures)._replace(worst_gap=math.inf)
        return of_one(backend, point, objective, gap, primal, dual, worst_gap=math.inf)

    # A batch has a row for each problem, and its figures are columns.

    def _dot(self, a: Array, b: Array) -> Array:
        return _column(self.backend.dot(a, b))

    def _sum(self, a: Array) -> Array:
        return _column(self.backend.xp.sum(a, axis=-1))

    def _largest(self, a: Array) -> Array:
        return _column(self.backend.largest(a))

    @property
    def _eps(self) -> float:
        return max(self.eps, self.backend.eps)

    @property
    def _cancelling(self) -> float:
        is_explicit = self.C.explicit and (self.Q is None or self.Q.explicit)
        return CANCELLING if is_explicit else CANCELLING_ESTIMATED

    def slopes(self, x: Array, y: Array) -> Slopes:
        backend, xp = self.backend, self.backend.xp
        value, gradient = self.smooth_part(x)
        # A fixed variable sits on its bound, where phi may have no finite slope.
        gradient = xp.where((self.lb < self.ub) | xp.isfinite(gradient), gradient, 0.0)
        own, bend, curved = self._curvature(x, value, gradient)
        g, terms = gradient + self.C.adjoint(y), self.C.column_terms(y)
        if self.loss is not None:  # its multipliers are bounded, so they cannot run far out
            own = own + self.C.column_terms(xp.where(self.e > 0, y, 0.0))
        pull = g
        if self.l1 is not None:
            cost = self._dot(self.l1, xp.abs(x))
            value, curved, own = value + cost, curved + cost, own + self.l1
            pull = g - backend.clip(g, -self.l1, self.l1)
        noise = ROUNDING * (backend.eps * (own + terms) + self._eps * bend)
        moves = self.lb < self.ub
        pull = xp.where(moves, pull - backend.clip(pull, -noise, noise), 0.0)
        size = own + self._cancelling * (terms + bend)
        return Slopes(value, g, pull, size, xp.where(moves, noise, 0.0), curved)

    def _curvature(self, x: Array, value: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """The gradient's own size, the terms |H||x| that may cancel in it, and Slopes.curved."""
        backend, xp, (H, diagonal) = self.backend, self.backend.xp, self.hessian(x)
        diagonal = xp.where(xp.isfinite(diagonal), diagonal, 0.0)
        bend = diagonal * xp.abs(x)
        curved, own = self._dot(bend, xp.abs(x)), xp.abs(self.c) + self.q * xp.abs(x)
        if H is not None:
            bend, diagonal = bend + H.column_terms(x), diagonal + xp.abs(diagonal_of(H))
            curved = curved + xp.abs(self._dot(x, H.forward(x)))
        if self.phi is None:
            # By Cauchy and Schwarz this bounds Q x, and x cannot swell it along Q's null space.
            return own if H is None else own + xp.sqrt(diagonal * curved), bend, curved
        # phi's curvature may fade, so it is trusted no further than the nearest bound.
        room = xp.minimum(x - self.lb, self.ub - x)
        reach = xp.minimum(xp.sqrt(backend.ratio(xp.abs(value) + 0 * x, diagonal)), room)
        steep = xp.where(x == 0, 0.0, gradient)
        curved = curved + xp.abs(value) + self._dot(xp.abs(steep), xp.abs(x))
        return own + xp.abs(gradient) + diagonal * reach, bend, curved

    def _movable(self, value: Array, x: Array) -> Array:
        """The value without the cost of the fixed variables."""
        return value - self._dot(self.backend.xp.where(self.lb == self.ub, self.c, 0.0), x)

    def _variables(self, x: Array, slopes: Slopes, scale: Array) -> tuple[Array, Array, Array]:
        """A pull is a bound's multiplier if the bound is near enough, and else a residual.

        Returns where it is the first, each relative residual, and the gap that both add.
        """
        backend, xp, pull = self.backend, self.backend.xp, slopes.pull
        held = xp.abs(pull) * xp.where(pull > 0, x - self.lb, xp.where(pull < 0, self.ub - x, 0.0))
        loose = relative(backend, xp.abs(pull), slopes.size)
        is_held = held <= loose * scale
        gaps = xp.where(is_held, held, xp.abs(pull * x))
        if self.l1 is not None:
            # Between zero and a bound that excludes zero, the l1 term is just linear.
            kink = self.l1 * backend.sign(x) + backend.clip(slopes.g, -self.l1, self.l1)
            gaps = gaps + beyond(backend, kink, slopes.noise) * xp.abs(x - self.nearest)
        return is_held, xp.where(is_held, 0.0, loose), self._sum(gaps)

    def _bound_multipliers(self, x: Array, slopes: Slopes, is_held: Array) -> Array:
        backend, xp, z = self.backend, self.backend.xp, slopes.g
        if self.l1 is not None:
            z = z + xp.where(x == 0, backend.clip(-z, -self.l1, self.l1), self.l1 * backend.sign(x))
        is_on_wall = x == xp.where(z > 0, self.lb, self.ub)
        return xp.where(is_on_wall, z, xp.where(is_held, slopes.pull, 0.0))

    def _hard_rows(self, excess: Array, y: Array, terms: Array) -> tuple[Array, ...]:
        data = self.b, self.e, self.is_inequality, ROUNDING * self._eps, self._cancelling
        return hard_row_sums(self.backend, excess, y, terms, *data)

    def _soft_sums(self, excess: Array, y: Array, terms: Array) -> RowSums:
        backend, xp, eps = self.backend, self.backend.xp, self._eps
        if self.loss is not None:
            r, u, d, terms = (v[..., : self.fitted] for v in (-excess, -y, self.b, terms))
            return RowSums(*map(_column, self.loss.sums(backend, r, u, d, terms, eps)))
        objective, blur, miss, size = _squares(backend, excess, y, terms, self.b, self.e)
        gap = xp.maximum(miss - eps**2 * blur, 0.0) + unresolved(
            backend, eps**2 * blur, objective, eps
        )
        return RowSums(objective, gap, objective, xp.zeros_like(gap), objective + size)

    def _linear_size(self, x: Array, z: Array, limits: Array) -> Array:
        """The lesser of the primal and the dual objective's terms: x or y alone cannot swell it."""
        xp = self.backend.xp
        x = xp.where(self.lb < self.ub, xp.abs(x), 0.0)
        fixed = xp.where(self.lb < self.ub, 0.0, xp.abs((z - self.c) * self.nearest))
        dual = limits + self._dot(xp.abs(z), x) + self._sum(fixed)
        return xp.minimum(self._dot(xp.abs(self.c), x), dual)

    def _is_exact_fit(self, excess: Array, terms: Array, soft: RowSums) -> Array:
        backend, xp = self.backend, self.backend.xp
        r, d, terms = (v[..., : self.fitted] for v in (excess, self.b, terms))
        has_floor = self._largest(xp.abs(self.c)) == 0
        if r.ndim == 2 and self.loss is None:  # spares a large batch a dozen passes
            has_floor = has_floor & (soft.objective <= blur_limit(self._eps) * self._dot(d, d))
            if not backend.read(xp.any(has_floor))[0]:
                return has_floor
        return has_floor & _column(is_exact_fit(backend, r, d, terms, self._eps))
