"""Running a batch of lassos: each stage takes the problems that the judge has not yet passed."""

from __future__ import annotations

from functools import partial

from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.methods.ipm.finish import Referee
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ipm.solver import solve_program
from gpuls.methods.lasso.stages import Stage, Stages
from gpuls.methods.ledger import Ledger, partition
from gpuls.pipeline import choose, rows
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.relaxation import Relaxation
from gpuls.typing import Array

NO_WORSE = 1 + 1e-12  # times the objective before a stage; rounding alone may raise it this much


def first_point(problem: Lasso, x: Array | None) -> LassoPoint:
    """The start, moved inside the bounds."""
    backend, xp, (_, _, _, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    if x is not None:
        # With no data to fit, zero is the answer, and no start gets there exactly.
        x = xp.where(problem.noise[:, None] > 0, x, xp.zeros_like(x))
        return problem.point(x if backend.is_complex(x) else backend.clip(x, lb, ub))
    x = backend.zeros((problem.d.shape[0], problem.A.shape[1]), problem.d.dtype)
    if backend.read(xp.all((lb <= 0) & (ub >= 0)))[0]:
        return problem.point(x, problem.d)
    return problem.point(backend.clip(x, lb, ub))


class LassoRunner:
    def __init__(self, method: str, settings: Settings, ledger: Ledger, batch_size: int) -> None:
        self.method, self.settings, self.stages = method, settings, Stages(ledger, batch_size)
        self.ledger, self.monitor = ledger, ledger.monitor

    def solve(
        self, problem: Lasso, point: LassoPoint, tol: float, eps: float
    ) -> tuple[LassoPoint, Verdict]:
        """The last points, and the verdict on them as they are returned, in precision eps."""
        backend, xp = problem.backend, problem.backend.xp
        # Some of the tolerance is kept for the rounding to float32.
        point, verdict = self.descend(problem, point, tol / (1 + (eps > backend.eps)))
        verdict = problem.conclude(point, verdict, eps)
        if self.monitor.stop or not problem.A.explicit or backend.is_complex(point.x):
            return point, verdict
        if backend.read(xp.all(verdict.error <= tol))[0]:
            return point, verdict

        def again(i: int) -> Verdict:
            """A heavy row blurs the residual, and then only a dual point of its own will do."""
            program = problem.take(i + backend.arange(1)).as_program(eps)
            found = by_interior_point(program, tol, self.monitor, self.settings)
            return found._replace(point=found.point._replace(y=None), worst_gap=1.0)

        return point, rows.retry(self.ledger, verdict, ~(verdict.error <= tol), again, problem.ids)

    def descend(
        self, problem: Lasso, point: LassoPoint, tol: float, must_move: bool = False
    ) -> tuple[LassoPoint, Verdict]:
        """The best points found, with gradients and verdicts recomputed from the data."""
        backend, xp, stages, verdict = (
            problem.backend,
            problem.backend.xp,
            self.stages,
            problem.judge(point),
        )
        stages.tol, stages.was_undone = tol, True
        ipm = partial(stages.each, self._interior_point)
        order = choose.lasso_stages(self.method, stages, ipm, problem, point)
        while True:
            must_move = must_move and stages.was_undone
            is_open = ~(verdict.error <= tol) | must_move
            left, objective, error = backend.read(
                xp.sum(backend.as_real(is_open)), xp.max(verdict.objective), xp.max(verdict.error)
            )
            if not self.monitor.tally.iterations and left:
                self.monitor.report("start", point.x, objective, error)
            if not left or self.monitor.stop:
                return point, verdict
            support = xp.where(is_open, xp.count_nonzero(point.x, axis=-1), 0)
            [stages.support] = backend.read(xp.max(support))
            if (stage := next(order, None)) is None:
                return point, verdict
            self.ledger.charge(problem.ids)
            if left == point.x.shape[0]:
                point, verdict = self._attempt(stage, problem, point, verdict)
                continue
            todo = partition(backend, is_open, int(left))[0]
            old = rows.take(backend, (point, verdict), todo)
            new = self._attempt(stage, problem.take(todo), *old)
            point, verdict = rows.put(backend, (point, verdict), todo, new)

    def _attempt(
        self, stage: Stage, problem: Lasso, old: LassoPoint, before: Verdict
    ) -> tuple[LassoPoint, Verdict]:
        """Run a stage, and undo it wherever a method with no guarantee went astray."""
        backend, xp, new = problem.backend, problem.backend.xp, stage(problem, old)
        new = new if isinstance(new, LassoPoint) else problem.point(new)
        after = problem.judge(new)
        self.ledger.charge(problem.ids)
        keep = (after.error <= self.stages.tol) | (after.objective <= NO_WORSE * before.objective)
        keeps_all, keeps_any = backend.read(xp.all(keep), xp.any(keep))
        self.stages.was_undone = not keeps_any
        return (new, after) if keeps_all else rows.where(backend, keep, (new, after), (old, before))

    def _interior_point(self, problem: Lasso, point: LassoPoint) -> LassoPoint:
        backend, program = problem.backend, problem.as_program()

        def judge(candidate: Candidate) -> Verdict:
            x = backend.clip(candidate.x, program.lb, program.ub)[None, :]
            return rows.only(backend, problem.judge(problem.point(x)))

        near = Relaxation(program, self.monitor).program
        found = solve_program(
            near, self.stages.tol, self.monitor, self.settings, None, Referee(judge)
        )
        return problem.point(found.point.x[None, :])
