"""Proofs of optimality, infeasibility and unboundedness, from the data alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

from gpuls.methods.ipm.program import Program, Units, find_units
from gpuls.result import Status
from gpuls.typing import Array

# An objective this far below the problem's own unit counts as zero in the relative gap.
NEGLIGIBLE = 1e-8
# A certificate must be exact for a matrix whose entries differ by this much, relatively ...
BACKWARD_ERROR = 1e-7
# ... and rule out every point smaller than this, in scaled units.
HORIZON = 1e8


@dataclass(frozen=True)
class Solution:
    x: Array
    y: Array
    z: Array
    objective: float
    gap: float
    primal_residual: float
    dual_residual: float
    verdict: Status | None = None
    """Set for an infeasible or unbounded problem."""
    ray: Array | None = None

    @property
    def error(self) -> float:
        errors = self.gap, self.primal_residual, self.dual_residual
        return max(errors) if math.isfinite(sum(errors) + self.objective) else math.inf


def assess(
    program: Program, units: Units, x: Array, y: Array, eps: float | None = None
) -> Solution:
    """Grade x and the row multipliers y on the unscaled program; the bound multipliers follow.

    Each residual is relative to the terms that it sums, plus its unit. The gap adds complementarity
    and what the residuals could be worth, all in absolute value, so that errors cannot cancel.
    """
    backend, xp, P = program.backend, program.backend.xp, program
    x, is_inequality = backend.clip(x, P.lb, P.ub), P.is_inequality
    y, size = xp.where(is_inequality, xp.maximum(y, 0.0), y), xp.abs(x)
    l1 = xp.zeros_like(x) if P.l1 is None else P.l1
    value, gradient = P.smooth_part(x)
    excess = P.C.forward(x) - P.b
    stretch = xp.where(P.e > 0, xp.where(is_inequality, xp.maximum(excess, 0.0), excess), 0.0)
    objective = (
        value + backend.dot(l1, size) + backend.dot(stretch, backend.ratio(stretch, P.e)) / 2
    )
    scale = xp.maximum(xp.abs(objective), NEGLIGIBLE * units.value_unit)

    r = excess - P.e * y
    row_terms = xp.sqrt(P.C.weighted_row_squares(x * x))
    violation = xp.where(is_inequality, xp.maximum(r, 0.0), xp.abs(r))
    primal = backend.largest(violation / (xp.abs(P.b) + 0.01 * row_terms + 0.01 * units.row_unit))
    row_gaps = xp.where((P.e > 0) & ~is_inequality, backend.ratio(r * r, 2 * P.e), xp.abs(y * r))

    moves, g = units.x_unit > 0, gradient + P.C.adjoint(y)
    terms = xp.abs(P.c) + xp.abs(gradient) + l1 + xp.sqrt(P.C.weighted_squares(y * y))
    Q, q = P.hessian(x)
    bend = xp.abs(q * x) if Q is None else xp.abs(q * x) + xp.sqrt(Q.weighted_squares(x * x))
    terms = xp.where(moves, terms + xp.where(xp.isfinite(bend), bend, 0.0), 0.0)
    # The slope beyond the l1 term's reach is a bound's multiplier if the bound is near enough, and
    # else a residual.
    pull = xp.where(moves, g - backend.clip(g, -l1, l1), 0.0)
    held = xp.abs(pull) * xp.where(pull > 0, x - P.lb, xp.where(pull < 0, P.ub - x, 0.0))
    loose = xp.abs(pull) / (terms + 0.01 * units.value_unit / xp.where(moves, units.x_unit, 1.0))
    is_held = held / scale <= loose
    # Between zero and a bound that excludes zero, the l1 term is just linear.
    level = backend.clip(xp.zeros_like(x), P.lb, P.ub)
    kink = xp.where(moves, (l1 * backend.sign(x) + backend.clip(g, -l1, l1)) * (x - level), 0.0)
    gap = xp.sum(xp.where(is_held, held, xp.abs(pull) * size) + kink) + xp.sum(row_gaps)
    magnitude = backend.dot(terms, size) + backend.dot(xp.abs(y), xp.abs(P.b) + row_terms)
    rounding = xp.minimum(
        8 * (eps or backend.eps) * magnitude, 1e-7 * xp.maximum(scale, units.value_unit)
    )
    dual = backend.largest(xp.where(is_held, 0.0, loose))
    full = xp.where(x == 0, pull, g + l1 * backend.sign(x))
    z = xp.where(
        moves,
        xp.where(
            ((x == P.lb) & (full > 0)) | ((x == P.ub) & (full < 0)),
            full,
            xp.where(is_held, pull, 0.0),
        ),
        g + l1 * backend.sign(x),
    )
    if P.phi is None:
        # With no linear term the objective has a floor, which is the better bound at an exact fit.
        gap = xp.where(xp.all(P.c == 0), xp.minimum(gap, objective - P.constant), gap)
    gap = xp.maximum(gap - rounding, 0.0) / scale
    objective, gap, primal, dual = backend.read(objective, gap, primal, dual)
    return Solution(x, y, z, objective, gap, primal, dual)


def regrade(program: Program, x: Array, y: Array) -> Solution:
    """`assess` for a point that came from elsewhere."""
    return assess(program, find_units(program, None), x, y)


def _cleaned(program: Program, v: Array) -> list[Array]:
    """v with its small entries dropped, at several thresholds; they are the iteration's noise."""
    xp = program.backend.xp
    v = program.backend.ratio(v, program.backend.largest(xp.abs(v)))
    return [xp.where(xp.abs(v) > threshold, v, 0.0) for threshold in (1e-5, 1e-8, 1e-11, 1e-14)]


