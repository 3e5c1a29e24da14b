"""The regularized primal-dual interior-point method (Dehghani and Orban; Friedlander and Orban).

With the inequalities stacked as slacks s and multipliers z, it follows the central path

    grad f + C'y - P'z = 0,   C x - e y + s = b,   P x - s = bound,   s z = mu,

as mu falls to zero. `linalg.refinement` supplies the proximal terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.linalg.kkt import Accuracy
from gpuls.methods.ipm.certificates import NEGLIGIBLE, Solution, assess, descent_ray, farkas
from gpuls.methods.ipm.form import Form, Point
from gpuls.methods.ipm.newton import Newton, newton_for
from gpuls.methods.ipm.polish import polish
from gpuls.methods.ipm.program import Program, Units, interior, scale
from gpuls.methods.ipm.steps import STEP_RULES, safeguarded, starting_point
from gpuls.progress import Monitor
from gpuls.result import Status
from gpuls.typing import Array

MAX_ITERATIONS = 300
PATIENCE = 25  # iterations without progress
EXTRA = 4  # iterations past the tolerance, in the hope of a polish that works
# Users check feasibility in their own units, and a few more steps gain many digits of it. So at a
# tight tolerance, a point that passes with less than this margin gets up to SPARE more iterations.
MARGIN, SPARE = 100, 6
HUGE = 1e7  # an iterate this large, in scaled units, is tested as a certificate
# The share of the gap that a Newton solve's residual may be worth.
FORCING = {True: 1e-3, False: 0.3}


@dataclass(frozen=True)
class Settings:
    step_rule: str = "mehrotra"
    linear_solver: str = "auto"
    polish: bool = True


class Visit(NamedTuple):
    """An iterate with estimates of its quality, in scaled units."""

    v: Point
    previous: Point
    objective: float
    gap: float
    primal: float
    dual: float
    size: float
    mu: float

    def error(self, floor: float) -> float:
        return max(self.gap / max(abs(self.objective), floor), self.primal, self.dual)


def central_path(
    form: Form, newton: Newton, step_rule: str, start: Array | None, monitor: Monitor
) -> Iterator[Visit]:
    """The iterates, until they stop improving or the monitor says to stop."""
    backend, xp, norm = form.backend, form.backend.xp, form.backend.norm
    previous = v = starting_point(form, newton, start)
    rule = STEP_RULES[step_rule](form, newton, v)
    if form.program.phi is not None:
        rule = safeguarded(form, newton, rule)
    forcing, records, idle = FORCING[newton.system.engine.is_direct], [math.inf] * 3, 0
    for _ in range(monitor.allowance(MAX_ITERATIONS) + 1):
        r, y = form.residuals(v), form.multipliers(v)
        sz, size_w, size_y = backend.dot(v.s, v.z), 1 + norm(v.w), 1 + norm(y)
        gap = sz + xp.abs(backend.dot(v.w, r.dual)) + xp.abs(backend.dot(y, r.rows))
        primal = norm(r.rows) + norm(xp.maximum(-r.bounds - v.s[: form.bounds], 0.0))
        dual = norm(r.dual)
        estimates = (
            r.objective,
            gap,
            primal / size_w,
            dual / (size_y + norm(v.z)),
            size_w + size_y,
            sz,
        )
        *figures, primal_now, dual_now = backend.read(*estimates, primal, dual)
        if not math.isfinite(sum(figures)) and v is not previous:
            return
        yield Visit(v, previous, *figures)
        now = figures[1], primal_now * (figures[2] > 1e-12), dual_now * (figures[3] > 1e-12)
        idle = 0 if any(a < 0.9 * b for a, b in zip(now, records, strict=True)) else idle + 1
        records = [a if a < 0.9 * b else b for a, b in zip(now, records, strict=True)]
        if idle > PATIENCE or monitor.stop:
            return
        worth = forcing * (sz if form.pairs else 1e-3 * (gap + primal + dual))
        floor = backend.eps * (size_w + size_y)
        accuracy = Accuracy(
            xp.maximum(
                xp.minimum(worth / size_w, forcing * (dual + 1e-3 * size_y * xp.sqrt(sz))), floor
            ),
            xp.maximum(
                xp.minimum(worth / size_y, forcing * (primal + 1e-3 * size_w * xp.sqrt(sz))), floor
            ),
        )
        newton.factor(v)
        previous, v = v, v.moved(*rule(v, r, accuracy))
        monitor.tally.iterations += 1


class _Best:
    """The best point so far: one that passes, then a polished one, then the most accurate."""

    def __init__(self, tol: float) -> None:
        self.tol, self.passes, self.is_polished = tol, False, False
        self.point: Solution
        self._rank: tuple[bool, bool, float] | None = None

    def offer(self, point: Solution, is_polished: bool) -> None:
        passes = point.error <= self.tol
        error = max(point.error, MARGIN * point.primal_residual) if passes else point.error
        rank = not passes, not is_polished, error
        if (passes or not is_polished) and (self._rank is None or rank <= self._rank):
            self.point, self.passes, self.is_polished, self._rank = point, passes, is_polished, rank

    @property
    def has_margin(self) -> bool:
        return MARGIN * self.point.primal_residual <= self.tol


def solve_program(
    program: Program,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    start: Array | None = None,
    rounded: Callable[[Array], Array] = lambda x: x,
) -> Solution:
    """The best point found, graded on the caller's data after `rounded` has been applied to it."""
    backend, (scaled, units) = program.backend, scale(program, start)
    form = Form(scaled)
    start = None if start is None else backend.ratio(start, units.x_unit)
    newton = newton_for(form, settings.linear_solver, starting_guess(form, start), monitor)
    monitor.uses(f"ipm/{newton.system.engine.name}")

    def graded(w: Array, y: Array) -> Solution:
        return assess(program, units, rounded(units.x(form.fold(w))), units.y(y))

    def try_polish(visit: Visit) -> None:
        for candidate in polish(form, newton, visit.v, visit.previous, tol):
            best.offer(graded(*candidate), is_polished=True)
            if best.is_polished:
                return

    shown = monitor.through(units.y if program.is_dual else lambda w: units.x(form.fold(w)))
    value_unit = -units.value_unit if program.is_dual else units.value_unit
    nearest: Visit | None = None
    best, can_polish = _Best(tol), settings.polish and program.phi is None
    extra, spare = 0, SPARE if newton.system.engine.is_direct and tol < 1e-6 else 0
    for visit in central_path(form, newton, settings.step_rule, start, monitor):
        v, error = visit.v, visit.error(NEGLIGIBLE)
        shown.report(
            "ipm", v.y if program.is_dual else v.w, value_unit * visit.objective, error,
            primal=visit.primal, dual=visit.dual, rho=newton.system.rho, delta=newton.system.delta,
        )  # fmt: skip
        nearest = visit if nearest is None or visit.error(1e-2) <= nearest.error(1e-2) else nearest
        if visit.error(1e-2) <= tol:
            best.offer(graded(v.w, form.multipliers(v)), is_polished=False)
            extra += 1
            if can_polish and extra <= 2 * EXTRA and not monitor.interrupted:
                try_polish(visit)
        elif not best.passes and visit.size > HUGE and (proof := _proof_at(form, visit)):
            last = graded(v.w, form.multipliers(v))
            return _diagnose(program, scaled, units, last, tol, monitor, settings, proof)
        if best.is_polished or (best.passes and (not can_polish or extra > EXTRA)):
            if best.has_margin or not spare:
                return best.point
            spare -= 1
    assert nearest is not None
    best.offer(graded(nearest.v.w, form.multipliers(nearest.v)), is_polished=False)
    if can_polish and not (best.passes or monitor.stop):
        try_polish(nearest)
    if best.passes or monitor.stop:
        return best.point
    proof = _proof_at(form, visit) or (None, None)
    return _diagnose(program, scaled, units, best.point, tol, monitor, settings, proof)


