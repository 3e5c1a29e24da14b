"""The one problem that the interior-point method solves, and its scaling:

    minimize    c'x + x'Qx / 2 + sum(q x^2) / 2 + sum(l1 |x|) + phi(x) + sum(e y^2) / 2
    subject to  C x - e y = b  (or <= b in the last rows),   lb <= x <= ub.

A row with e > 0 is soft: y is then both its multiplier and, times e, its residual. With e = 1 it
is a row of a least-squares term, which is how A'A is avoided (Dehghani and Orban, section 2).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from gpuls.backends.generic import Backend
from gpuls.linalg.equilibration import equilibrate, power_of_two, typical
from gpuls.linalg.kkt import diagonal_of
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

# By custom a limit this large stands for none. It is obeyed, but says nothing of the size of x.
NO_LIMIT = 1e19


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
    squares: int = 0
    """How many rows, at the top, are a least-squares term."""
    inequalities: int = 0
    Q: LinearMap | None = None
    l1: Array | None = None
    phi: Smooth | None = None
    constant: float = 0.0
    is_dual: bool = False
    """Whether the caller wants y, so that y is the point that a callback sees."""

    @property
    def backend(self) -> Backend:
        return self.C.backend

    @property
    def is_inequality(self) -> Array:
        m = self.C.shape[0]
        return self.backend.arange(m) >= m - self.inequalities

    def smooth_part(self, x: Array) -> tuple[Array, Array]:
        """The value and gradient of all terms but the l1 norm and the soft rows."""
        bend = self.q * x if self.Q is None else self.q * x + self.Q.forward(x)
        value, gradient = self.backend.dot(x, self.c + bend / 2) + self.constant, self.c + bend
        if self.phi is None:
            return value, gradient
        return value + self.phi.value(x), gradient + self.phi.gradient(x)

    def hessian(self, x: Array) -> tuple[LinearMap | None, Array]:
        """The Hessian of the smooth part, as a map plus a diagonal."""
        if self.phi is None:
            return self.Q, self.q
        H = self.phi.hessian(x)
        return (H, self.q) if isinstance(H, LinearMap) else (None, self.q + H)


class Units(NamedTuple):
    """x = origin + x_unit * x~,  C x - b = row_unit * r~,  objective = value_unit * objective~."""

    origin: Array
    x_unit: Array
    row_unit: Array
    value_unit: float

    def x(self, scaled: Array) -> Array:
        return self.origin + self.x_unit * scaled

    def y(self, scaled: Array) -> Array:
        return self.value_unit * scaled / self.row_unit


@dataclass(frozen=True)
class _ScaledSmooth:
    phi: Smooth
    units: Units
    xp: Any

    def value(self, x: Array) -> Array:
        return self.phi.value(self.units.x(x)) / self.units.value_unit

    def gradient(self, x: Array) -> Array:
        gradient, D = self.phi.gradient(self.units.x(x)), self.units.x_unit
        # A fixed variable sits on its bound, where phi may have no finite slope.
        return self.xp.where(D > 0, gradient, 0.0) * D / self.units.value_unit

    def hessian(self, x: Array) -> Array | LinearMap:
        H, D = self.phi.hessian(self.units.x(x)), self.units.x_unit
        if isinstance(H, LinearMap):
            return H.scaled(D, D / self.units.value_unit)
        return self.xp.where(D > 0, H, 0.0) * D * D / self.units.value_unit


def interior(program: Program, x: Array, margin: Array) -> Array:
    """x moved to at least `margin` inside its bounds, or into the middle half of a narrow box."""
    backend, lb, ub = program.backend, program.lb, program.ub
    margin = backend.xp.minimum((ub - lb) / 4, margin)
    return backend.clip(x, lb + margin, ub - margin)


def find_units(program: Program, start: Array | None) -> Units:
    """Units in which rows, columns, right-hand sides and slopes are all of typical size 1.

    Everything is taken from the data, so the scaled problem does not depend on the caller's units.
    """
    backend, xp, P = program.backend, program.backend.xp, program
    fixed = P.lb == P.ub
    origin = xp.where(fixed, P.lb, 0.0)
    curvature = P.q if P.Q is None else P.q + diagonal_of(P.Q)
    R, D = equilibrate(P.C, curvature if P.Q is not None else None)
    is_empty = P.C.weighted_row_squares(xp.ones_like(D)) == 0
    near = backend.clip(xp.zeros_like(D), P.lb, P.ub)
    lb, ub, b = (xp.where(xp.abs(v) < NO_LIMIT, v, 0.0) for v in (P.lb, P.ub, P.b))
    b = xp.where(P.is_inequality, b, P.b)
    box = typical(backend, xp.where(fixed, 0.0, lb / D), xp.where(fixed, 0.0, ub / D))
    size = typical(
        backend,
        xp.where(is_empty, 0.0, R * (b - P.C.forward(origin))),
        xp.where(fixed, 0.0, near / D),
        beside=box * (P.squares == 0),
    )
    if start is not None and P.phi is not None:
        size = size or typical(backend, start / D)
    if not size:
        reach = typical(backend, backend.ratio(P.c, curvature) / D)
        size = min(box, reach) or box or reach or typical(backend, P.lb / D, P.ub / D) or 1.0
    size = 2.0 ** round(math.log2(size))
    D = size * D
    slopes = [P.c * D, curvature * D * D]
    if P.l1 is not None:
        slopes.append(P.l1 * D)
    if P.squares:
        in_squares = backend.as_real(backend.arange(R.shape[0]) < P.squares)
        slopes.append(P.C.weighted_squares(in_squares) * D * D)
    if P.phi is not None:
        x = interior(P, near, D) if start is None else interior(P, start, 1e-3 * D)
        H = P.phi.hessian(x)
        slopes += [
            P.phi.gradient(x) * D,
            (diagonal_of(H) if isinstance(H, LinearMap) else H) * D * D,
        ]
    value = max(typical(backend, xp.where(fixed, 0.0, v)) for v in slopes)
    [value] = backend.read(power_of_two(backend, backend.full(1, value)))
    # A row of zeros has no size of its own, and takes that of the objective or of its limit.
    lent = power_of_two(backend, xp.where(P.e > 0, xp.sqrt(value * P.e), xp.abs(P.b)))
    return Units(origin, xp.where(fixed, 0.0, D), xp.where(is_empty, lent, size / R), value)


def scale(program: Program, start: Array | None = None) -> tuple[Program, Units]:
    """The program in its own units. A fixed variable becomes a free one that appears nowhere."""
    backend, xp, P = program.backend, program.backend.xp, program
    units = origin, D, rows, value = find_units(P, start)
    moves = D > 0
    constant, c = replace(P, phi=None).smooth_part(origin)
    if P.l1 is not None:
        constant = constant + backend.dot(P.l1, xp.abs(origin))
    scaled = replace(
        P,
        c=c * D / value,
        q=xp.where(moves, P.q * D * D / value, 1.0),
        Q=None if P.Q is None else P.Q.scaled(D, D / value),
        l1=None if P.l1 is None else P.l1 * D / value,
        phi=None if P.phi is None else _ScaledSmooth(P.phi, units, xp),
        C=P.C.scaled(1 / rows, D),
        b=(P.b - P.C.forward(origin)) / rows,
        e=P.e * (value / rows) / rows,
        lb=xp.where(moves, P.lb / D, -math.inf),
        ub=xp.where(moves, P.ub / D, math.inf),
        constant=backend.read(constant)[0] / value,
    )
    return scaled, units