def _first_proof(program: Program, candidates: list[Array], proofs: list[Array]) -> Array | None:
    holds = program.backend.read(*proofs)
    return next((v for v, ok in zip(candidates, holds, strict=True) if ok), None)


def farkas(program: Program, y: Array) -> Array | None:
    """Multipliers near y with y'(C x - b) > 0 for every x in the box, if there are any."""
    backend, xp, P = program.backend, program.backend.xp, program

    def proves(y: Array) -> Array:
        g = P.C.adjoint(y)
        wall = xp.where(g > 0, P.lb, P.ub)
        is_open = xp.abs(wall) > HORIZON**2
        parts = xp.concat([g * xp.where(is_open, 0.0, wall), -y * P.b])
        margin, leak = xp.sum(parts), xp.where(is_open, xp.abs(g), 0.0)
        exact = xp.all(leak <= BACKWARD_ERROR * xp.sqrt(P.C.weighted_squares(y * y)))
        clear = margin > 1e-10 * xp.sum(xp.abs(parts)) + 1e-11 + HORIZON * backend.largest(leak)
        return exact & clear

    y = xp.where(P.e > 0, 0.0, xp.where(P.is_inequality, xp.maximum(y, 0.0), y))
    candidates = _cleaned(P, y)
    return _first_proof(P, candidates, [proves(y) for y in candidates])


def descent_ray(program: Program, d: Array) -> Array | None:
    """A direction near d that no constraint or curvature opposes and that lowers the objective."""
    backend, xp, P = program.backend, program.backend.xp, program

    def proves(d: Array) -> Array:
        parts = P.c * d if P.l1 is None else P.c * d + P.l1 * xp.abs(d)
        rate, Cd = -xp.sum(parts), P.C.forward(d)
        leak = xp.where(P.is_inequality, xp.maximum(Cd, 0.0), xp.abs(Cd))
        terms = P.C.weighted_row_squares(d * d)
        if P.Q is not None:
            leak = xp.concat([leak, 1e3 * xp.abs(P.Q.forward(d))])
            terms = xp.concat([terms, P.Q.weighted_squares(d * d)])
        exact = xp.all(leak <= BACKWARD_ERROR * xp.sqrt(terms))
        return exact & (
            rate > 1e-10 * xp.sum(xp.abs(parts)) + 1e-11 + 1e-3 * HORIZON * backend.largest(leak)
        )

    if P.phi is not None:
        return None
    blocked = (P.q > 0) | xp.isfinite(xp.where(d > 0, P.ub, P.lb))
    candidates = _cleaned(P, xp.where(blocked, 0.0, d))
    return _first_proof(P, candidates, [proves(d) for d in candidates])
