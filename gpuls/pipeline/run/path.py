"""The lasso along a falling sequence of lam."""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.methods.lasso.shared_set import on_shared_set
from gpuls.methods.run import Run
from gpuls.pipeline import judge
from gpuls.pipeline.presolve.restating import simplified
from gpuls.pipeline.run import driver
from gpuls.typing import Array


def all_zero(problem: Statement, run: Run) -> tuple[Array, Array]:
    """The solution for an endless lam, and the least lam for which it holds."""
    backend = problem.backend
    xp = backend.xp
    groups = problem.groups
    weights = problem.penalty.weights
    norms = xp.sqrt(problem.metric if groups is None else groups.firsts(problem.metric))
    ceiling = backend.norm(problem.d) * xp.max(backend.ratio(norms, weights))
    endless = simplified(problem.with_lam(10 * problem.A.shape[1] ** 0.5 * ceiling), run.method)
    point, _ = driver.descend(endless, driver.first_point(endless, None, run), run)
    point = problem.point(point.x) if point.g is None else point
    pull = gap.feasible_pull(problem, point)
    pull = xp.abs(pull) if groups is None else groups.norms(pull)
    return point.x, backend.largest(backend.ratio(pull, weights))


def one_after_another(problem: Statement, x: Array | None, lams: Array, run: Run) -> Verdict:
    """From the largest lam down, each starting from the answer to the one before."""
    backend = problem.backend
    xp = backend.xp
    display = run.monitor.display
    order = xp.argsort(-lams, stable=True)
    is_zero = backend.download(xp.take(lams, order) == 0).tolist()
    positive = simplified(problem, run.method)
    point = driver.first_point(positive, x, run)
    display.in_chunks = True

    def step(i: int) -> Verdict:
        nonlocal point
        own = order[i : i + 1]
        one = replace(positive.with_lam(xp.take(lams, own)), ids=own)
        if is_zero[i]:
            return driver.solve(simplified(one.restated(), run.method), point.x, run)
        point, verdict = driver.solve_from(one, point, run.but(is_warm=i > 0 or x is not None))
        display.advance((i + 1) / len(is_zero))
        return verdict

    falling = rows.one_by_one(run.ledger, order, step)
    return rows.take(backend, falling, xp.argsort(order))


def all_at_once(one: Statement, x: Array | None, lams: Array, run: Run) -> Verdict:
    """As one batch, and then by themselves any lams that are not proved."""
    backend = one.backend
    xp = backend.xp
    every = backend.arange(lams.shape[0])
    problem = one.take(xp.zeros_like(every)).with_lam(lams).restated(ids=every)
    point = on_shared_set(problem, driver.first_point(one, x, run).x, run.ledger)
    if not problem.is_penalised:
        return driver.solve(problem, point.x, run)
    verdict = judge.concluded(problem, *judge.judged(problem, point, run), run)

    def again(i: int) -> Verdict:
        own: Point = rows.take(backend, point, every[i : i + 1])
        return driver.solve(problem.one(i).restated(), own.x, run)

    return rows.retry(run.ledger, verdict, ~(verdict.error <= run.tol), again)
