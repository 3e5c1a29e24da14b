"""Bounded least squares and its certificate:

minimize  c'x + |A x - d|^2 / 2 + sum(l2 x^2) / 2  over  lb <= x <= ub.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.typing import Array

ROUNDING = 8  # times eps times the size of the terms: the slope that counts as zero


class Check(NamedTuple):
    """A point with its optimality conditions, recomputed from the data."""

    x: Array
    r: Array
    g: Array
    """The steepest descent direction, before the bounds."""
    noise: Array
    slopes: Array
    """The feasible descent along each unit column, beyond the noise. Zero at the minimizer."""
    nu: Array | None
    """The multiplier of the sum constraint."""


@dataclass(frozen=True)
class Bounded:
    """d is one problem's vector, or has a row for each problem."""

    A: LinearMap
    d: Array
    c: Array
    l2: Array
    lb: Array
    ub: Array
    row: Array | None = None
    """If given, sum(row x) = 1 as well."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def norms(self) -> Array:
        xp, squares = self.backend.xp, self.A.column_squares() + self.l2
        return xp.sqrt(
            xp.where(squares > 0, squares, xp.where(self.c != 0, 1e-30 * self.c**2, 1.0))
        )

    def is_free(self) -> bool:
        """Whether there are no bounds."""
        xp = self.backend.xp
        return bool(self.backend.read(xp.all(xp.isinf(self.lb) & xp.isinf(self.ub)))[0])

    def one(self, i: int) -> Bounded:
        return replace(self, A=alone(self.A, i), d=self.d[i, :])

    def clip(self, x: Array) -> Array:
        return self.backend.clip(x, self.lb, self.ub)

    def check(self, x: Array, eps: float | None = None) -> Check:
        backend, xp, norms, nu = self.backend, self.backend.xp, self.norms, None
        r = self.d - self.A.forward(x)
        g = self.A.adjoint(r) - self.c - self.l2 * x
        if self.row is not None:
            weights = xp.where(x > self.lb, self.row / (norms * norms), 0.0)
            nu = backend.ratio(backend.dot(weights, g), backend.dot(weights, self.row))
            g = g - nu[..., None] * self.row
        size = backend.norm(r) + backend.norm(norms * x) + backend.norm(self.d)
        noise = ROUNDING * (eps or backend.eps) * size
        movable = xp.where(g > 0, x < self.ub, x > self.lb)
        pull = (xp.abs(g) - ROUNDING * backend.eps * xp.abs(self.c)) / norms - noise[..., None]
        return Check(x, r, g, noise, xp.where(movable & ~(pull <= 0), pull, 0.0), nu)

    def figures(self, check: Check) -> tuple[Array, Array, Array]:
        """The objective, the relative gap, and the relative dual residual."""
        backend, xp, x = self.backend, self.backend.xp, check.x
        squares = (backend.dot(check.r, check.r) + backend.dot(self.l2 * x, x)) / 2
        linear = backend.dot(self.c, x)
        tiny = backend.eps**8
        scale = xp.abs(squares + linear) + check.noise**2 + tiny * backend.as_real(check.noise == 0)
        gap = backend.dot(check.slopes, self.norms * xp.abs(x)) / scale
        # A huge x raises the noise until any slope passes, so the rounding of A x counts as gap.
        blur = (backend.eps * backend.norm(self.norms * x)) ** 2
        gap = gap + backend.ratio(blur, scale + backend.eps**0.5 * backend.dot(self.d, self.d))
        reach = (
            xp.sqrt(2 * squares)[..., None] + check.noise[..., None] + xp.abs(self.c) / self.norms
        )
        return squares + linear, gap, backend.largest(backend.ratio(check.slopes, reach))
