"""The units in which the interior-point method works. No verdict depends on them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gpuls.certificates.program import Program, Smooth
from gpuls.certificates.verdict import Candidate
from gpuls.linalg.balancing import Hint, balance
from gpuls.linalg.equilibration import equilibrate, power_of_two, typical
from gpuls.linalg.kkt import cut, diagonal_of
from gpuls.maps.base import LinearMap
from gpuls.progress import Monitor
from gpuls.typing import Array

# Beside a coefficient, the weight of a limit or a price, either of which may be far too large.
DOUBTFUL = 0.01

# A curvature that would let phi fall by more than this many times its value is no guide to a size.
FAINT = 1e6

# A given start is moved this many units inside its bounds.
INSIDE = 1e-3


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
        gradient = self.phi.gradient(self.units.x(x))
        D = self.units.x_unit
        # A fixed variable sits on its bound, where phi may have no finite slope.
        return self.xp.where(D > 0, gradient, 0.0) * D / self.units.value_unit

    def hessian(self, x: Array) -> Array | LinearMap:
        H = self.phi.hessian(self.units.x(x))
        D = self.units.x_unit
        if isinstance(H, LinearMap):
            return H.scaled(D, D / self.units.value_unit)
        return self.xp.where(D > 0, H, 0.0) * D * D / self.units.value_unit


def interior(program: Program, x: Array, margin: Array | float) -> Array:
    """x moved to at least `margin` inside its bounds, or into the middle half of a narrow box."""
    backend = program.backend
    margin = backend.xp.minimum((program.ub - program.lb) / 4, margin)
    return backend.clip(x, program.lb + margin, program.ub - margin)


def first_guess(scaled: Program, start: Array | None) -> Array:
    """A point strictly inside the bounds."""
    if start is None:
        return interior(scaled, scaled.nearest, 1.0)
    return interior(scaled, start, INSIDE)


def quadratic_diagonal(program: Program) -> Array:
    return program.q if program.Q is None else program.q + diagonal_of(program.Q)


def fitted_squares(program: Program) -> Array:
    """The squared column norms of the fitted rows."""
    backend = program.backend
    P = program
    if not P.fitted:
        return backend.xp.zeros_like(P.c)
    return P.C.weighted_squares(backend.as_real(backend.arange(P.b.shape[0]) < P.fitted))


def quadratic_model(program: Program, x: Array) -> Program:
    """The program with phi replaced by its slope and diagonal curvature at x, for its sizes."""
    xp = program.backend.xp
    P = program
    if P.phi is None:
        return P
    H = P.phi.hessian(x)
    g = P.phi.gradient(x)
    h = xp.abs(diagonal_of(H) if isinstance(H, LinearMap) else H)
    moves = P.lb < P.ub
    g = xp.where(moves & xp.isfinite(g), g, 0.0)
    h = xp.where(moves & xp.isfinite(h), h, 0.0)
    least = P.backend.ratio(g * g, FAINT * xp.abs(P.phi.value(x)))
    h = xp.where(h > 0, xp.maximum(h, least), h)
    return replace(P, c=P.c + g - h * (x - P.nearest), q=P.q + h, phi=None)


def natural_sizes(program: Program, monitor: Monitor) -> Array:
    """A size for each variable, from the data alone, that changes as its units do."""
    backend = program.backend
    xp = backend.xp
    P = program
    m = P.C.shape[0]
    if not P.C.explicit:
        return xp.ones_like(P.c)
    C = P.C.take_rows(P.fitted + backend.arange(m - P.fitted)) if P.fitted else P.C
    d, b = cut(P.b, P.fitted)
    hints = [
        Hint(xp.sqrt(xp.abs(quadratic_diagonal(P) + fitted_squares(P))), 0.5, 1.0),
        Hint(P.c, 1.0, DOUBTFUL),
        Hint(1 / P.lb, 0.0, DOUBTFUL),
        Hint(1 / P.ub, 0.0, DOUBTFUL),
    ]
    value = Hint(1 / backend.dot(d, d)[None], 0.0, DOUBTFUL)
    return balance(C, hints, Hint(1 / b, 0.0, DOUBTFUL), value, monitor)


def find_units(program: Program, sizes: Array) -> Units:
    """Units in which rows, columns, right-hand sides and slopes are all of typical size 1."""
    backend = program.backend
    P = program
    R, D = equilibrate(P.C, None if P.Q is None else quadratic_diagonal(P), sizes)
    size = _typical_size(P, R, D)
    # Powers of two change no digit of the data.
    D = power_of_two(backend, size * D)
    rows = power_of_two(backend, size / R)
    return _units(P, backend.xp.where(P.lb == P.ub, 0.0, D), rows, _typical_slope(P, D))


def units_around(program: Program, point: Candidate, old: Units) -> Units:
    """Units in which a point is of size 1, for a solution far from what the data suggested."""
    backend = program.backend
    xp = backend.xp
    P = program
    x = backend.clip(point.x, P.lb, P.ub)
    y = point.y
    slopes = P.slopes(x, y)
    terms = xp.abs(slopes.value) + slopes.curved + backend.dot(P.e * y, y)
    [value] = backend.read(terms + xp.abs(backend.dot(y, P.b)))
    value = value if 0 < value < math.inf else old.value_unit

    # A variable near zero gets the size at which its slope or its curvature would matter.
    curvature = quadratic_diagonal(quadratic_model(P, x))
    by_curvature = xp.where(curvature > 0, xp.sqrt(value / curvature), old.x_unit)
    by_slope = value / (xp.abs(slopes.g) + P.C.column_terms(y))
    D = xp.maximum(xp.abs(x), xp.minimum(by_curvature, by_slope))
    D = xp.where(P.lb == P.ub, 0.0, power_of_two(backend, D))

    limits = xp.where(P.e == 0, xp.abs(P.b), 0.0)
    rows = xp.maximum(xp.sqrt(P.C.weighted_row_squares(D * D)), limits)
    return _units(P, D, power_of_two(backend, rows), value)


def _units(program: Program, D: Array, rows: Array, value: float) -> Units:
    backend = program.backend
    xp = backend.xp
    P = program
    [value] = backend.read(power_of_two(backend, backend.full(1, value)))
    origin = xp.where(D > 0, 0.0, P.lb)

    # A row of zeros has no size of its own, and takes that of the objective or of its limit.
    is_empty = P.C.weighted_row_squares(D * D) == 0
    lent = xp.where(P.e > 0, xp.sqrt(value * P.e), xp.abs(P.b) + P.C.row_terms(origin))
    return Units(origin, D, xp.where(is_empty, power_of_two(backend, lent), rows), value)


def _typical_size(program: Program, R: Array, D: Array) -> float:
    """The size of x / D: from the right-hand sides, or else from the box or the curvature."""
    backend = program.backend
    xp = backend.xp
    P = program
    moves = P.lb < P.ub
    is_empty = P.C.weighted_row_squares(backend.as_real(moves)) == 0
    box = typical(backend, *(xp.where(moves, bound / D, 0.0) for bound in (P.lb, P.ub)))
    sides = xp.where(is_empty, 0.0, R * (P.b - P.C.forward(xp.where(moves, 0.0, P.lb))))
    near = xp.where(moves, P.nearest / D, 0.0)
    size = typical(backend, sides, near, beside=0.0 if P.fitted else box)
    if size:
        return size
    reach = typical(backend, backend.ratio(P.c, quadratic_diagonal(P)) / D)
    return min(box, reach) or box or reach or 1.0


def _typical_slope(program: Program, D: Array) -> float:
    """The slope of the objective, in the steepest of its terms."""
    backend = program.backend
    xp = backend.xp
    P = program
    slopes = [P.c * D, quadratic_diagonal(P) * D * D, fitted_squares(P) * D * D]
    if P.l1 is not None:
        slopes.append(P.l1 * D)
    return max(typical(backend, xp.where(P.lb < P.ub, v, 0.0)) for v in slopes)


def scale(program: Program, units: Units) -> Program:
    """The program in these units. A fixed variable becomes a free one that appears nowhere."""
    backend = program.backend
    xp = backend.xp
    P = program
    origin, D, rows, value = units
    moves = D > 0
    constant, c = replace(P, phi=None).smooth_part(origin)
    if P.l1 is not None:
        constant = constant + backend.dot(P.l1, xp.abs(origin))
    return replace(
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