def starting_guess(form: Form, start: Array | None) -> Array:
    xp, program = form.backend.xp, form.program
    ones = xp.ones_like(program.c)
    return (
        interior(program, 0 * ones, ones)
        if start is None
        else interior(program, start, 1e-3 * ones)
    )


def _proof_at(form: Form, visit: Visit) -> tuple[Array | None, Array | None] | None:
    """A Farkas vector or a descent ray, if the iterates are running away along one."""
    v, previous, program = visit.v, visit.previous, form.program
    y = form.multipliers(v)
    if (proof := farkas(program, y)) is not None:
        return proof, None
    ray = descent_ray(program, form.fold(v.w - previous.w))
    return None if ray is None else (None, ray)


def _explore(
    program: Program, monitor: Monitor, settings: Settings
) -> Iterator[tuple[Array, Array]]:
    """Ever better (x, y) for an auxiliary program that has a solution and needs no scaling."""
    form = Form(program)
    choice = settings.linear_solver
    newton = newton_for(form, choice, program.c, monitor)
    for visit in central_path(form, newton, "mehrotra", None, monitor):
        yield form.fold(visit.v.w), form.multipliers(visit.v)
        if visit.error(1e-3) < 1e-6:
            for w, y in polish(form, newton, visit.v, visit.previous, 1e-12):
                yield form.fold(w), y
        if visit.error(1e-8) < 1e-13:
            return


