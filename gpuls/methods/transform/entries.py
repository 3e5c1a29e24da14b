"""The methods for a penalty on W x, each in the form that the table of routes takes."""

from __future__ import annotations

import math
from typing import Protocol

from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.methods.ledger import partition
from gpuls.methods.run import Run
from gpuls.methods.transform.admm import Admm
from gpuls.methods.transform.flat import if_flat
from gpuls.methods.transform.one_axis import denoise_along_axis
from gpuls.methods.transform.primal_dual import PrimalDual
from gpuls.progress import Monitor
from gpuls.typing import Array

# Iterations between looks: at least, at most, and as a share of all so far.
FIRST_LOOK, LAST_LOOK, LOOK_SHARE = 5, 50, 0.15
# A method has stalled if its error has not fallen by PROGRESS in the last three quarters of its
# iterations, and PATIENCE more.
PATIENCE, PROGRESS = 500, 0.9
FALL = 1e-3  # or its objective by this share
LEAVING = 0.25  # the share of a batch that must be proved before the rest start again without it
BRIEF = 1000  # iterations, where a program can finish the work
DENOISING = 400  # iterations, after which the solves of ADMM repay their cost
LARGE = 1 << 22  # samples, from which the memory that ADMM would take matters more
WARM_AGE = 12  # iterations, which a start with a dual vector stands for
EVEN = 10  # the most that the curvatures of the samples may differ, for the primal-dual method


class Splitting(Protocol):
    name: str

    def __init__(
        self, proof: TransformProof, start: Point, age: int, tol: float, monitor: Monitor
    ) -> None:
        """`age` is the number of iterations that led to the start."""

    def advance(self, count: int) -> None: ...

    def look(self, is_last: bool) -> tuple[Verdict, Duals]: ...


def one_axis(problem: Statement, start: Point, run: Run) -> Verdict:
    run.monitor.uses("dynamic-programming")
    run.monitor.tally.iterations += 1
    proof = TransformProof(problem)
    x, duals = denoise_along_axis(proof)
    verdict = proof.judge(x, duals)
    figures = problem.backend.read(*map(problem.backend.xp.max, (verdict.objective, verdict.error)))
    run.monitor.report("dynamic-programming", x, *figures)
    return _shown(proof, verdict, duals, run)


def suits_primal_dual(problem: Statement) -> bool:
    backend, xp = problem.backend, problem.backend.xp
    assert problem.transform is not None
    if problem.transform.gradient is None or problem.constraints is not None:
        return False
    form = problem.A.normal_form()
    if form is None or not form.is_diagonal:
        return False
    curvature = form.values + problem.penalty.l2
    least, most = xp.min(curvature, axis=1), xp.max(curvature, axis=1)
    return bool(backend.read(xp.all((least > 0) & (most <= EVEN * least)))[0])


def primal_dual(problem: Statement, start: Point, run: Run) -> Verdict:
    is_large = problem.A.shape[1] > LARGE
    return _until_proved(PrimalDual, problem, start, run, math.inf if is_large else DENOISING)


def admm(problem: Statement, start: Point, run: Run) -> Verdict:
    return _until_proved(Admm, problem, start, run, math.inf)


def brief_admm(problem: Statement, start: Point, run: Run) -> Verdict:
    return _until_proved(Admm, problem, start, run, BRIEF)


def _shown(proof: TransformProof, verdict: Verdict, duals: Duals, run: Run) -> Verdict:
    """With the dual vectors, if they are wanted."""
    return (
        verdict._replace(point=proof.shown(verdict.point.x, duals)) if run.keeps_duals else verdict
    )


def _until_proved(
    kind: type[Splitting], problem: Statement, start: Point, run: Run, limit: float, age: int = 0
) -> Verdict:
    backend, xp, monitor, tol = problem.backend, problem.backend.xp, run.monitor, run.tol
    monitor.uses(kind.name)
    proof = TransformProof(problem)
    age = max(age, WARM_AGE * (start.u is not None))
    method = kind(proof, start, age, tol, monitor)
    best: Verdict | None = None
    record = lowest = math.inf
    improved = count = age
    while True:
        steps = max(FIRST_LOOK, min(int(LOOK_SHARE * count), LAST_LOOK))
        steps = 0 if monitor.interrupted else min(steps, monitor.allowance(steps))
        method.advance(steps)
        count += steps
        monitor.tally.iterations += steps

        is_last = bool(monitor.stop) or count >= min(limit, 4 * (improved + PATIENCE))
        verdict, duals = method.look(is_last)
        best = _better(problem, _shown(proof, verdict, duals, run), best, tol)
        if flat := if_flat(proof, duals, monitor):
            best = _better(problem, _shown(proof, *flat, run), best, tol)
        is_open = ~(best.error <= tol)
        left, objective, error = backend.read(
            xp.count_nonzero(is_open), xp.max(best.objective), xp.max(best.error)
        )
        if error < PROGRESS * record or objective < (1 - FALL) * lowest:
            improved = count
            record, lowest = min(error, record), objective
        if monitor.report(kind.name, best.point.x, objective, error) or not left or is_last:
            return _widened(problem, best)
        if left <= (1 - LEAVING) * problem.count:
            break
        del verdict, duals

    run.ledger.charge(problem.ids)
    todo = partition(backend, is_open, int(left))[0]
    resumed = rows.take(backend, Point(verdict.point.x, u=proof.transform.joined(duals.u)), todo)
    del method
    rest = problem.take(todo)
    found = _until_proved(kind, rest, resumed, run, limit, count)
    run.ledger.charge(rest.ids)
    best = _widened(problem, best)
    return rows.put(backend, best, todo, _better(rest, found, rows.take(backend, best, todo), tol))


def _widened(problem: Statement, verdict: Verdict) -> Verdict:
    return verdict._replace(point=verdict.point._replace(x=problem.backend.widen(verdict.point.x)))


def _better(problem: Statement, new: Verdict, old: Verdict | None, tol: float) -> Verdict:
    """A proved point stays. Otherwise the lower one does, or under constraints the latest."""
    if old is None:
        return new
    backend, xp = problem.backend, problem.backend.xp
    is_sharper = (new.objective == old.objective) & (new.error < old.error)
    is_lower = (new.objective < old.objective) | is_sharper | (old.primal_residual > tol)
    wins: Array = ~(old.error <= tol) & ((new.error <= tol) | is_lower)
    all_win, any_wins = backend.read(xp.all(wins), xp.any(wins))
    if all_win or not any_wins:
        return new if all_win else old
    return rows.where(backend, wins, _widened(problem, new), _widened(problem, old))
