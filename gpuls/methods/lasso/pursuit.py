"""Basis pursuit,  minimize |x|_1  subject to  |A x - d| <= sigma,  as a short sequence of lassos.

For sigma > 0 the answer is the lasso's at the lam where |r| = sigma (van den Berg and Friedlander,
2008). While the support holds, |r|^2 is linear in lam^2, so a secant in those terms is exact at the
end. For sigma = 0 the residual is added back to d (Yin, Osher, Goldfarb and Darbon, 2008), which is
the method of multipliers, and ends after a few rounds without lam going to zero.

Either way the lasso's residual is the dual point.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.certificates import gap
from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Candidate, Verdict, of_batch
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.progress import Monitor
from gpuls.typing import Array

ROUNDS = 40  # At most this many lassos are solved.
CG_STEPS = 500  # A solve on the support takes at most this many steps.

# These two are shares of the largest lam, from which on x is zero.
FIRST_LAM = 1e-3  # The first lam is at least this, and is this where sigma = 0.
LEAST_LAM = 1e-9  # The lasso's gap cannot be closed below this.
MAX_CUT = 30  # lam falls by at most this factor in a round.

# Each lasso is solved only as far as the next choice of lam needs.
FIRST_INNER = 0.03  # This is the first tolerance,
INNER_FALL = 0.7  # and it falls by at least this factor in each round.
GAP_SHARE = 0.2  # It is at most this share of the gap that the new lam opens,
MISS_SHARE = 0.02  # and this share of the relative miss in |r|,
FINAL_INNER = 0.05  # but never under this share of tol.

# Where sigma = 0, lam is cut by SLOW_CUT after a round that leaves the share SLOW_FALL of |r|.
SLOW_FALL = 0.05
SLOW_CUT = 5

NEAR_ROOT = 100  # Stretching x mends a miss of this many times tol.
SAME_SUPPORT = 3  # Two lams within this factor probably have about the same support.


Descend = Callable[[Statement, Point, float], Point]


class Sample(NamedTuple):
    """A lam, and the norm of the residual of its lasso."""

    lam: Array
    norm: Array


@dataclass
class Bracket:
    """The lam at which |r| = sigma lies between these."""

    low: Array
    high: Array


def pursue(
    pursuit: Pursuit,
    problem: Statement,
    point: Point,
    descend: Descend,
    tol: float,
    rounds: int,
    monitor: Monitor,
) -> Verdict:
    """Run until every problem is optimal, or the rounds or the caller's limits run out."""
    backend = problem.backend
    xp = backend.xp
    d = problem.d
    sigma = pursuit.sigma
    is_exact = sigma == 0

    # The search starts from x = 0, which solves the lasso at the largest lam.
    size = backend.norm(d)
    before = Point(xp.zeros_like(point.x), problem.A.adjoint(d), size**2)
    top = backend.largest(backend.ratio(pursuit.sizes(before.g), pursuit.weights))
    top = xp.where(top > 0, top, 1.0)
    best = _at_origin(pursuit, before, d, size)
    last = Sample(top, size)
    bracket = Bracket(xp.zeros_like(top), top)
    lam = top * xp.where(is_exact, FIRST_LAM, xp.maximum(backend.ratio(sigma, size) / 3, FIRST_LAM))
    shifted = d
    inner = FIRST_INNER

    for _ in range(rounds):
        is_open = best.error > tol
        open_lams = xp.where(is_open, backend.ratio(lam, top), 0.0)
        any_is_open, largest_lam = backend.read(xp.any(is_open), xp.max(open_lams))
        if not any_is_open or largest_lam < LEAST_LAM or monitor.stop:
            break

        # Solve the lasso. A small change of lam leaves a small gap, and x must still follow it.
        lasso = replace(problem.with_lam(lam), d=shifted)
        [opened] = backend.read(xp.max(gap.judge(lasso, point).error))
        inner = min(inner, GAP_SHARE * opened)
        point = descend(lasso, point, max(inner, FINAL_INNER * tol))
        r = d - problem.A.forward(point.x)
        y = r + (shifted - d)
        now = Sample(lam, backend.norm(r))

        # Judge it. More rounds give a better x than stretching does, as long as they make progress.
        miss = xp.where(
            is_exact, backend.ratio(now.norm, size), xp.abs(backend.ratio(now.norm, sigma) - 1)
        )
        has_stalled = xp.abs(now.norm - last.norm) < miss * sigma
        is_final = ~is_exact & ((miss < NEAR_ROOT * tol) | has_stalled)
        stretch = xp.where(is_final, _stretch(problem, r, sigma), 0.0)
        best = _better(problem, _judged(pursuit, problem, point, r, y, lam, stretch), best)

        # Choose the next lam. The method of multipliers needs a smaller one only if it is slow.
        root = _safe_root(problem, now, last, sigma, bracket, doubt=1 + 3 * math.sqrt(inner))
        for_exact = xp.where(now.norm > SLOW_FALL * last.norm, lam / SLOW_CUT, lam)
        chosen = xp.where(is_exact, for_exact, xp.maximum(root, lam / MAX_CUT))

        may_predict = is_open & ~is_exact & (pursuit.box is None)
        stride = xp.where(may_predict, _stride(problem, last.lam, lam, chosen), 0.0)
        predicted = _beyond(problem, before, point, stride)
        before = point
        point = predicted
        last = now
        lam = xp.where(is_open, chosen, lam)
        [worst_miss] = backend.read(xp.max(xp.where(is_open, miss, 0.0)))
        inner = min(INNER_FALL * inner, MISS_SHARE * worst_miss)

        # Where sigma = 0, add the residual back to d.
        if backend.read(xp.any(is_exact))[0]:
            shifted = d + xp.where(is_exact, backend.ratio(lam, last.lam), 0.0)[:, None] * y
            point = replace(problem, d=shifted).point(point.x, r + (shifted - d))
    return best