def _diagnose(
    program: Program,
    scaled: Program,
    units: Units,
    best: Solution,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    proof: tuple[Array | None, Array | None],
) -> Solution:
    """Decide whether a solve failed because the program is infeasible or unbounded.

    The multipliers of the least-squares violation prove the first. The second needs a feasible
    point, which the same problem gives, and a ray: the steepest one in the recession cone.
    """
    backend, xp, (y, ray) = program.backend, program.backend.xp, proof
    zeros, hard, feasible = xp.zeros_like(scaled.c), scaled.e == 0, None
    bare = replace(scaled, c=zeros, q=zeros, Q=None, l1=None, phi=None, squares=0, constant=0.0)
    if y is None:
        relaxed = replace(bare, e=xp.where(hard, backend.full((), 1e-4), 1e12))
        for x, multipliers in _explore(relaxed, monitor, settings):
            x = backend.clip(x, scaled.lb, scaled.ub)
            soft = backend.ratio(scaled.C.forward(x) - scaled.b, scaled.e)
            if (point := assess(program, units, units.x(x), units.y(soft))).primal_residual <= tol:
                feasible = point
                break
            if (y := farkas(scaled, multipliers)) is not None:
                break
    if y is not None:
        y = units.y(y)
        y = y / backend.largest(xp.abs(y))
        return replace(best, y=y, z=program.C.adjoint(y), verdict=Status.INFEASIBLE)
    if feasible is not None and ray is None and program.phi is None:
        closed = scaled.q > 0
        cone = replace(
            bare,
            c=scaled.c,
            q=xp.ones_like(zeros),
            Q=None if scaled.Q is None else scaled.Q.scaled(backend.full(zeros.shape, 1e10), None),
            l1=scaled.l1,
            b=xp.zeros_like(scaled.b),
            e=xp.zeros_like(scaled.e),
            lb=xp.where(xp.isfinite(scaled.lb) | closed, zeros, -math.inf),
            ub=xp.where(xp.isfinite(scaled.ub) | closed, zeros, math.inf),
        )
        cone, cone_units = scale(cone)
        rays = (descent_ray(scaled, cone_units.x(d)) for d, _ in _explore(cone, monitor, settings))
        ray = next((d for d in rays if d is not None), None)
    if feasible is not None and ray is not None:
        ray = units.x_unit * ray
        return replace(feasible, verdict=Status.UNBOUNDED, ray=ray / backend.largest(xp.abs(ray)))
    return best
