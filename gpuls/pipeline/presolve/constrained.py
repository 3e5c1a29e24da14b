"""The way of every problem with constraints: presolve, run, map back, and judge."""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.certificates.dust import without_dust
from gpuls.certificates.program import Program
from gpuls.certificates.rays import with_farkas, with_ray
from gpuls.certificates.verdict import INFEASIBLE, UNBOUNDED, Candidate, Verdict
from gpuls.methods.ipm.finish import Referee
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ipm.solver import solve_program
from gpuls.methods.mending import mend
from gpuls.pipeline.presolve.reduction import Reduction
from gpuls.pipeline.presolve.relaxation import Relaxation, without_tiny_limits
from gpuls.progress import Monitor
from gpuls.typing import Array

# Takes a program, and the natural sizes of its variables if they are known.
Method = Callable[[Program, Array | None], Verdict]

# The rounding of everyday numbers, in the caller's units.
USUAL_ROUNDING = 1e-14
LARGEST_ROUNDING = 1e-10


def solve_constrained(
    program: Program, method: Method, tol: float, monitor: Monitor, start: Array | None = None
) -> Verdict:
    """The verdict on the program as it is given, whatever the method was shown."""
    backend = program.backend
    xp = backend.xp
    P = program
    if monitor.interrupted:
        return P.judge(Candidate(P.nearest if start is None else start, xp.zeros_like(P.b)))

    def cleaned(largest: float) -> Verdict | None:
        if (guess := without_tiny_limits(P, largest, monitor)) is None:
            return None
        found = _presolved(guess, method, tol, monitor, start)
        meant = without_dust(P, found.point.x)
        verdict = restate(meant, found, tol)
        if found.error <= tol < verdict.error:
            verdict = mend(meant, verdict, tol, monitor)
        return verdict if verdict.error <= tol or verdict.finding == UNBOUNDED else None

    # Either order gives a verdict that holds. This one guesses which will be quicker.
    [looks_dusty] = backend.read(xp.any((P.e == 0) & (P.b != 0) & (xp.abs(P.b) < USUAL_ROUNDING)))
    if looks_dusty and (verdict := cleaned(LARGEST_ROUNDING)):
        return verdict
    verdict = _presolved(P, method, tol, monitor, start)
    is_over = verdict.error <= tol or verdict.finding == UNBOUNDED or looks_dusty or monitor.stop
    return verdict if is_over else cleaned(math.inf) or verdict


def _presolved(
    program: Program, method: Method, tol: float, monitor: Monitor, start: Array | None
) -> Verdict:
    reduction = Reduction(program)
    relaxation = Relaxation(reduction.program, monitor, start)
    best = None
    while True:
        if relaxation.is_whole:
            found = method(reduction.program, relaxation.sizes)
        else:
            inner = Reduction(relaxation.program)
            found = method(inner.program, None)
            found = found._replace(point=inner.restore(found.point))
        verdict = restate(program, found._replace(point=reduction.restore(found.point)), tol)
        if found.error <= tol < verdict.error and verdict.gap <= tol and relaxation.is_whole:
            verdict = mend(program, verdict, tol, monitor)
        best = verdict if best is None or verdict.error <= best.error or verdict.finding else best
        if best.settles(tol) or relaxation.is_whole or monitor.stop:
            return _nearest_if_as_good(program, best, tol)
        relaxation.restore(found)


def by_interior_point(
    program: Program,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    start: Array | None = None,
    *,
    judge: Callable[[Candidate], Verdict] | None = None,
) -> Verdict:
    """A `judge` of the caller's own needs all the variables, so only far bounds are dropped."""
    if judge is not None:
        near = Relaxation(program, monitor).program
        return solve_program(near, tol, monitor, settings, start, Referee(judge))
    return solve_constrained(
        program,
        lambda part, sizes: solve_program(part, tol, monitor, settings, start, sizes=sizes),
        tol,
        monitor,
        start,
    )


def restate(program: Program, found: Verdict, tol: float) -> Verdict:
    """What was found for a related program, put to this one's certificates."""
    point = found.point
    if found.finding == INFEASIBLE:
        plain = program.judge(Candidate(point.x, program.backend.xp.zeros_like(point.y)))
        return with_farkas(program, plain, point.y) or plain
    verdict = program.judge(point)
    return (found.finding == UNBOUNDED and with_ray(program, verdict, point.ray, tol)) or verdict


def _nearest_if_as_good(program: Program, verdict: Verdict, tol: float) -> Verdict:
    """Where every limit is loose, nothing else gives the minimizers' face a size."""
    backend = program.backend
    xp = backend.xp
    x = verdict.point.x
    if verdict.error > tol or program.fitted or program.phi is not None:
        return verdict
    rise = program.smooth_part(program.nearest)[0] - verdict.objective
    if not backend.read(rise <= tol * backend.dot(xp.abs(program.c), xp.abs(x)))[0]:
        return verdict
    nearest = program.judge(verdict.point._replace(x=program.nearest))
    return nearest if nearest.error <= tol else verdict
