"""Least squares with no l1 term, for one problem of any size or conditioning."""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates.as_program import as_program, limits_of
from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.certificates.program import Program
from gpuls.certificates.statement import Statement
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.basis import can_factor
from gpuls.methods import rows
from gpuls.methods.bounded.dust import without_dust
from gpuls.methods.bounded.orthogonal import lawson_hanson
from gpuls.methods.bounded.search import Search, search_bounded
from gpuls.methods.ipm.least_norm import shortest_program
from gpuls.methods.mending import mend
from gpuls.methods.run import Run
from gpuls.typing import Array

# Block steps end at the rounding level. If they are not this far under tol, they have stalled.
STALLED = 0.01


class Alone:
    def __init__(self, statement: Statement, run: Run) -> None:
        self.statement = statement
        self.run = run
        self.tol = run.tol
        self.monitor = run.monitor
        self.is_program = run.method == "ipm" or statement.constraints is not None

    def solve(self, x: Array | None) -> Verdict:
        problem = replace(Bounded.of(self.statement), d=self.statement.d[0, :])
        if self.is_program:
            verdict = self._by_program(as_program(self.statement))
        else:
            verdict = self._by_active_set(problem, x)
        if self.run.min_norm and verdict.error <= self.tol:
            verdict = self._shortest(problem, verdict)
        return limits_of(self.statement).trim(verdict)

    def _by_program(self, program: Program) -> Verdict:
        return self.run.solve_program(program, self.tol, self.monitor, self.run.settings)

    def _search(self, problem: Bounded, x: Array | None) -> BoundedPoint:
        backend = problem.backend
        monitor = self.monitor
        search = Search(problem, x, self.monitor)
        start = problem.judge_slopes(search.point)
        if not monitor.report("start", search.point.x, *backend.read(start.objective, start.error)):
            search_bounded(self.run.method, search)
        return search.point

    def _by_active_set(self, problem: Bounded, x: Array | None) -> Verdict:
        backend = problem.backend
        monitor = self.monitor
        point = self._search(problem, x)
        [error] = backend.read(problem.judge_slopes(point).error)
        if self.run.method == "auto" and not error <= STALLED * self.tol and not monitor.stop:
            if (found := self._by_program(as_program(self.statement))).finding:
                return found
            again = self._search(problem, found.point.x)
            old, new = backend.read(problem.objective(point), problem.objective(again))
            point = point if old < new - self.tol * abs(new) else again
        verdict = self._judge(problem, point)
        if verdict.error <= self.tol or monitor.stop:
            return verdict
        if can_factor(problem.A):
            sharp = self._judge(problem, lawson_hanson(problem, point.x, monitor), on_face=True)
        else:
            sharp = self._recentred(problem, point)
        is_better = sharp.error <= verdict.error or sharp.objective < verdict.objective
        return sharp if is_better else verdict

    def _judge(self, problem: Bounded, point: BoundedPoint, on_face: bool = False) -> Verdict:
        batch = replace(problem, d=problem.d[None, :])
        point = BoundedPoint(*(None if a is None else a[None, ...] for a in point))
        verdict = batch.judge_on_face(point) if on_face else batch.judge(point, self.tol)
        return rows.only(problem.backend, without_dust(batch, point, verdict, self.tol)[0])

    def _recentred(self, problem: Bounded, point: BoundedPoint) -> Verdict:
        """A solve for the correction has no large x to blur its residual, which is a dual point."""
        xp = problem.backend.xp
        x = point.x
        program = as_program(self.statement)
        rest = replace(
            problem, d=point.r, c=problem.c + problem.l2 * x, lb=problem.lb - x, ub=problem.ub - x
        )
        found = self._search(rest, None)
        e = found.x
        x = xp.where(e == rest.lb, problem.lb, xp.where(e == rest.ub, problem.ub, x + e))
        verdict = program.judge(Candidate(x, -found.r))
        if verdict.error > self.tol:
            verdict = mend(program, verdict, self.tol, self.monitor)
        if verdict.error > self.tol and self.run.method == "auto":
            verdict = min(verdict, self._by_program(program), key=lambda v: v.error)
        return verdict

    def _shortest(self, problem: Bounded, verdict: Verdict) -> Verdict:
        """A minimizer that is not proved the shortest is not what was asked for."""
        program = as_program(self.statement)
        point = verdict.point
        if (face := shortest_program(program, problem.A, point, self.tol)) is None:
            return verdict
        shortest = self._by_program(face)
        if self.is_program:
            verdict = program.judge(point._replace(x=shortest.point.x))
        else:
            # No search may follow: it would wander along the null space.
            short = problem.point(shortest.point.x)
            residual = problem.A.forward(point.x) - problem.d
            verdict = self._judge(problem, short, on_face=can_factor(problem.A))
            if verdict.error > self.tol:
                verdict = program.judge(Candidate(short.x, residual))
        doubt = max(verdict.dual_residual, shortest.error if shortest.error > self.tol else 0.0)
        return verdict._replace(dual_residual=doubt, error=max(verdict.error, doubt))
