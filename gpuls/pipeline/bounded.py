"""Running least squares: a whole chunk at once where that can be, and then what is left."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.basis import can_factor
from gpuls.methods.bounded.batch import pivot_all, unconstrained
from gpuls.methods.bounded.orthogonal import lawson_hanson
from gpuls.methods.bounded.search import Search
from gpuls.methods.ipm.least_norm import shortest_program
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ledger import Ledger
from gpuls.methods.mending import mend
from gpuls.pipeline import choose, rows
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.constraints import Constraints
from gpuls.typing import Array

# Block steps end at the rounding level. If they are not this far under tol, they have stalled.
STALLED = 0.01
DUST = 1e3  # in eps |d|: a residual, or a variable's effect, that may be only rounding


@dataclass(frozen=True)
class BoundedRunner:
    constraints: Constraints
    method: str
    settings: Settings
    min_norm: bool
    tol: float
    ledger: Ledger
    batch_size: int

    def solve(self, problem: Bounded, x: Array | None) -> Verdict:
        backend, xp, kind = problem.backend, problem.backend.xp, None
        problem = replace(problem, row=self.constraints.simplex_row())
        if problem.row is not None or not self.constraints.rows:
            kind = choose.bounded_batch_method(self.method, problem, self.batch_size)

        def one(i: int) -> Verdict:
            return self._solve_one(problem.one(i), None if x is None else x[i, :])

        if kind is None:
            return rows.one_by_one(self.ledger, problem.d.shape[0], one)
        point = (
            unconstrained(problem, self.ledger.monitor)
            if kind == "direct"
            else pivot_all(problem, x, self.ledger)
        )
        x, verdict = point.x, problem.judge(point, self.tol)
        if kind == "direct" and not backend.read(xp.all(verdict.error <= self.tol))[0]:
            verdict = problem.judge_on_face(point)
        verdict, is_cleaned = self._without_dust(problem, point, verdict)
        if problem.row is not None:
            y = verdict.point.y / self.constraints.b_eq
            verdict = verdict._replace(point=verdict.point._replace(y=y))
        # Slopes above the rounding level mean that the Gram matrix was too ill-conditioned.
        is_open = ~(verdict.error <= self.tol) | (
            (backend.largest(point.slopes) > 0) & ~is_cleaned & (kind != "direct")
        )
        if self.min_norm:
            is_open = xp.ones_like(is_open)
            verdict = verdict._replace(error=verdict.error + math.inf)
        return rows.retry(self.ledger, verdict, is_open, one)

    def _without_dust(
        self, problem: Bounded, point: BoundedPoint, verdict: Verdict
    ) -> tuple[Verdict, Array]:
        """An exact fit leaves rounding where x has zeros, and that is all the residual of a row
        with d = 0. Returns the verdict without it where that passes, and where that is."""
        backend, xp = problem.backend, problem.backend.xp
        is_exact = backend.norm(point.r) <= DUST * backend.eps * problem.size
        if not backend.read(xp.any(is_exact))[0]:
            return verdict, is_exact
        some = backend.nonzero(is_exact)
        part = replace(problem, A=problem.A.select(some), d=xp.take(problem.d, some, axis=0))
        x = xp.take(point.x, some, axis=0)
        is_dust = xp.abs(x) * part.norms <= DUST * backend.eps * part.size[:, None]
        clean = part.judge(part.point(part.clip(xp.where(is_dust, 0.0, x))), self.tol)
        passes = clean.error <= self.tol
        clean = rows.where(backend, passes, clean, rows.take(backend, verdict, some))
        return rows.put(backend, verdict, some, clean), backend.put(is_exact, some, passes)

    def _program(self, problem: Bounded) -> Program:
        A, monitor = problem.A, self.ledger.monitor
        return self.constraints.pose(monitor, A=A, d=problem.d, c=problem.c, q=problem.l2)

    def _by_program(self, program: Program) -> Verdict:
        return by_interior_point(program, self.tol, self.ledger.monitor, self.settings)

    def _solve_one(self, problem: Bounded, x: Array | None) -> Verdict:
        if self.method == "ipm" or self.constraints.rows:
            verdict = self._by_program(self._program(problem))
        else:
            verdict = self._by_active_set(problem, x)
        if self.min_norm and verdict.error <= self.tol:
            verdict = self._shortest(problem, verdict)
        return self.constraints.trim(verdict)

    def _search(self, problem: Bounded, x: Array | None) -> BoundedPoint:
        backend = problem.backend
        monitor = self.ledger.monitor
        search = Search(problem, x, self.ledger.monitor)
        start = problem.judge_slopes(search.point)
        if not monitor.report("start", search.point.x, *backend.read(start.objective, start.error)):
            choose.search_bounded(self.method, search)
        return search.point

    def _by_active_set(self, problem: Bounded, x: Array | None) -> Verdict:
        backend, monitor, point = problem.backend, self.ledger.monitor, self._search(problem, x)
        [error] = backend.read(problem.judge_slopes(point).error)
        if self.method == "auto" and not error <= STALLED * self.tol and not monitor.stop:
            if (found := self._by_program(self._program(problem))).finding:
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
        return (
            sharp
            if sharp.error <= verdict.error or sharp.objective < verdict.objective
            else verdict
        )

    def _judge(self, problem: Bounded, point: BoundedPoint, on_face: bool = False) -> Verdict:
        batch = replace(problem, d=problem.d[None, :])
        point = BoundedPoint(*(None if a is None else a[None, ...] for a in point))
        verdict = batch.judge_on_face(point) if on_face else batch.judge(point, self.tol)
        return rows.only(problem.backend, self._without_dust(batch, point, verdict)[0])

    def _recentred(self, problem: Bounded, point: BoundedPoint) -> Verdict:
        """A solve for the correction has no large x to blur its residual, which is a dual point."""
        xp, x, program = problem.backend.xp, point.x, self._program(problem)
        rest = replace(
            problem, d=point.r, c=problem.c + problem.l2 * x, lb=problem.lb - x, ub=problem.ub - x
        )
        e, r, *_ = self._search(rest, None)
        x = xp.where(e == rest.lb, problem.lb, xp.where(e == rest.ub, problem.ub, x + e))
        verdict = program.judge(Candidate(x, -r))
        if verdict.error > self.tol:
            verdict = mend(program, verdict, self.tol, self.ledger.monitor)
        if verdict.error > self.tol and self.method == "auto":
            verdict = min(verdict, self._by_program(program), key=lambda v: v.error)
        return verdict

    def _shortest(self, problem: Bounded, verdict: Verdict) -> Verdict:
        """A minimizer that is not proved the shortest is not what was asked for."""
        program, point = self._program(problem), verdict.point
        if (face := shortest_program(program, problem.A, point, self.tol)) is None:
            return verdict
        shortest = self._by_program(face)
        if self.constraints.rows or self.method == "ipm":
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
