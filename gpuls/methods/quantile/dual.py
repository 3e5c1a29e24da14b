"""The Frisch-Newton method (Portnoy and Koenker, 1997): the interior-point method on the dual.

The dual has only bounds and n equalities, whose multipliers are x. A constraint on x enters it as
an observation whose u is bounded on one side, or on none.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from gpuls.certificates.program import Program
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.kkt import cut
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import sparse_map
from gpuls.maps.stack import stack
from gpuls.methods.ipm.diagnosis import Diagnosis
from gpuls.methods.ipm.finish import Referee
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ipm.solver import solve_program
from gpuls.methods.mending import mend
from gpuls.methods.outliers import usual_size
from gpuls.methods.quantile.estimate import estimate
from gpuls.progress import Monitor
from gpuls.typing import Array

HEAVY = 1e5  # A row is heavy if it has this many times the usual weight.

# x is on a bound that pushes it if it is within this share of the size that the data gives it.
ON_BOUND = 1e-6


def _dual(rows: list[LinearMap], d: Array, low: Array, high: Array) -> Program:
    backend = rows[0].backend
    xp = backend.xp
    n = rows[0].shape[1]
    none = backend.zeros(n)
    return Program(c=-d, q=xp.zeros_like(d), C=stack(rows).T, b=none, e=none, lb=low, ub=high)


def _solve(
    dual: Program, tol: float, monitor: Monitor, settings: Settings, referee: Referee
) -> Verdict:
    """A row with a huge weight is first taken as an equality, by freeing its u."""
    backend = dual.backend
    xp = backend.xp
    settings = replace(settings, is_dual=True)
    widths = xp.where(xp.isfinite(dual.ub - dual.lb), dual.ub - dual.lb, 0.0)
    is_heavy = widths > HEAVY * usual_size(backend, widths)
    if backend.read(xp.any(is_heavy))[0]:
        lb = xp.where(is_heavy, -math.inf, dual.lb)
        ub = xp.where(is_heavy, math.inf, dual.ub)
        found = solve_program(replace(dual, lb=lb, ub=ub), tol, monitor, settings, None, referee)
        if found.error <= tol or monitor.stop:
            return found
    return solve_program(dual, tol, monitor, settings, None, referee)


def frisch_newton(problem: Quantile, tol: float, monitor: Monitor, settings: Settings) -> Verdict:
    referee = Referee(lambda point: estimate(problem, point.y, point.x))
    dual = _dual([problem.A], problem.d, problem.low, problem.high)
    return _solve(dual, tol, monitor, settings, referee)


def frisch_newton_constrained(
    program: Program, tol: float, monitor: Monitor, settings: Settings
) -> Verdict:
    """For a program whose only objective is its loss."""
    backend = program.backend
    xp = backend.xp
    P = program
    m, n = P.C.shape
    diagnosis = Diagnosis(P, tol, monitor, settings)
    if (region := diagnosis.region()) and region.finding:
        return region

    # Each finite bound becomes a row of B x <= limits.
    limits = xp.concat([xp.where(P.lb == P.ub, math.inf, -P.lb), P.ub])
    sides = backend.nonzero(xp.isfinite(limits))
    count = sides.shape[0]
    signs = 1 - 2 * backend.as_real(sides < n)
    places = sides % max(n, 1)
    B = sparse_map(backend, backend.arange(count + 1), places, signs, (count, n))
    lowest = xp.where(xp.take(P.lb == P.ub, places), -math.inf, backend.zeros(count))
    low, high = P.multiplier_box
    dual = _dual(
        [P.C, B],
        xp.concat([P.b, xp.take(limits, sides)]),
        -xp.concat([high, backend.full(count, math.inf)]),
        -xp.concat([low, lowest]),
    )
    fitted = backend.as_real(backend.arange(m) < P.fitted)
    size = backend.ratio(backend.norm(fitted * P.b), xp.sqrt(P.C.weighted_squares(fitted)))

    def judge(point: Candidate) -> Verdict:
        y, pushes = cut(-point.x, m)
        x = point.y
        z = -B.adjoint(pushes)
        wall = xp.where(z > 0, P.lb, xp.where(z < 0, P.ub, x))
        verdict = P.judge(Candidate(xp.where(xp.abs(x - wall) <= ON_BOUND * size, wall, x), y))
        return verdict if verdict.error <= tol else P.judge(Candidate(x, y))

    referee = Referee(judge, partial(mend, P, tol=tol, monitor=monitor))
    return _solve(dual, tol, monitor, settings, referee)
