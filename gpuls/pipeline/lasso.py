"""Running a batch of lassos: each stage takes the problems that the judge has not yet passed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from gpuls.backends.arrays import extent
from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.groups import GroupLasso
from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.methods.ipm.finish import Referee
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ipm.solver import solve_program
from gpuls.methods.lasso import dual_point
from gpuls.methods.lasso.first_order import SLOW, support_sizes
from gpuls.methods.lasso.shared_set import on_shared_set
from gpuls.methods.lasso.stages import Stage, Stages
from gpuls.methods.ledger import Ledger, partition
from gpuls.pipeline import choose, rows
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.relaxation import Relaxation
from gpuls.typing import Array

MOSTLY = 0.75
NO_WORSE = 1 + 1e-12  # times the objective before a stage; rounding alone may raise it this much


@fused
def _status(xp: Vocabulary, objective: Array, error: Array, tol: float, support: Array) -> Any:
    """1 for each open problem; how many there are; and the largest objective, error and support."""
    open_ = xp.as_real(~(error <= tol))
    return open_, xp.sum(open_), *map(xp.largest, (objective, error, open_ * support))


@fused
def _kept(xp: Vocabulary, objective: Array, error: Array, tol: float, before: Array) -> Any:
    kept = xp.as_real((error <= tol) | (objective <= NO_WORSE * before))
    return kept, xp.sum(kept)


def first_point(problem: Lasso, x: Array | None) -> LassoPoint:
    """The start, moved inside the bounds."""
    backend, xp, (_, _, _, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    if x is not None:
        # With no data to fit, zero is the answer, and no start gets there exactly.
        x = xp.where(problem.noise[:, None] > 0, x, xp.zeros_like(x))
        return problem.point(x if backend.is_complex(x) else backend.clip(x, lb, ub))
    x = backend.zeros((problem.d.shape[0], problem.A.shape[1]), problem.d.dtype)
    if not problem.facts.excludes_zero:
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
        backend = problem.backend
        # Some of the tolerance is kept for the rounding to float32.
        point, verdict = self.descend(problem, point, tol / (1 + (eps > backend.eps)))
        verdict = problem.conclude(point, verdict, eps)
        is_curved = backend.is_complex(point.x) or isinstance(problem, GroupLasso)
        if self.monitor.stop or not problem.A.explicit or is_curved:
            return point, verdict
        if extent(backend, verdict.error).high <= tol:
            return point, verdict

        def again(i: int) -> Verdict:
            """A heavy row blurs the residual, and then only a dual point of its own will do."""
            program = problem.take(i + backend.arange(1)).as_program(eps)
            found = by_interior_point(program, tol, self.monitor, self.settings)
            return found._replace(point=found.point._replace(y=None), worst_gap=1.0)

        return point, rows.retry(self.ledger, verdict, ~(verdict.error <= tol), again, problem.ids)

    def solve_path(self, one: Lasso, x: Array, lams: Array, tol: float, eps: float) -> Verdict:
        """All the lams at once, from x, and then by themselves any that are not proved."""
        backend, xp, every = one.backend, one.backend.xp, one.backend.arange(lams.shape[0])
        problem = replace(one.take(xp.zeros_like(every)).with_lam(lams), ids=every)
        point = on_shared_set(problem, x, self.ledger)
        verdict = problem.conclude(point, problem.judge(point), eps)

        def again(i: int) -> Verdict:
            own = every[i : i + 1]
            return self.solve(problem.take(own), rows.take(backend, point, own), tol, eps)[1]

        return rows.retry(self.ledger, verdict, ~(verdict.error <= tol), again)

    def descend(
        self, problem: Lasso, point: LassoPoint, tol: float, must_move: bool = False
    ) -> tuple[LassoPoint, Verdict]:
        """The best points found, with gradients and verdicts recomputed from the data."""
        backend, stages, verdict = problem.backend, self.stages, problem.judge(point)
        stages.tol, stages.was_undone = tol, True
        ipm = partial(stages.each, self._interior_point)
        order = choose.lasso_stages(self.method, stages, ipm, problem, point)
        while True:
            must_move = must_move and stages.was_undone
            open_, *figures = _status(
                backend, verdict.objective, verdict.error, -1.0 if must_move else tol,
                support_sizes(backend, point.x),
            )  # fmt: skip
            left, objective, error, stages.support = backend.read(*figures)
            if not self.monitor.tally.iterations and left:
                self.monitor.report("start", point.x, objective, error)
            if not left or self.monitor.stop:
                return point, verdict
            if (stage := next(order, None)) is None:
                return point, verdict
            self.ledger.charge(problem.ids)
            # Picking rows out and putting them back costs more than a few that are done already.
            if left >= point.x.shape[0] * (MOSTLY if stage == stages.pivots else 1):
                point, verdict = self._attempt(stage, problem, point, verdict)
                continue
            todo = partition(backend, open_ > 0, int(left))[0]
            old = rows.take(backend, (point, verdict), todo)
            new = self._attempt(stage, problem.take(todo), *old)
            point, verdict = rows.put(backend, (point, verdict), todo, new)

    def _attempt(
        self, stage: Stage, problem: Lasso, old: LassoPoint, before: Verdict
    ) -> tuple[LassoPoint, Verdict]:
        """Run a stage, and undo it wherever a method with no guarantee went astray."""
        backend, new = problem.backend, stage(problem, old)
        new = new if isinstance(new, LassoPoint) else problem.point(new)
        after = self._judge(problem, new)
        self.ledger.charge(problem.ids)
        kept, count = _kept(
            backend, after.objective, after.error, self.stages.tol, before.objective
        )
        [count] = backend.read(count)
        self.stages.was_undone = count == 0
        if count == kept.shape[0]:
            return new, after
        return rows.where(backend, kept > 0, (new, after), (old, before))

    def _judge(self, problem: Lasso, point: LassoPoint) -> Verdict:
        """With a better dual point, if that may be all that is missing."""
        backend, stages, verdict = problem.backend, self.stages, problem.judge(point)
        is_slow = self.monitor.tally.iterations >= SLOW
        if not (dual_point.suits(problem, stages.tol) and is_slow) or self.monitor.stop:
            return verdict
        plain = extent(backend, verdict.error).high
        if not stages.tol < plain <= dual_point.GAIN * stages.tol:
            return verdict
        sharp = problem.judge_with(point, dual_point.residual_correction(problem, point))
        verdict = rows.where(backend, sharp.error < verdict.error, sharp, verdict)
        if (left := extent(backend, verdict.error).high) > stages.tol:
            stages.slack = max(dual_point.TRUST * plain / left, 1.0)
        return verdict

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
