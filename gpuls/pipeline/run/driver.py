"""The one driver: it runs a table of methods on the problems that are still open."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.methods.ipm.path import Settings
from gpuls.methods.lasso.entries import gram_pivoting
from gpuls.methods.lasso.first_order import support_sizes
from gpuls.methods.ledger import Ledger, partition
from gpuls.methods.run import Method, Run
from gpuls.pipeline import choose, judge
from gpuls.pipeline.presolve.constrained import by_interior_point
from gpuls.typing import Array

# Where this share of a batch is open, pivoting takes it whole: picking the rows out and putting
# them back would cost more than the few that are done.
MOSTLY = 0.75


def new_run(
    ledger: Ledger, tol: float, method: str, settings: Settings, batch_size: int, **wishes: Any
) -> Run:
    return Run(ledger, tol, method, settings, batch_size, solve, by_interior_point, **wishes)


def solve(problem: Statement, x: Array | None, run: Run) -> Verdict:
    """The verdict on the best points found from x, as they are to be returned."""
    is_warm = x is not None
    run = run if run.is_warm == is_warm else run.but(is_warm=is_warm)
    return solve_from(problem, first_point(problem, x, run), run)[1]


def solve_from(problem: Statement, start: Point, run: Run) -> tuple[Point, Verdict]:
    # Some of the tolerance is kept for the rounding to float32, unless the methods allow for it.
    rounds_later = choose.is_lasso(problem, run.method) or problem.transform is not None
    is_coarse = problem.eps > problem.backend.eps
    goal = run.tol / 2 if rounds_later and is_coarse else run.tol
    point, verdict = descend(problem, start, run if goal == run.tol else run.but(tol=goal))
    return point, judge.concluded(problem, point, verdict, run)


def first_point(problem: Statement, x: Array | None, run: Run) -> Point:
    """The start, moved inside the bounds."""
    backend = problem.backend
    xp = backend.xp
    is_lasso = choose.is_lasso(problem, run.method)
    if x is None:
        if problem.transform is not None:
            return Point(None)
        x = backend.zeros((problem.count, problem.A.shape[1]), problem.d.dtype)
        if not problem.facts.excludes_zero:
            return problem.point(x, problem.d) if is_lasso else Point(x)
    elif is_lasso:
        # With no data to fit, zero is the answer, and no start gets there exactly.
        x = xp.where(problem.noise[:, None] > 0, x, xp.zeros_like(x))
    return problem.point(problem.clip(x)) if is_lasso else Point(problem.clip(x))


def descend(
    problem: Statement, point: Point, run: Run, must_move: bool = False
) -> tuple[Point, Verdict]:
    """The best points found, with verdicts recomputed from the data.

    If it `must_move`, some method runs even from a start that passes.
    """
    backend = problem.backend
    monitor = run.monitor
    run = run.but(tried=defaultdict(int))
    is_lasso = choose.is_lasso(problem, run.method)
    methods = _methods(problem, lambda: point, run)

    # A lasso's start is judged, since it may be the answer, unless an exact method is about to run.
    verdict = None
    is_start_wanted = run.is_warm or monitor.is_watched
    if is_lasso and (is_start_wanted or not choose.starts_exactly(problem, point, run)):
        verdict = judge.judged(problem, point, run)[1]
    while True:
        todo = None
        if verdict is not None:
            support = support_sizes(backend, point.x) if is_lasso else None
            mask, figures = judge.is_open(problem, verdict, -1.0 if must_move else run.tol, support)
            left, objective, error, run.support = figures
            if left and is_lasso and not monitor.tally.iterations:
                monitor.report("start", point.x, objective, error)
            if not left or monitor.stop:
                return point, verdict
        if (method := next(methods, None)) is None:
            assert verdict is not None
            return point, verdict

        # The method gets only the problems that are open.
        whole_from = problem.count * (MOSTLY if method is gram_pivoting else 1)
        if verdict is not None and left < whole_from:
            todo, _ = partition(backend, mask > 0, int(left))
        run.ledger.charge(problem.ids)
        if todo is None:
            point, verdict, has_moved = _attempt(method, problem, point, verdict, run)
        else:
            old = rows.take(backend, (point, verdict), todo)
            ends, found, has_moved = _attempt(method, problem.take(todo), *old, run)
            point = rows.put(backend, point._replace(u=None), todo, ends._replace(u=None))
            verdict = rows.put(backend, verdict, todo, found)
        run.tried[method] += has_moved is not None
        run.is_warm = run.is_warm or bool(has_moved)
        must_move = must_move and not has_moved


def _methods(problem: Statement, current: Callable[[], Point], run: Run) -> Iterator[Method]:
    """Later conditions see the point that earlier methods left."""
    for route in choose.routes(problem, run.method):
        for _ in range(route.times):
            if not route.when(choose.Case(problem, current(), run)):
                break
            yield route.method


def _attempt(
    method: Method, problem: Statement, start: Point, before: Verdict | None, run: Run
) -> tuple[Point, Any, bool | None]:
    """Run a method, and undo it wherever it went astray. Also says whether it did any good, or
    None if it declined."""
    proposal = method(problem, start, run)
    if proposal is None:
        return start, before, None
    point, verdict = judge.judged(problem, proposal, run)
    run.ledger.charge(problem.ids)
    if before is None:
        return point, verdict, True
    is_kept, count = judge.improves(problem, verdict, before, run.tol)
    if count < problem.count:
        new = point._replace(u=None), verdict
        old = start._replace(u=None), before
        point, verdict = rows.where(problem.backend, is_kept > 0, new, old)
    return point, verdict, count > 0