def _at_origin(pursuit: Pursuit, origin: Point, d: Array, size: Array) -> Verdict:
    """The verdict on the point of the box that is nearest to zero."""
    backend = pursuit.backend
    if pursuit.box is not None:
        nearest = backend.clip(origin.x, *pursuit.box)
        return pursuit.judge(Candidate(nearest, dual=backend.xp.zeros_like(d)))
    # Where x = 0 will do, so does y = 0.
    y = d * backend.as_real(size > pursuit.sigma)[:, None]
    return pursuit.judge_products(origin.x, d, y, origin.g)


def _judged(
    pursuit: Pursuit,
    problem: Statement,
    point: Point,
    r: Array,
    y: Array,
    lam: Array,
    stretch: Array,
) -> Verdict:
    """The verdict on the lasso's answer, once x is multiplied by 1 + stretch."""
    t = stretch[:, None]
    stretched = pursuit.judge_products((1 + t) * point.x, r - t * (problem.d - r), y, point.g)
    if pursuit.box is None:
        return stretched
    # Stretching may break a bound, and a vertex of the box needs y at its own size.
    unit = lam[:, None]
    return _better(problem, pursuit.judge_products(point.x, r, y / unit, point.g / unit), stretched)


def _safe_root(
    problem: Statement, now: Sample, last: Sample, sigma: Array, bracket: Bracket, doubt: float
) -> Array:
    """Narrow the bracket, and return the secant's root if it lies inside, or else the middle.

    A rough solve gives |r| only to within the factor `doubt`.
    """
    xp = problem.backend.xp
    bracket.low = xp.where(now.norm * doubt < sigma, now.lam, bracket.low)
    bracket.high = xp.where(now.norm > doubt * sigma, now.lam, bracket.high)
    root = _secant(problem, now, last, sigma)
    middle = xp.sqrt(xp.maximum(bracket.low, bracket.high / 100) * bracket.high)
    return xp.where((root > bracket.low) & (root < bracket.high), root, middle)


def _stride(problem: Statement, last: Array, now: Array, chosen: Array) -> Array:
    """The next change of lam over the last one, or 0 if it is too long to predict x from.

    x is linear in lam while the support holds.
    """
    xp = problem.backend.xp
    stride = problem.backend.ratio(xp.abs(chosen - now), xp.abs(now - last))
    stride = xp.where((chosen < now) == (now < last), stride, -stride)
    return xp.where((xp.abs(stride) < 0.5) & (last < SAME_SUPPORT * now), stride, 0.0)


