"""Running basis pursuit: lassos for the batch, and then the linear program for what is left."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from gpuls.backends.state import Penalty
from gpuls.certificates.program import Program
from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.statement import Point, Statement, unbounded
from gpuls.certificates.verdict import INFEASIBLE, Candidate, Verdict
from gpuls.linalg.sharpening import Interval, sharpen
from gpuls.maps.base import LinearMap
from gpuls.maps.stack import stack
from gpuls.methods import rows
from gpuls.methods.ipm.path import Settings
from gpuls.methods.lasso.pursuit import ROUNDS, loosened, pursue
from gpuls.methods.ledger import Ledger
from gpuls.methods.run import Memory, Run
from gpuls.pipeline.presolve.constrained import by_interior_point
from gpuls.pipeline.run import driver
from gpuls.typing import Array

# Rows whose squared norms are this far apart are in other units, and are evened out.
UNLIKE_ROWS = 1e3

# An entry may be a zero if its effect on A x is under this many times tol of the largest.
DUST = 100

ROUNDED = 8  # A residual under this many eps of its datum is zero.

# The least-squares fit whose residual may prove d out of reach gets this tolerance.
FIT_TOL = 1e-12


# For a sigma under this share of |d|, the lasso's residual has too few digits left.
NEARLY_EXACT = 1e-4


def pursuit_of(lasso: Statement) -> Pursuit:
    """From a statement that has sigma in the place of lam."""
    penalty = lasso.penalty
    box = (penalty.lb, penalty.ub) if lasso.facts.bounded else None
    return Pursuit(lasso.A, lasso.d, penalty.lam, penalty.weights, box, lasso.groups, lasso.eps)


def solve_pursuit(lasso: Statement, x: Array | None, run: Run) -> Verdict:
    """For a statement that has sigma in the place of lam."""
    backend = lasso.backend
    xp = backend.xp
    problem = pursuit_of(lasso)
    tol = run.tol
    ledger = run.ledger
    are_equations = not lasso.facts.lam
    scales = _row_scales(problem.A) if are_equations else None
    even = replace(problem, eps=0.0)
    if scales is not None:
        even = replace(even, A=problem.A.scaled(scales, None), d=problem.d * scales)
    plain = lasso.with_lam(xp.ones_like(problem.sigma)).restated(A=even.A, d=even.d, eps=0.0)
    # With no weight at all it is still a lasso, whose residual the rounds need.
    plain = replace(plain, facts=plain.facts._replace(weight=1.0))

    def descend(lasso: Statement, point: Point, inner: float) -> Point:
        return driver.descend(lasso, point, run.but(tol=inner, is_warm=True), must_move=True)[0]

    rounds = 0 if run.method == "ipm" and are_equations else ROUNDS
    goal = tol / (1 + (problem.eps > backend.eps))
    is_tiny = (problem.sigma > 0) & (problem.sigma < NEARLY_EXACT * backend.norm(problem.d))
    [has_tiny] = backend.read(xp.any(is_tiny))

    def pursued(pursuit: Pursuit, x: Array | None) -> Verdict:
        return pursue(
            pursuit, plain, driver.first_point(plain, x, run), descend, goal, rounds, run.monitor
        )

    if has_tiny:
        exact = pursued(replace(even, sigma=xp.where(is_tiny, 0.0, even.sigma)), x)
        cleaned = _without_dust(replace(even, sigma=0 * even.sigma), exact, tol, ledger)
        verdict = loosened(even, cleaned, run.monitor)
        verdict = rows.where(backend, is_tiny, verdict, exact)
        if not backend.read(xp.all((verdict.error <= goal) | ~is_tiny))[0]:
            other = pursued(even, verdict.point.x)
            verdict = rows.where(backend, other.error < verdict.error, other, verdict)
    else:
        verdict = pursued(even, x)
    if scales is not None or problem.eps > backend.eps:
        y = verdict.point.dual
        verdict = problem.judge(verdict.point._replace(dual=y if scales is None else y * scales))
    first = verdict = _without_dust(problem, verdict, tol, ledger)

    def again(i: int) -> Verdict:
        own = rows.take(backend, first, i + backend.arange(1))
        return _last_resort(lasso.one(i), own, run)

    return rows.retry(ledger, verdict, ~(verdict.error <= tol), again)


def _box(problem: Pursuit) -> tuple[Array, Array]:
    """For one problem, as vectors."""
    lb, ub = problem.box or unbounded(problem.backend)
    return lb[0, :], ub[0, :]


def _row_scales(A: LinearMap) -> Array | None:
    """Scales that even out the rows, if their norms differ much."""
    backend = A.backend
    xp = backend.xp
    if A.stacked or 0 in A.shape:
        return None
    squares = A.row_squares()
    squares = xp.where(squares > 0, squares, xp.max(squares))
    [are_unlike] = backend.read(xp.max(squares) > UNLIKE_ROWS * xp.min(squares))
    return 1 / xp.sqrt(squares) if are_unlike else None


def _without_dust(problem: Pursuit, verdict: Verdict, tol: float, ledger: Ledger) -> Verdict:
    """Where columns tie, the lassos leave tiny entries on some that the answer does not use."""
    backend = problem.backend
    xp = backend.xp
    x = verdict.point.x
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
        one = problem.one(i)
        endless = backend.full(x.shape[1], math.inf)
        target = Interval(one.d[0, :], one.d[0, :])
        fit = sharpen(one.A, x[i, :], Interval(-endless, endless), target, ledger.monitor)
        found = one.judge(Candidate(fit[None, :], dual=clean.point.dual[i : i + 1, :]))
        return found._replace(error=xp.where(found.error <= tol, 0.0, found.error))

    is_left = xp.any(is_dust, axis=-1) & ~(clean.error <= tol) & (problem.sigma == 0)
    return rows.retry(ledger, verdict, is_left & (verdict.error <= tol), refit)


def _last_resort(lasso: Statement, verdict: Verdict, run: Run) -> Verdict:
    """For one unsolved problem: look for a proof of infeasibility, and try the linear program."""
    problem = pursuit_of(lasso)
    backend = problem.backend
    A = problem.A
    d = problem.d[0, :]
    tol = run.tol
    is_short, sigma = backend.read(verdict.primal_residual > tol, problem.sigma)
    if is_short and (proof := proved_out_of_reach(lasso, verdict, run)):
        return proof
    if sigma > 0 or backend.is_complex(d) or problem.groups:
        return verdict
    zeros = backend.zeros(A.shape[1])
    l1, lb, ub = (zeros + v for v in (problem.weights[0, :], *_box(problem)))
    program = Program(c=zeros, q=zeros, l1=l1, C=stack([A]), b=d, e=0 * d, lb=lb, ub=ub)
    found = by_interior_point(program, tol / 10, run.ledger.monitor, Settings())
    x = found.point.x
    y = found.point.y
    if found.finding == INFEASIBLE:
        return problem.with_separation(verdict, -y[None, :]) or verdict
    return problem.judge(Candidate(x[None, :], dual=-y[None, :]))


def proved_out_of_reach(lasso: Statement, verdict: Verdict, run: Run) -> Verdict | None:
    """The verdict `infeasible` for one problem, if the least residual is longer than sigma."""
    backend = lasso.backend
    xp = backend.xp
    A = lasso.A
    problem = pursuit_of(lasso)
    penalty = lasso.penalty._replace(lam=backend.zeros(1), weights=backend.zeros((1, 1)))
    fit = run.but(tol=FIT_TOL, method="auto", batch_size=1, memory=Memory(), keeps_duals=False)

    # Without bounds, each fit removes the rounding errors of the one before.
    y = lasso.d
    for _ in range(1 if problem.box else 3):
        plain = lasso.restated(d=y, penalty=penalty, transform=None, groups=None, eps=0.0)
        x = driver.solve(plain, None, fit).point.x
        terms = xp.abs(y) if problem.box else 0.0
        y = y - A.forward(x)
        y = xp.where(xp.abs(y) > ROUNDED * backend.eps * terms, y, xp.zeros_like(y))
        y = backend.ratio(y, backend.norm(y))
    if (proof := problem.with_separation(verdict, y)) or backend.is_complex(y):
        return proof

    # The slopes of the variables between their bounds must vanish to the rounding of y alone.
    lb, ub = _box(problem)
    is_inside = (x > lb) & (x < ub)
    for _ in range(2):
        on_face = plain.restated(d=y, penalty=_only(penalty, is_inside, xp))
        e = driver.solve(on_face, None, fit).point.x
        y = y - A.forward(e)
        if proof := problem.with_separation(verdict, y):
            return proof
    zeros = backend.zeros(A.shape[1])
    endless = backend.full(A.shape[0], math.inf)
    slopes = Interval(
        xp.where(lb > -math.inf, -math.inf, zeros), xp.where(ub < math.inf, math.inf, zeros)
    )
    y = sharpen(A.T, y[0, :], Interval(-endless, endless), slopes, run.monitor)[None, :]
    return problem.with_separation(verdict, y)


def _only(penalty: Penalty, is_free: Array, xp: Any) -> Penalty:
    """The other variables are held at zero."""
    reach = xp.where(is_free, math.inf, 0 * penalty.weights)
    return penalty._replace(lb=-reach, ub=reach)
