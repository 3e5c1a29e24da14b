"""Finding the lam at which a penalty on W x leaves a residual of length sigma.

The logarithm of that length rises smoothly with that of lam, so a secant finds it in a few solves.
Each starts from the last, and is only as accurate as the miss that is left calls for. For sigma = 0
the residual is added back to d instead, which is the method of multipliers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gpuls.certificates import noise_level
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import NOTHING, Verdict
from gpuls.methods import rows
from gpuls.methods.run import Run
from gpuls.methods.transform.balance import Balance
from gpuls.methods.transform.flat import flat_fit
from gpuls.typing import Array

ROUNDS = 60  # At most this many penalised problems are solved.

# These are slopes of log |r| against log lam.
FIRST_SLOPE = 0.35  # This is assumed until there are two answers to measure it from.
LEAST_SLOPE = 1e-3

MAX_FACTOR = 30  # A round changes lam by at most this factor.

# Each penalised problem is solved only as far as the next choice of lam needs.
FIRST_INNER = 3e-3  # This is the first tolerance.
MISS_SHARE = 0.02  # Later ones are this share of the relative miss in |r|,
FINAL_SHARE = 0.7  # but no finer than this share of what tol allows.
EXACT_LAM = 3e-3  # Where sigma = 0, lam is chosen as if this share of the data were noise.
OUT_OF_REACH = 1e-3  # Below this share of the first lam, sigma may be less than any x can reach.

Descend = Callable[[Statement, Point, Run], tuple[Point, Verdict]]
Separate = Callable[[int, Verdict], Verdict | None]


class Trial(NamedTuple):
    lam: Array
    x: Array
    r: Array


def match_noise_level(
    problem: Statement,
    sigma: Array,
    x: Array | None,
    run: Run,
    descend: Descend,
    separate: Separate,
) -> Verdict:
    """The statement's lam is 1. separate(i, verdict) tries to prove problem i infeasible."""
    backend = problem.backend
    xp = backend.xp
    tol = run.tol
    flat = flat_fit(problem)
    last = Trial(backend.full(problem.count, math.inf), flat, problem.d - problem.A.forward(flat))
    best = _verdict_on_flat(problem, sigma, last, run)
    is_exact = sigma == 0
    first = lam = _first_lam(problem, xp.where(is_exact, EXACT_LAM * backend.norm(last.r), sigma))
    start = Point(x)
    added = xp.zeros_like(problem.d)  # Where sigma = 0, the residuals are added back to d.
    inner = FIRST_INNER
    was_separated = backend.full(problem.count, False, xp.bool)
    for _ in range(ROUNDS):
        is_open = ~(best.error <= tol) & (best.finding == NOTHING)
        if not backend.read(xp.any(is_open))[0] or run.monitor.stop:
            break
        penalised = replace(problem.with_lam(lam), d=problem.d + added, eps=0.0)
        found = _solve_open(penalised, start, is_open, run.but(tol=inner), descend)
        now = Trial(lam, found.point.x, problem.d - problem.A.forward(found.point.x))

        # The proof, at the x between the last two answers whose residual is just sigma long.
        bound = noise_level.least_penalty(found, lam, sigma + backend.norm(added), inner, xp)
        for x in (now.x, _between(problem, now, last, sigma)):
            verdict = _with_proof(noise_level.judge(problem, sigma, x, bound), found, lam)
            best = rows.where(backend, is_open & (verdict.error < best.error), verdict, best)

        size = backend.norm(now.r)
        is_lost = is_open & ~was_separated & (lam < OUT_OF_REACH * first) & (size > sigma)
        best = _with_separations(problem, best, is_lost, separate, run)
        was_separated = was_separated | is_lost

        slow = xp.where(size > 0.5 * backend.norm(last.r), lam / 3, lam)
        chosen = xp.where(
            is_open, xp.where(is_exact, slow, _secant(problem, now, last, sigma)), lam
        )
        change = (chosen / lam)[:, None]
        added = xp.where(is_exact[:, None], change * (added + now.r), added)
        start = Point(now.x, u=change * found.point.dual_penalty)
        last = now
        lam = chosen

        miss = xp.where(is_exact, best.primal_residual, xp.abs(backend.ratio(size, sigma) - 1))
        share = backend.ratio(now.lam * problem.penalty_of(now.x), found.objective)
        wanted = xp.maximum(MISS_SHARE * miss, FINAL_SHARE * tol * xp.maximum(share, 1e-3))
        inner = min(inner, backend.read(xp.min(xp.where(is_open, wanted, math.inf)))[0])
    return best


