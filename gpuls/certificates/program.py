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
from typing import Protocol

from gpuls.backends.generic import Backend
from gpuls.certificates import program_sums as sums
from gpuls.certificates.loss import CheckLoss, RowSums
from gpuls.certificates.tolerances import CANCELLING, CANCELLING_ESTIMATED, ROUNDING, blur_limit
from gpuls.certificates.verdict import (
    Candidate,
    Verdict,
    as_returned,
    is_exact_fit,
    of_batch,
    of_one,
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
        """The least and the greatest multiplier of each row."""
        xp = self.backend.xp
        endless = self.backend.full(self.e.shape, math.inf)
        low = xp.where(self.is_inequality, 0.0, -endless)
        if self.loss is None:
            return low, endless

        def joined(of_fitted: Array, of_all: Array) -> Array:
            _, rest = cut(of_all, self.fitted)
            rest = xp.broadcast_to(rest, (*of_fitted.shape[:-1], *rest.shape))
            return xp.concat([of_fitted, rest], axis=-1)

        return joined(-self.loss.high, low), joined(-self.loss.low, endless)

    def smooth_part(self, x: Array) -> tuple[Array, Array]:
        """The value and gradient of all terms but the l1 norm and the soft rows."""
        Qx = None if self.Q is None else self.Q.forward(x)
        value, gradient = sums.quadratic(self.backend, x, Qx, self.q, self.c, float(self.constant))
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
        backend = self.backend
        xp = backend.xp
        if rows.shape[0] == self.C.shape[0]:
            return self
        first_inequality = self.C.shape[0] - self.inequalities
        [inequalities] = backend.read(xp.count_nonzero(rows >= first_inequality))
        return replace(
            self,
            C=self.C.take_rows(rows),
            b=xp.take(self.b, rows),
            e=xp.take(self.e, rows),
            inequalities=int(inequalities),
        )

    def shifted(self, x: Array) -> Program:
        """The program for a correction to x, where the objective is a fit and a linear term."""
        xp = self.backend.xp
        b = self.b - self.C.forward(x)
        rounding = ROUNDING * self.backend.eps * self.C.row_terms(x)
        b = xp.where((self.e == 0) & (xp.abs(b) <= rounding), 0.0, b)
        return replace(self, c=self.c + self.q * x, b=b, lb=self.lb - x, ub=self.ub - x, eps=0.0)

    # The proof

    def judge(self, point: Candidate) -> Verdict:
        """How far x, with the row multipliers y, is from optimal."""
        backend = self.backend
        xp = backend.xp
        precision = self._precision
        x = as_returned(backend, backend.clip(point.x, self.lb, self.ub), precision.eps_of_x)
        y = backend.clip(point.y, *self.multiplier_box)

        excess = self.C.forward(x) - self.b
        rows = sums.Rows(excess, y, self.C.row_terms(x), self.b, self.e, self.is_inequality)
        soft = self._soft_sums(rows, precision)
        rounding = ROUNDING * precision.eps_of_x
        hard = sums.hard_row_sums(backend, rows, rounding, precision.cancelling)
        slopes = self.slopes(x, y)
        z, objective, gap, dual = sums.figures_at(
            backend, x, self._separable, slopes, soft, hard, precision
        )
        if self.fitted and self.phi is None and self.Q is None:
            is_least = self._is_exact_fit(rows, soft) & (slopes.value == self.constant)
            gap = xp.where(is_least, 0.0, gap)
            dual = xp.where(is_least, 0.0, dual)

        point = Candidate(x, y, z)
        figures = objective, gap, hard.primal_residual, dual
        if x.ndim == 1:
            return of_one(backend, point, *figures, worst_gap=math.inf)
        return of_batch(backend, point, *(v[:, 0] for v in figures))._replace(worst_gap=math.inf)

    def slopes(self, x: Array, y: Array) -> sums.Slopes:
        backend = self.backend
        value, gradient = self.smooth_part(x)
        H, diagonal = self.hessian(x)
        coupling = None
        if H is not None:
            coupling = sums.Coupling(H.forward(x), H.column_terms(x), diagonal_of(H))
        smooth = sums.Expansion(value, gradient, diagonal, coupling, is_quadratic=self.phi is None)

        bounded_terms = None
        if self.loss is not None:
            bounded_terms = self.C.column_terms(backend.xp.where(self.e > 0, y, 0.0))
        pull = sums.RowPull(self.C.adjoint(y), self.C.column_terms(y), bounded_terms)
        return sums.slopes_at(backend, x, self._separable, smooth, pull, self._precision)

    @property
    def _separable(self) -> sums.Separable:
        return sums.Separable(self.c, self.q, self.l1, self.lb, self.ub)

    @property
    def _precision(self) -> sums.Precision:
        eps = self.backend.eps
        eps_of_x = max(self.eps, eps)
        is_explicit = self.C.explicit and (self.Q is None or self.Q.explicit)
        cancelling = CANCELLING if is_explicit else CANCELLING_ESTIMATED
        return sums.Precision(eps, eps_of_x, cancelling, blur_limit(eps_of_x))

    def _soft_sums(self, rows: sums.Rows, precision: sums.Precision) -> RowSums:
        if self.loss is None:
            return sums.squared_row_sums(self.backend, rows, precision)
        r, u, d, terms = (
            v[..., : self.fitted] for v in (-rows.excess, -rows.y, self.b, rows.terms)
        )
        return self.loss.sums(self.backend, r, u, d, terms, precision.eps_of_x)

    def _is_exact_fit(self, rows: sums.Rows, soft: RowSums) -> Array:
        """Whether the fit is exact, in a program whose objective cannot be negative."""
        backend = self.backend
        xp = backend.xp
        precision = self._precision
        r, d, terms = (v[..., : self.fitted] for v in (rows.excess, self.b, rows.terms))
        has_floor = _column(backend.largest(xp.abs(self.c))) == 0
        if r.ndim == 2 and self.loss is None:
            # This test spares a large batch a dozen passes.
            is_small = soft.objective <= precision.blur_limit * _column(backend.dot(d, d))
            has_floor = has_floor & is_small
            if not backend.read(xp.any(has_floor))[0]:
                return has_floor
        return has_floor & _column(is_exact_fit(backend, r, d, terms, precision.eps_of_x))


def _column(figures: Array) -> Array:
    """A batch's figures in the layout that fused functions give them."""
    return figures[:, None] if figures.ndim else figures
