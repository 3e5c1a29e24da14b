"""Setting aside limits too far away to matter, and variables too dear to use.

Either would swamp the rest of the problem in any one set of units. The guess is made in the
program's natural sizes, so it does not depend on the caller's. A wrong guess costs another solve,
with what turned out to matter put back.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.certificates.program import Program
from gpuls.certificates.verdict import UNBOUNDED, Verdict
from gpuls.linalg.equilibration import typical
from gpuls.linalg.kkt import cut
from gpuls.methods.ipm.first_point import first_point_inside
from gpuls.methods.ipm.scaling import (
    fitted_squares,
    natural_sizes,
    quadratic_diagonal,
    quadratic_model,
)
from gpuls.progress import Monitor
from gpuls.typing import Array


class Reach(NamedTuple):
    """Sorted values are far from the first that is `jump` times the one before, or `span` times
    the size that is known to matter. Below these the method copes."""

    jump: float
    span: float


# A limit within this share of the size of x from the origin may be the rounding of zero.
TINY = 1e-13

LIMITS = Reach(jump=1e3, span=1e6)
PRICES = Reach(jump=1e6, span=1e9)


class Relaxation:
    def __init__(self, given: Program, monitor: Monitor, start: Array | None = None) -> None:
        self.given = given
        self.backend = given.backend
        model = quadratic_model(given, first_point_inside(given, start, monitor))
        self.sizes = D = natural_sizes(model, monitor)
        self._distances, size = _distances(model, D)
        self._horizon = _horizon(self.backend, self._distances, size, LIMITS)
        self._prices, slope = _prices(model, D, size or _least(self.backend, self._distances))
        self._ceiling = _horizon(self.backend, self._prices, slope, PRICES)

    @property
    def is_whole(self) -> bool:
        return self._horizon == self._ceiling == math.inf

    @property
    def program(self) -> Program:
        xp = self.backend.xp
        P = self.given
        m, n = P.C.shape
        rows, bounds = cut(self._distances >= self._horizon, m)
        lower, upper = cut(bounds, n)
        is_dear = self._prices >= self._ceiling
        return replace(
            P,
            b=xp.where(rows, math.inf, P.b),
            lb=xp.where(is_dear, P.nearest, xp.where(lower, -math.inf, P.lb)),
            ub=xp.where(is_dear, P.nearest, xp.where(upper, math.inf, P.ub)),
        )

    def restore(self, verdict: Verdict) -> None:
        """Put back the nearest of what this outcome shows to matter, or everything if nothing."""
        backend = self.backend
        xp = backend.xp
        P = self.given
        x = verdict.point.x
        z = verdict.point.z
        ray = verdict.point.ray

        # A limit that was set aside matters if the answer breaks it.
        is_broken = xp.concat([P.C.forward(x) > P.b, x < P.lb, x > P.ub])
        if verdict.finding == UNBOUNDED:
            is_broken = is_broken | xp.concat([P.C.forward(ray) > 0, ray < 0, ray > 0])
        is_far = self._distances >= self._horizon
        near = _least(backend, xp.where(is_broken & is_far, self._distances, 0.0))

        # A variable that was fixed for its price matters if its multiplier would move it.
        is_wanted = xp.where(z > 0, x > P.lb, (z < 0) & (x < P.ub))
        is_dear = self._prices >= self._ceiling
        cheap = _least(backend, xp.where(is_wanted & is_dear, self._prices, 0.0))
        if near:
            self._horizon = _horizon(backend, self._distances, near, LIMITS)
        if cheap:
            self._ceiling = _horizon(backend, self._prices, cheap, PRICES)
        if not (near or cheap):
            self._horizon = self._ceiling = math.inf


def without_tiny_limits(program: Program, largest: float, monitor: Monitor) -> Program | None:
    """The program with any limits made zero that look like rounding beside the others."""
    backend = program.backend
    xp = backend.xp
    P = replace(program, phi=None)
    if not P.C.explicit:
        return None
    D = natural_sizes(P, monitor)
    reach = TINY * _distances(P, D)[1] * xp.sqrt(P.C.weighted_row_squares(D * D))
    is_tiny = (P.e == 0) & (P.b != 0) & (xp.abs(P.b) <= xp.minimum(reach, largest))
    if not backend.read(xp.any(is_tiny))[0]:
        return None
    return replace(program, b=xp.where(is_tiny, 0.0, P.b))


def _least(backend: Backend, values: Array) -> float:
    """The least positive value, or 0."""
    [inverse] = backend.read(backend.largest(backend.ratio(backend.xp.ones_like(values), values)))
    return 1 / inverse if inverse else 0.0


def _horizon(backend: Backend, values: Array, known: float, reach: Reach) -> float:
    """The least value that is far beyond `known`, or else beyond the least of them."""
    xp = backend.xp
    known = known or _least(backend, values)
    above = xp.sort(xp.concat([backend.full(1, known), xp.maximum(values, known)]))
    before = above[:-1]
    _, after = cut(above, 1)
    is_far = (after > reach.jump * before) | (after > reach.span * known)
    return (1 - 4 * backend.eps) * _least(backend, xp.where(is_far, after, 0.0)) or math.inf


def _distances(program: Program, D: Array) -> tuple[Array, float]:
    """How far each row, lower and upper bound is from the box's point nearest the origin, if that
    meets it; and the size of x that the rest of the data calls for."""
    backend = program.backend
    xp = backend.xp
    P = program
    near = P.nearest
    moving = xp.where(P.lb < P.ub, D, 0.0)
    rows = backend.ratio(P.b - P.C.forward(near), xp.sqrt(P.C.weighted_row_squares(moving**2)))
    is_cap = P.is_inequality & (rows > 0)
    fits, others = cut(rows, P.fitted)
    walls = xp.concat([backend.ratio(near - P.lb, D), backend.ratio(P.ub - near, D)])
    distances = xp.concat([xp.where(is_cap, rows, 0.0), xp.where(xp.isfinite(walls), walls, 0.0)])

    # x is called away from the origin by limits that it breaks, by the fit, and by its costs.
    demands = xp.concat(
        [xp.where(cut(is_cap, P.fitted)[1], 0.0, others), backend.ratio(near, moving)]
    )
    pulled = backend.ratio(backend.ratio(P.c, quadratic_diagonal(P)), moving)
    is_loose = xp.where(pulled > 0, P.lb < near, P.ub > near)
    size = backend.read(backend.largest(xp.abs(demands)))[0]
    return distances, max(
        size, typical(backend, fits), typical(backend, xp.where(is_loose, pulled, 0.0))
    )


def _prices(program: Program, D: Array, size: float) -> tuple[Array, float]:
    """What it costs to move each variable from the box's point nearest the origin, if every move
    does cost; and the steepest of the objective's other slopes."""
    backend = program.backend
    xp = backend.xp
    P = program
    near = P.nearest
    l1 = xp.zeros_like(P.c) if P.l1 is None else P.l1
    up = xp.where(near < P.ub, P.c + xp.where(near < 0, -l1, l1), math.inf)
    down = xp.where(near > P.lb, -P.c + xp.where(near > 0, -l1, l1), math.inf)
    prices = xp.where(P.lb < P.ub, xp.minimum(up, down) * D, 0.0)
    curvature = xp.where(P.lb < P.ub, quadratic_diagonal(P) + fitted_squares(P), 0.0)
    slope = max(
        backend.read(backend.largest(-prices))[0], size * typical(backend, curvature * D * D)
    )
    return xp.maximum(prices, 0.0), slope
