"""The outer loop of a splitting method: it iterates and looks, until every problem is proved."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.loops import STEPS_PER_RECORDING
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.methods.ledger import partition
from gpuls.methods.run import Run
from gpuls.methods.transform.flat import if_flat
from gpuls.typing import Array

# The iterations between two looks are this share of all so far, which is then the most that can be
# wasted after the answer, but never more than the next number.
LOOK_SHARE = 0.15
LONGEST_WAIT = 50

# A method has stalled if it has not improved in the last three quarters of its iterations, less
# PATIENCE. To improve is to cut the error by the factor PROGRESS, or the objective by the share
# FALL.
PATIENCE = 500
PROGRESS = 0.9
FALL = 1e-3

LEAVING = 0.25  # Once this share of a batch is proved, the rest start again without it.
WARM_AGE = 12  # A start with a dual vector stands for this many iterations.


class Splitting(Protocol):
    name: str

    def advance(self, count: int) -> None: ...

    def look(self, is_last: bool) -> tuple[Verdict, Duals]: ...


# It takes the proof, the start, and the number of iterations that led to that. None declines.
Begin = Callable[[TransformProof, Point, int, Run], Splitting | None]


def until_proved(
    begin: Begin, problem: Statement, start: Point, run: Run, limit: float, age: int = 0
) -> Verdict | None:
    monitor = run.monitor
    proof = TransformProof(problem)
    count = max(age, WARM_AGE * (start.u is not None))
    method = begin(proof, start, count, run)
    if method is None:
        return None
    monitor.uses(method.name)
    best = _Best(proof, run, count)
    tried_flat_at = 0
    while True:
        steps = 0 if monitor.interrupted else min(_wait(count), monitor.allowance(LONGEST_WAIT))
        method.advance(steps)
        count += steps
        monitor.tally.iterations += steps

        has_stalled = count >= 4 * (best.improved_at + PATIENCE)
        is_last = bool(monitor.stop) or count >= limit or has_stalled
        verdict, duals = method.look(is_last)
        standing = best.consider(verdict, duals, count)
        if standing.left and (is_last or count >= 2 * tried_flat_at):
            tried_flat_at = count
            if flat := if_flat(proof, duals, monitor):
                standing = best.consider(*flat, count)
            del flat

        must_stop = monitor.report(method.name, best.x, standing.objective, standing.error)
        if must_stop or is_last or not standing.left:
            return best.verdict()
        if standing.left <= (1 - LEAVING) * problem.count:
            break
        del verdict, duals

    resumed = Point(verdict.point.x, u=proof.transform.joined(duals.u))
    del method
    return _with_rest_proved(begin, problem, best.verdict(), resumed, run, limit, count)


def _wait(count: int) -> int:
    units = round(LOOK_SHARE * count / STEPS_PER_RECORDING)
    return min(max(units, 1) * STEPS_PER_RECORDING, LONGEST_WAIT)


def _with_rest_proved(
    begin: Begin, problem: Statement, best: Verdict, start: Point, run: Run, limit: float, age: int
) -> Verdict:
    """Go on with only the problems that are still open."""
    backend = problem.backend
    run.ledger.charge(problem.ids)
    is_open = ~(best.error <= run.tol)
    [left] = backend.read(backend.xp.count_nonzero(is_open))
    todo, _ = partition(backend, is_open, int(left))
    rest = problem.take(todo)
    found = until_proved(begin, rest, rows.take(backend, start, todo), run, limit, age)
    run.ledger.charge(rest.ids)
    if found is None:
        return best
    old = rows.take(backend, best, todo)
    wins, _ = _contest(backend, _Figures.of(found), _Figures.of(old), run.tol)
    return rows.put(backend, best, todo, rows.where(backend, wins > 0, found, old))


class _Figures(NamedTuple):
    objective: Array
    primal_residual: Array
    error: Array

    @classmethod
    def of(cls, verdict: Verdict) -> _Figures:
        return cls(verdict.objective, verdict.primal_residual, verdict.error)


class Standing(NamedTuple):
    """How a batch stands after a contest between two verdicts."""

    winners: Array
    """How many of the new points were better."""
    left: Array
    """How many problems are still open."""
    objective: Array
    """The largest, as is the next."""
    error: Array


@fused
def _contest(xp: Vocabulary, new: _Figures, old: _Figures, tol: float) -> tuple[Array, Standing]:
    """A proved point stays. Otherwise the lower one wins, or under constraints the newer one."""
    is_sharper = (new.objective == old.objective) & (new.error < old.error)
    is_lower = (new.objective < old.objective) | is_sharper | (old.primal_residual > tol)
    wins = ~(old.error <= tol) & ((new.error <= tol) | is_lower)
    objective = xp.where(wins, new.objective, old.objective)
    error = xp.where(wins, new.error, old.error)
    left = xp.sum(xp.as_real(~(error <= tol)))
    standing = Standing(xp.sum(xp.as_real(wins)), left, xp.largest(objective), xp.largest(error))
    return xp.as_real(wins), standing


class _Best:
    """Each problem's best verdict so far, with its dual vectors if the caller wants those."""

    def __init__(self, proof: TransformProof, run: Run, count: int) -> None:
        self._proof = proof
        self._run = run
        self._kept: tuple[Verdict, Duals | None] | None = None
        self._least_error = math.inf
        self._lowest_objective = math.inf
        self.improved_at = count

    @property
    def x(self) -> Array:
        assert self._kept is not None
        return self._kept[0].point.x

    def consider(self, verdict: Verdict, duals: Duals, count: int) -> Standing:
        problem = self._proof.problem
        backend = problem.backend
        new = verdict, duals if self._run.keeps_duals else None
        old = self._kept or new
        wins, figures = _contest(backend, _Figures.of(verdict), _Figures.of(old[0]), self._run.tol)
        standing = Standing(*backend.read(*figures))
        if self._kept is None or standing.winners == problem.count:
            self._kept = new
        elif standing.winners:
            self._kept = rows.where(backend, wins > 0, self._widened(*new), self._widened(*old))

        is_lower = standing.objective < (1 - FALL) * self._lowest_objective
        if is_lower or standing.error < PROGRESS * self._least_error:
            self.improved_at = count
            self._least_error = min(standing.error, self._least_error)
            self._lowest_objective = standing.objective
        return standing

    def _widened(self, verdict: Verdict, duals: Duals | None) -> tuple[Verdict, Duals | None]:
        """In the working precision, and with only the dual vectors that every proof has."""
        widen = self._proof.problem.backend.widen
        verdict = verdict._replace(point=verdict.point._replace(x=widen(verdict.point.x)))
        if duals is not None:
            y = None if self._proof.separable is not None else duals.y
            duals = Duals(tuple(map(widen, duals.u)), y, duals.of_rows)
        return verdict, duals

    def verdict(self) -> Verdict:
        assert self._kept is not None
        verdict, duals = self._widened(*self._kept)
        if duals is None:
            return verdict
        return verdict._replace(point=self._proof.shown(verdict.point.x, duals))