def _with_separations(
    problem: Statement, best: Verdict, is_lost: Array, separate: Separate, run: Run
) -> Verdict:
    """With the verdict `infeasible` wherever that can be proved of a marked problem."""

    def again(i: int) -> Verdict:
        own = rows.take(problem.backend, best, i + problem.backend.arange(1))
        return separate(i, own) or own

    return rows.retry(run.ledger, best, is_lost, again, problem.ids)


def _solve_open(
    problem: Statement, start: Point, is_open: Array, run: Run, descend: Descend
) -> Verdict:
    """The other problems get rows of zeros."""
    backend = problem.backend
    xp = backend.xp
    todo = backend.nonzero(is_open)
    if todo.shape[0] == problem.count:
        return descend(problem, start, run)[1]
    found = rows.as_batch(
        backend, descend(problem.take(todo), rows.take(backend, start, todo), run)[1]
    )
    nothing = rows.take(backend, found, xp.zeros_like(problem.ids))
    return rows.put(backend, nothing, todo, found)


def _with_proof(verdict: Verdict, penalised: Verdict, lam: Array) -> Verdict:
    """With lam, and the penalised problem's multipliers in the units of R."""
    unit = lam[:, None]
    point = penalised.point
    vectors = {name: getattr(point, name) for name in ("z", "dual", "dual_penalty")}
    scaled = {name: v / unit for name, v in vectors.items() if v is not None}
    return verdict._replace(point=verdict.point._replace(lams=unit, **scaled))


def _verdict_on_flat(problem: Statement, sigma: Array, flat: Trial, run: Run) -> Verdict:
    """If it is close enough it is the answer, from the lam that its dual vector needs up."""
    backend = problem.backend
    xp = backend.xp
    verdict = noise_level.judge(problem, sigma, flat.x, xp.zeros_like(sigma))
    lam = xp.zeros_like(sigma)[:, None]
    if backend.read(xp.any(verdict.error <= run.tol))[0]:
        proof = TransformProof(problem)
        duals = Balance(proof, run.monitor).closed(
            flat.x, Duals(proof.transform.zeros(flat.x), flat.r)
        )
        tiny = backend.eps * backend.largest(xp.abs(proof.transform.joined(duals.u)))[:, None]
        lam = backend.ratio(tiny, TransformProof(problem.with_lam(tiny[:, 0])).share(duals.u))
    return verdict._replace(point=verdict.point._replace(lams=lam))


def _first_lam(problem: Statement, sigma: Array) -> Array:
    """W'u must balance A'r, where r is noise of length sigma and u is about lam long."""
    backend = problem.backend
    xp = backend.xp
    assert problem.transform is not None
    of_A, of_W = (xp.mean(M.typical_squares(), axis=-1) for M in (problem.A, problem.transform.W))
    pull = sigma * xp.sqrt(of_A / max(problem.A.rows_in_use, 1))
    lam = backend.ratio(pull, xp.sqrt(of_W) * xp.mean(problem.penalty.weights, axis=-1))
    return xp.where(lam > 0, lam, 1.0)


def _secant(problem: Statement, now: Trial, last: Trial, sigma: Array) -> Array:
    backend = problem.backend
    xp = backend.xp
    size = backend.norm(now.r)
    slope = xp.log(size / backend.norm(last.r)) / xp.log(now.lam / last.lam)
    is_known = xp.isfinite(last.lam) & (slope >= 0) & (slope < 2)
    slope = xp.where(is_known, xp.maximum(slope, LEAST_SLOPE), FIRST_SLOPE)
    stride = xp.where(size > 0, xp.log(sigma / size) / slope, math.inf)
    return now.lam * xp.exp(backend.clip(stride, -math.log(MAX_FACTOR), math.log(MAX_FACTOR)))


def _between(problem: Statement, now: Trial, last: Trial, sigma: Array) -> Array:
    """The x on the line through two answers whose residual is sigma long, nearest the later one."""
    backend = problem.backend
    xp = backend.xp
    change = last.r - now.r
    short = sigma**2 - backend.dot(now.r, now.r)
    slope = backend.dot(now.r, change)
    square = slope**2 + short * backend.dot(change, change)
    t = backend.ratio(short, xp.abs(slope) + xp.sqrt(xp.abs(square))) * backend.sign(slope)
    return now.x + xp.where(square >= 0, t, 0.0)[:, None] * (last.x - now.x)
