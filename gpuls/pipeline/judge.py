"""Step 5: the verdict on what a method proposes, and which of two verdicts to keep."""

from __future__ import annotations

from gpuls.backends.arrays import extent
from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates import free, gap
from gpuls.certificates.bounded import Bounded
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import NOTHING, Verdict, as_returned
from gpuls.methods import rows
from gpuls.methods.bounded.dust import without_dust
from gpuls.methods.lasso import dual_point
from gpuls.methods.lasso.first_order import SLOW
from gpuls.methods.run import Proposal, Run
from gpuls.pipeline import choose
from gpuls.typing import Array

NO_WORSE = 1e-12  # Rounding alone may raise the objective by this share.


def judged(problem: Statement, proposal: Proposal, run: Run) -> tuple[Point, Verdict]:
    """The proposed points, with what the next method needs there, and the verdict on them."""
    backend = problem.backend
    is_lasso = choose.is_lasso(problem, run.method)
    if isinstance(proposal, Verdict):
        verdict = rows.as_batch(backend, proposal) if proposal.point.x.ndim == 1 else proposal
        x = verdict.point.x
        return problem.point(x) if is_lasso else Point(x, u=verdict.point.dual_penalty), verdict
    if is_lasso:
        point = proposal if isinstance(proposal, Point) else problem.point(proposal)
        return point, _judge_lasso(problem, point, run)
    view = Bounded.of(problem)
    slopes = view.point(proposal)
    verdict, _ = without_dust(view, slopes, view.judge(slopes, run.tol), run.tol)
    return Point(verdict.point.x), verdict


def _judge_lasso(problem: Statement, point: Point, run: Run) -> Verdict:
    backend = problem.backend
    if free.are_hidden(problem):
        verdict = free.judge(problem, point)
        return (
            verdict
            if run.keeps_duals
            else verdict._replace(point=verdict.point._replace(dual=None))
        )
    verdict = gap.judge(problem, point)

    # After many iterations, a better dual point may be all that is missing.
    is_slow = run.monitor.tally.iterations >= SLOW
    if not (is_slow and dual_point.suits(problem, run.tol)) or run.monitor.stop:
        return verdict
    plain = extent(backend, verdict.error).high
    if not run.tol < plain <= dual_point.GAIN * run.tol:
        return verdict
    sharp = gap.judge_with(problem, point, dual_point.residual_correction(problem, point))
    left = extent(backend, sharp.error).high
    if left <= run.tol:
        return sharp
    verdict = rows.where(backend, sharp.error < verdict.error, sharp, verdict)
    if (left := extent(backend, verdict.error).high) > run.tol:
        run.memory.dual_gain = max(dual_point.TRUST * plain / left, 1.0)
    return verdict


def is_open(
    problem: Statement, verdict: Verdict, tol: float, support: Array | None
) -> tuple[Array, list[float]]:
    """1 for each problem that is not settled; their number; and the largest objective, error and
    support among them."""
    backend = problem.backend
    mask, *figures = _status(
        backend, verdict.objective, verdict.error, verdict.finding, tol, support
    )
    return mask, backend.read(*figures)


@fused
def _status(
    xp: Vocabulary,
    objective: Array,
    error: Array,
    finding: Array,
    tol: float,
    support: Array | None,
) -> tuple[Array, ...]:
    mask = xp.as_real(~(error <= tol) & (finding == NOTHING))
    widest = xp.largest(mask if support is None else mask * support)
    return mask, xp.sum(mask), xp.largest(objective), xp.largest(error), widest


def improves(problem: Statement, new: Verdict, old: Verdict, tol: float) -> tuple[Array, int]:
    """1 where the new verdict is the one to keep, and how many those are."""
    figures = ((v.objective, v.primal_residual, v.error) for v in (new, old))
    mask, count = _improves(problem.backend, *figures, new.finding, tol)
    return mask, int(problem.backend.read(count)[0])


@fused
def _improves(
    xp: Vocabulary, new: tuple[Array, ...], old: tuple[Array, ...], finding: Array, tol: float
) -> tuple[Array, Array]:
    objective, primal, error = new
    old_objective, old_primal, old_error = old
    is_settled = (error <= tol) | (finding != NOTHING)
    # Objectives can be compared only where the constraints are met.
    are_feasible = (primal <= tol) & (old_primal <= tol)
    is_lower = objective <= old_objective + NO_WORSE * xp.abs(old_objective)
    is_better = (are_feasible & is_lower) | (~are_feasible & (error <= old_error))
    was_broken = ~xp.isfinite(old_objective)
    mask = xp.as_real(is_settled | was_broken | (is_better & ~(old_error <= tol)))
    return mask, xp.sum(mask)


def concluded(problem: Statement, point: Point, verdict: Verdict, run: Run) -> Verdict:
    """The verdict for x in the precision in which it is returned, with a lasso's multipliers."""
    backend = problem.backend
    xp = backend.xp
    candidate = verdict.point
    is_lasso = choose.is_lasso(problem, run.method)
    if is_lasso and problem.facts.bounded:
        z = gap.bound_multipliers(problem, candidate.x, point.g)
        if candidate.z is not None:
            z = xp.where(xp.any(candidate.z != 0, axis=-1, keepdims=True), candidate.z, z)
        verdict = verdict._replace(point=candidate._replace(z=z))
    is_rounded = backend.is_single(candidate.x.dtype) or not (is_lasso or problem.transform)
    if problem.eps <= backend.eps or is_rounded:
        return verdict

    # The lower bound that was proved at the float64 point holds for the rounded one too.
    x = as_returned(backend, candidate.x, problem.eps)
    objective = problem.objective(x)
    blur = problem.eps**2 * backend.dot(problem.d, problem.d)
    excess = objective - verdict.objective * (1 - verdict.gap) - blur
    rounded_gap = xp.maximum(backend.ratio(excess, objective), 0.0)
    error = xp.maximum(rounded_gap, xp.maximum(verdict.primal_residual, verdict.dual_residual))
    return verdict._replace(
        point=verdict.point._replace(x=x), objective=objective, gap=rounded_gap, error=error
    )
