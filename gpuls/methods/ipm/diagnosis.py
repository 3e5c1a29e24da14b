"""Looking for the vectors that prove a program infeasible or unbounded.

Iterates that run away point along them, roughly. Otherwise the multipliers of the least-squares
violation give the first, and the steepest direction in the recession cone gives the second. Either
is sharpened before it is put to the certificate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from gpuls.certificates.program import Program
from gpuls.certificates.rays import with_farkas, with_ray
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.sharpening import Interval, sharpen
from gpuls.maps.stack import stack
from gpuls.methods.ipm.form import Form
from gpuls.methods.ipm.newton import newton_for
from gpuls.methods.ipm.path import Settings, Visit, central_path
from gpuls.methods.ipm.polish import polish
from gpuls.methods.ipm.scaling import Units, find_units, natural_sizes, scale
from gpuls.methods.mending import mend
from gpuls.progress import Monitor
from gpuls.typing import Array

# Entries under these shares of the largest may be the iteration's noise. Each is tried.
NOISE_LEVELS = (1e-5, 1e-8, 1e-11, 1e-14)

# A vector is worth sharpening if it leaks under the share ROUGH of its terms, and its margin is
# PROMISING times that leak.
ROUGH = 1e-6
PROMISING = 1e4
SHARPENINGS = 8  # Each kind of vector is sharpened at most this often.

SOFTNESS = 1e-4  # The rows have this softness in the least-squares violation.
STIFFNESS = 1e10  # The search for a ray scales Q by this, so that a ray stays in its null space.
NEARLY_MET = 1e-9  # Mending can remove a violation of this size, in scaled units.

POLISH_FROM = 1e-6  # An auxiliary program is polished once its error is below this,
EXHAUSTED = 1e-13  # and left once it is below this.


class Diagnosis:
    def __init__(self, program: Program, tol: float, monitor: Monitor, settings: Settings) -> None:
        self.program = program
        self.tol = tol
        self.monitor = monitor
        self.settings = settings
        self.backend = program.backend
        self._zeros = program.backend.xp.zeros_like(program.c)
        self._tries = {"farkas": SHARPENINGS, "ray": SHARPENINGS}
        self._region: Verdict | None = None
        self._has_searched = False

    def look_along(self, form: Form, units: Units, visit: Visit) -> Verdict | None:
        """A proof, if the iterates are running away along one."""
        scaled = form.program
        x = form.fold(visit.v.w)
        y = _rough_farkas(scaled, form.multipliers(visit.v))
        if y is not None and (proof := self._farkas(units.x(x), units.y(y))):
            return proof
        slope = scaled.smooth_part(x)[1] if scaled.phi else scaled.c
        ray = _rough_ray(replace(scaled, c=slope), form.fold(visit.v.w - visit.previous.w))
        return None if ray is None else self._ray(units.x_unit * ray)

    def decide(self) -> Verdict | None:
        """A proof, if the program has one, after a run that gave none."""
        region = self.region()
        if region is not None and region.finding:
            return region
        if region is None or self.program.phi is not None:
            return None
        cone, units = self._in_own_units(self._cone())
        cone = replace(cone, q=self.backend.xp.ones_like(cone.q))
        stiff = cone.Q and cone.Q.scaled(self.backend.xp.full_like(cone.q, STIFFNESS), None)
        for d, _ in self._explore(replace(cone, Q=stiff)):
            ray = _rough_ray(replace(cone, q=self._zeros), d)
            if ray is not None and (proof := self._ray(units.x_unit * ray)):
                return proof
        return None

    def region(self) -> Verdict | None:
        """The verdict on a feasible point near the origin, or the proof that there is none."""
        if not self._has_searched:
            self._region = self._search_region()
            self._has_searched = True
        return self._region

    def _search_region(self) -> Verdict | None:
        backend = self.backend
        xp = backend.xp
        P = self.program
        zeros = self._zeros
        rows = backend.nonzero(P.e == 0)
        bare = replace(
            P.on_rows(rows), c=zeros, q=zeros, Q=None, l1=None, phi=None, loss=None, fitted=0
        )
        if (origin := self._judged(P.nearest)).primal_residual <= self.tol:
            return origin
        scaled, units = self._in_own_units(bare)
        for x, y in self._explore(replace(scaled, e=xp.full_like(scaled.e, SOFTNESS))):
            point = bare.judge(Candidate(units.x(x), xp.zeros_like(y)))
            excess = scaled.C.forward(backend.clip(x, scaled.lb, scaled.ub)) - scaled.b
            [miss] = backend.read(
                backend.largest(xp.where(bare.is_inequality, excess, xp.abs(excess)))
            )
            if point.primal_residual > self.tol and miss < NEARLY_MET:
                point = mend(bare, point, self.tol, self.monitor)
            if point.primal_residual <= self.tol:
                return self._judged(point.point.x)
            if (y := _rough_farkas(scaled, y)) is not None:
                y = backend.put(xp.zeros_like(P.b), rows, units.y(y))
                if proof := self._farkas(point.point.x, y):
                    return proof
        return None

    def _judged(self, x: Array) -> Verdict:
        return self.program.judge(Candidate(x, self.backend.xp.zeros_like(self.program.b)))

    def _in_own_units(self, program: Program) -> tuple[Program, Units]:
        units = find_units(program, natural_sizes(program, self.monitor))
        return scale(program, units), units

    def _cone(self) -> Program:
        """The directions in which x can go on for ever, with the objective's slope."""
        xp = self.backend.xp
        P = self.program
        zeros = self._zeros
        lb = xp.where(xp.isfinite(P.lb) | (P.q > 0), zeros, -math.inf)
        ub = xp.where(xp.isfinite(P.ub) | (P.q > 0), zeros, math.inf)
        none = xp.zeros_like(P.b)
        return replace(P, q=zeros, b=none, e=none, lb=lb, ub=ub, fitted=0, constant=0.0)

    def _explore(self, program: Program) -> Iterator[tuple[Array, Array]]:
        """Ever better (x, y) for an auxiliary program that has a solution and is scaled."""
        form = Form(program)
        newton = newton_for(form, self.settings.linear_solver, False, None, self.monitor)
        for visit in central_path(form, newton, "mehrotra", None, self.monitor):
            yield form.fold(visit.v.w), form.multipliers(visit.v)
            if visit.error(math.sqrt(POLISH_FROM)) < POLISH_FROM:
                for w, y, _ in polish(form, newton, visit.v, visit.previous, EXHAUSTED):
                    yield form.fold(w), y
            if visit.error(math.sqrt(EXHAUSTED)) < EXHAUSTED:
                return

    def _farkas(self, x: Array, y: Array) -> Verdict | None:
        xp = self.backend.xp
        P = self.program
        verdict = self._judged(x)
        if (proof := with_farkas(P, verdict, y)) or not self._may_sharpen("farkas"):
            return proof
        # Where a variable has no bound to hold it, C'y may not push it that way.
        limits = Interval(
            xp.where(xp.isfinite(P.ub), -math.inf, self._zeros),
            xp.where(xp.isfinite(P.lb), math.inf, self._zeros),
        )
        y = sharpen(P.C.T, y, Interval(*P.multiplier_box), limits, self.monitor)
        return with_farkas(P, verdict, y)

    def _ray(self, ray: Array) -> Verdict | None:
        xp = self.backend.xp
        P = self.program
        region = self.region()
        if region is None or region.finding:
            return region
        if (proof := with_ray(P, region, ray, self.tol)) or not self._may_sharpen("ray"):
            return proof

        # A ray may only lower an inequality's row, and must leave the others and Q x as they are.
        cone = self._cone()
        M = P.C
        low = xp.where(P.is_inequality, -math.inf, cone.b)
        if P.Q is not None:
            M = stack([P.C, P.Q])
            low = xp.concat([low, self._zeros])
        box = Interval(cone.lb, cone.ub)
        limits = Interval(low, xp.zeros_like(low))
        return with_ray(P, region, sharpen(M, ray, box, limits, self.monitor), self.tol)

    def _may_sharpen(self, kind: str) -> bool:
        self._tries[kind] -= 1
        return self._tries[kind] >= 0