def loosened(pursuit: Pursuit, exact: Verdict, monitor: Monitor) -> Verdict:
    """The answer for a tiny sigma, from that for sigma = 0.

    On the same support S, x moves against the v that solves A_S'A_S v = the slope of its penalty,
    until the residual is sigma long. A v is then the dual point, and has all its digits.
    """
    backend = pursuit.backend
    xp = backend.xp
    A = pursuit.A
    x = exact.point.x
    sizes = pursuit.sizes(x)
    slope = backend.ratio(pursuit.weights + 0 * sizes, sizes)
    slope = x * (slope if pursuit.groups is None else pursuit.groups.spread(slope))
    is_free = x != 0
    if pursuit.box is not None:
        lb, ub = pursuit.box
        is_free = is_free & (x > lb) & (x < ub)
    scales = backend.ratio(backend.as_real(is_free), xp.sqrt(A.column_squares()))

    def on_support(g: Array) -> Array:
        def curvature(v: Array) -> Array:
            return scales * A.normal(scales * v)

        goal = backend.eps * backend.norm(scales * g)[:, None]
        return scales * conjugate_gradient(
            backend, curvature, scales * g, lambda v: v, goal, CG_STEPS, monitor
        )

    x = x + on_support(A.adjoint(pursuit.d - A.forward(x)))
    r = pursuit.d - A.forward(x)
    v = on_support(slope)
    y = A.forward(v)
    room = xp.sqrt(xp.maximum(pursuit.sigma**2 - backend.dot(r, r), 0.0))
    x = x - backend.ratio(room, backend.norm(y))[:, None] * v
    x = x if pursuit.box is None else backend.clip(x, *pursuit.box)
    # If that dual point breaks a limit off the support, the exact problem's is nearly as good.
    first = pursuit.judge(Candidate(x, dual=y))
    second = pursuit.judge(Candidate(x, dual=exact.point.dual))
    return _better(pursuit, first, second)


def _better(problem: Statement | Pursuit, new: Verdict, old: Verdict) -> Verdict:
    where = problem.backend.xp.where
    wins = new.error < old.error
    x = where(wins[:, None], new.point.x, old.point.x)
    y = where(wins[:, None], new.point.dual, old.point.dual)
    figures = (where(wins, a, b) for a, b in zip(new[1:5], old[1:5], strict=True))
    return of_batch(problem.backend, Candidate(x, dual=y), *figures)


def _beyond(problem: Statement, first: Point, second: Point, stride: Array) -> Point:
    """The point second + stride (second - first), at the cost of no product."""
    backend = problem.backend
    step = stride[:, None] * (second.x - first.x)
    change = stride[:, None] * (second.g - first.g)
    rr = second.rr - backend.dot(step, 2 * second.g + change)
    return Point(second.x + step, second.g + change, backend.xp.maximum(rr, 0.0))


def _stretch(problem: Statement, r: Array, sigma: Array) -> Array:
    """The t that gives (1 + t) x a residual of norm sigma, or 0 if there is none.

    This trades |x|_1 for |r| at the same rate as a change of lam, so its loss is of second order.
    """
    backend = problem.backend
    xp = backend.xp
    fit = problem.d - r
    over = backend.dot(r, r) - sigma**2
    slope = backend.dot(r, fit)
    square = slope**2 - over * backend.dot(fit, fit)
    return xp.where(square > 0, backend.ratio(over, slope + xp.sqrt(xp.abs(square))), 0.0)


def _secant(problem: Statement, now: Sample, last: Sample, sigma: Array) -> Array:
    """The lam at which |r| would be sigma; by proportion where the secant is of no use."""
    xp = problem.backend.xp
    lam, norm = now
    last_lam, last_norm = last
    slope = (norm**2 - last_norm**2) / (lam**2 - last_lam**2)
    square = lam**2 + (sigma**2 - norm**2) / slope
    # Near the root, a far point has another support, and misleads more than it helps.
    misleads = (last_lam > SAME_SUPPORT * lam) & (xp.abs(norm - sigma) < 0.1 * sigma)
    usable = (slope > 0) & (slope < math.inf) & (square > 0) & ~misleads
    # With no root, this support cannot reach sigma at any lam, and proportion would only crawl.
    share = xp.where((slope > 0) & (square <= 0), xp.minimum(sigma / norm, 0.4), sigma / norm)
    return xp.where(usable, xp.sqrt(xp.abs(square)), lam * share)
