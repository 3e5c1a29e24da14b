"""Solving a program by the interior-point method: in the data's units, and then in its own."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.methods.ipm.diagnosis import Diagnosis
from gpuls.methods.ipm.finish import Finish, Referee
from gpuls.methods.ipm.first_point import first_point_inside
from gpuls.methods.ipm.form import Form
from gpuls.methods.ipm.newton import newton_for
from gpuls.methods.ipm.path import Settings, Visit, central_path
from gpuls.methods.ipm.scaling import (
    Units,
    find_units,
    natural_sizes,
    quadratic_model,
    scale,
    units_around,
)
from gpuls.methods.mending import mend
from gpuls.progress import Monitor
from gpuls.typing import Array

# These two are objectives, in scaled units.
NEGLIGIBLE = 1e-8  # One below this is shown as zero.
SMALL = 1e-2  # One below this is too small a measure for the gap that calls the certificate.
HUGE = 1e7  # An iterate this large, in scaled units, is tested as a ray.
# An iterate this large needs other units: for a quadratic objective, and for a general one, which
# may pass through many orders of magnitude on its way.
OUTGROWN = {True: 1e12, False: 1e5}
RESCALINGS = {True: 3, False: 16}
NEAR = 1e-5  # A run that stalls with this error needs other units sooner than a diagnosis.
NEW_UNITS = 8  # Another run is worthwhile only if some unit changes by this factor.


class Run(NamedTuple):
    verdict: Verdict
    last: Candidate
    """The iterate that came nearest, or the one that outgrew its units."""
    was_near: bool = False


def solve_program(
    program: Program,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    start: Array | None = None,
    referee: Referee | None = None,
    sizes: Array | None = None,
) -> Verdict:
    """The best point found, or a proof that there is none. A `referee` replaces both proofs."""
    xp = program.backend.xp
    diagnosis = None if referee else Diagnosis(program, tol, monitor, settings)
    referee = referee or Referee(program.judge, partial(mend, program, tol=tol, monitor=monitor))
    follow = partial(_follow, program, tol, monitor, settings, referee, diagnosis)
    start = first_point_inside(program, start, monitor)
    model = quadratic_model(program, start)
    if sizes is None:
        sizes = xp.ones_like(program.c) if settings.is_dual else natural_sizes(model, monitor)
    units = find_units(model, sizes)
    best, last, was_near = follow(units, start)
    if diagnosis and not (best.settles(tol) or was_near or monitor.stop):
        best = diagnosis.decide() or best

    # The answer may be far from the size that the data suggested, so try again in its own units.
    for _ in range(RESCALINGS[program.phi is None]):
        if best.settles(tol) or monitor.stop:
            break
        old = units
        units = units_around(program, last, old)
        if not _differ(program, old, units):
            break
        verdict, last, _ = follow(units, None if program.phi is None else last.x)
        is_lower = verdict.primal_residual <= tol and verdict.objective < best.objective
        is_better = verdict.error <= best.error or (is_lower and program.phi is not None)
        best = verdict if verdict.settles(tol) or is_better else best
    if diagnosis and was_near and not (best.settles(tol) or monitor.stop):
        best = diagnosis.decide() or best
    return best


def _differ(program: Program, old: Units, new: Units) -> bool:
    backend = program.backend
    growth = backend.ratio(new.x_unit, old.x_unit)
    change = backend.xp.maximum(backend.ratio(old.x_unit, new.x_unit), growth)
    values = old.value_unit / new.value_unit
    return max(*backend.read(backend.largest(change)), values, 1 / values) >= NEW_UNITS


def _follow(
    program: Program,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    referee: Referee,
    diagnosis: Diagnosis | None,
    units: Units,
    start: Array | None,
) -> Run:
    form = Form(scale(program, units))
    start = None if start is None else program.backend.ratio(start, units.x_unit)
    newton = newton_for(form, settings.linear_solver, settings.is_dual, start, monitor)
    monitor.uses(f"ipm/{newton.system.engine.name}")
    finish = Finish(form, newton, units, referee, tol, settings.polish)
    shown = monitor.through(units.y if settings.is_dual else lambda w: units.x(form.fold(w)))
    value_unit = -units.value_unit if settings.is_dual else units.value_unit
    nearest: Visit | None = None
    outgrown = OUTGROWN[program.phi is None]
    for visit in central_path(form, newton, settings.step_rule, start, monitor):
        shown.report(
            "ipm",
            visit.v.y if settings.is_dual else visit.v.w,
            value_unit * visit.objective,
            visit.error(NEGLIGIBLE),
            primal=visit.primal,
            dual=visit.dual,
            rho=newton.system.rho,
            delta=newton.system.delta,
        )
        if nearest is None or visit.error(SMALL) <= nearest.error(SMALL):
            nearest = visit
        if visit.error(SMALL) <= tol and not monitor.interrupted:
            finish.examine(visit)
        elif visit.size > min(HUGE, outgrown) and not finish.passes:
            if diagnosis and (proof := diagnosis.look_along(form, units, visit)):
                return Run(proof, proof.point)
            if visit.size > outgrown:
                nearest = visit
                break
        if finish.is_done():
            return Run(finish.best, finish.best.point)
    assert nearest is not None
    if finish.passes or monitor.stop or nearest.size > outgrown:
        finish.offer(nearest)
    else:
        finish.examine(nearest, is_last=True)
    is_open = diagnosis and not (finish.passes or monitor.stop)
    proof = diagnosis.look_along(form, units, visit) if diagnosis and is_open else None
    return Run(
        proof or finish.best,
        finish.candidate(nearest.v.w, form.multipliers(nearest.v)),
        nearest.error(SMALL) < NEAR,
    )
