"""Running basis pursuit: lassos for the batch, and then the linear program for what is left."""

from __future__ import annotations

import math
from dataclasses import replace

from gpuls.backends.state import Penalty
from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.certificates.program import Program
from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.verdict import INFEASIBLE, Candidate, Verdict
from gpuls.linalg.sharpening import Interval, sharpen
from gpuls.maps.base import LinearMap
from gpuls.maps.stack import stack
from gpuls.methods.ipm.path import Settings
from gpuls.methods.lasso.pursuit import ROUNDS, pursue
from gpuls.methods.ledger import Ledger
from gpuls.pipeline import rows
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.lasso import LassoRunner, first_point
from gpuls.pipeline.penalty import lasso_of
from gpuls.typing import Array

UNLIKE_ROWS = 1e3  # squared norms this far apart are in other units, and are evened out
DUST = 100  # times tol: an entry this far under the largest, by its effect on A x, may be a zero
FIT_TOL = 1e-12  # for the least-squares fit whose residual may prove d out of reach


def solve_pursuit(
    problem: Pursuit, x: Array | None, method: str, tol: float, ledger: Ledger, batch_size: int
) -> Verdict:
    backend, xp = problem.backend, problem.backend.xp
    [are_equations] = backend.read(xp.all(problem.sigma == 0))
    scales = _row_scales(problem.A) if are_equations else None
    even = replace(problem, eps=0.0)
    if scales is not None:
        even = replace(even, A=problem.A.scaled(scales, None), d=problem.d * scales)
    lasso, runner = _lasso(even, even.d), LassoRunner(method, Settings(), ledger, batch_size)

    def descend(lasso: Lasso, point: LassoPoint, inner: float) -> LassoPoint:
        return runner.descend(lasso, point, inner, must_move=True)[0]

    rounds = 0 if method == "ipm" and are_equations else ROUNDS
    goal = tol / (1 + (problem.eps > backend.eps))
    verdict = pursue(even, lasso, first_point(lasso, x), descend, goal, rounds, ledger.monitor)
    if scales is not None or problem.eps > backend.eps:
        y = verdict.point.dual
        verdict = problem.judge(verdict.point._replace(dual=y if scales is None else y * scales))
    first = verdict = _without_dust(problem, verdict, tol, ledger)

    def again(i: int) -> Verdict:
        own = rows.take(backend, first, i + backend.arange(1))
        return _last_resort(problem.one(i), own, tol, ledger)

    return rows.retry(ledger, verdict, ~(verdict.error <= tol), again)


def _box(problem: Pursuit) -> tuple[Array, Array]:
    return problem.box or (problem.backend.full(1, -math.inf), problem.backend.full(1, math.inf))


def _lasso(problem: Pursuit, d: Array) -> Lasso:
    penalty = Penalty(problem.backend.zeros(d.shape[0]), problem.weights, 0.0, *_box(problem))
    return lasso_of(problem.A, d, penalty, problem.groups)


def _row_scales(A: LinearMap) -> Array | None:
    backend, xp = A.backend, A.backend.xp
    if A.stacked or 0 in A.shape:
        return None
    squares = A.row_squares()
    squares = xp.where(squares > 0, squares, xp.max(squares))
    return (
        1 / xp.sqrt(squares)
        if backend.read(xp.max(squares) > UNLIKE_ROWS * xp.min(squares))[0]
        else None
    )


def _without_dust(problem: Pursuit, verdict: Verdict, tol: float, ledger: Ledger) -> Verdict:
    """Where columns tie, the lassos leave tiny entries on some that the answer does not use."""
    backend, xp, x = problem.backend, problem.backend.xp, verdict.point.x
    effect = xp.abs(x) * xp.sqrt(problem.A.column_squares())
    is_dust = (x != 0) & (effect <= DUST * tol * backend.largest(effect)[:, None])
    if not backend.read(xp.any(is_dust))[0]:
        return verdict
    x = xp.where(is_dust, xp.zeros_like(x), x)
    clean = problem.judge(verdict.point._replace(x=x))
    verdict = rows.where(backend, clean.error <= tol, clean, verdict)
    if backend.is_complex(x):
        return verdict

    def refit(i: int) -> Verdict:
        one, endless = problem.one(i), backend.full(x.shape[1], math.inf)
        target = Interval(one.d[0, :], one.d[0, :])
        fit = sharpen(one.A, x[i, :], Interval(-endless, endless), target, ledger.monitor)
        found = one.judge(Candidate(fit[None, :], dual=clean.point.dual[i : i + 1, :]))
        return found._replace(error=xp.where(found.error <= tol, 0.0, found.error))

    is_left = xp.any(is_dust, axis=-1) & ~(clean.error <= tol) & (problem.sigma == 0)
    return rows.retry(ledger, verdict, is_left & (verdict.error <= tol), refit)


def _last_resort(problem: Pursuit, verdict: Verdict, tol: float, ledger: Ledger) -> Verdict:
    """For one unsolved problem: try the linear program, and look for a proof of infeasibility."""
    backend, A, d = problem.backend, problem.A, problem.d[0, :]
    is_short, sigma = backend.read(verdict.primal_residual > tol, problem.sigma)
    if is_short and (proof := problem.with_separation(verdict, _out_of_range(problem, ledger))):
        return proof
    if sigma > 0 or backend.is_complex(d) or problem.groups:
        return verdict
    zeros = backend.zeros(A.shape[1])
    l1, lb, ub = (zeros + v for v in (problem.weights, *_box(problem)))
    program = Program(c=zeros, q=zeros, l1=l1, C=stack([A]), b=d, e=0 * d, lb=lb, ub=ub)
    x, y, *_ = (found := by_interior_point(program, tol / 10, ledger.monitor, Settings())).point
    if found.finding == INFEASIBLE:
        return problem.with_separation(verdict, -y[None, :]) or verdict
    return problem.judge(Candidate(x[None, :], dual=-y[None, :]))


def _out_of_range(problem: Pursuit, ledger: Ledger) -> Array:
    """The part of d that is normal to the range of A."""
    backend, A, y = problem.backend, problem.A, problem.d
    # Without bounds, each fit removes the rounding errors of the one before.
    for _ in range(1 if problem.box else 3):
        plain, runner = _lasso(problem, y), LassoRunner("auto", Settings(), ledger, 1)
        y = y - A.forward(runner.descend(plain, first_point(plain, None), FIT_TOL)[0].x)
        y = backend.ratio(y, backend.norm(y))
    if backend.is_complex(y):
        return y
    endless, zeros = backend.full(A.shape[0], math.inf), backend.zeros(A.shape[1])
    (lb, ub), where = _box(problem), backend.xp.where
    limits = Interval(
        where(lb > -math.inf, -math.inf, zeros), where(ub < math.inf, math.inf, zeros)
    )
    box = Interval(-endless, endless)
    return sharpen(A.T, y[0, :], box, limits, ledger.monitor)[None, :]