def _first_promising(
    program: Program, v: Array, promises: Callable[[Array], Array]
) -> Array | None:
    """v without its noise, at the first level of noise that leaves it promising."""
    backend = program.backend
    xp = backend.xp
    v = backend.ratio(v, backend.largest(xp.abs(v)))
    cleaned = [xp.where(xp.abs(v) > level, v, 0.0) for level in NOISE_LEVELS]
    answers = backend.read(*map(promises, cleaned))
    return next((v for v, ok in zip(cleaned, answers, strict=True) if ok), None)


def _rough_farkas(program: Program, y: Array) -> Array | None:
    """y, cleaned, if it nearly proves that the program is infeasible."""
    backend = program.backend
    xp = backend.xp
    P = program

    def promises(y: Array) -> Array:
        g = P.C.adjoint(y)
        is_small = xp.abs(g) <= ROUGH * P.C.column_terms(y)
        wall = xp.where(g > 0, P.lb, P.ub)
        is_open = xp.isinf(wall)
        margin = backend.dot(g, xp.where(is_open, P.nearest, wall)) - backend.dot(y, P.b)
        leak = backend.largest(xp.where(is_open, xp.abs(g), 0.0))
        return xp.all(is_small | ~is_open) & (margin > PROMISING * (leak + backend.eps))

    y = xp.where(P.e > 0, 0.0, xp.where(P.is_inequality, xp.maximum(y, 0.0), y))
    return _first_promising(P, y, promises)


def _rough_ray(program: Program, d: Array) -> Array | None:
    """d, cleaned, if it nearly proves that the program is unbounded."""
    backend = program.backend
    xp = backend.xp
    P = program

    def promises(d: Array) -> Array:
        rate = -backend.dot(P.c, d) - (0.0 if P.l1 is None else backend.dot(P.l1, xp.abs(d)))
        change = P.C.forward(d)
        terms = P.C.row_terms(d)
        leak = xp.where(P.is_inequality, xp.maximum(change, 0.0), xp.abs(change))
        if P.Q is not None:
            leak = xp.concat([leak, xp.abs(P.Q.forward(d))])
            terms = xp.concat([terms, P.Q.row_terms(d)])
        is_small = xp.all(leak <= ROUGH * terms)
        return is_small & (rate > PROMISING * (backend.largest(leak) + backend.eps))

    is_walled = (P.q > 0) | xp.isfinite(xp.where(d > 0, P.ub, P.lb))
    return _first_promising(P, xp.where(is_walled, 0.0, d), promises)
