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
from dataclasses import replace

from gpuls.certificates import gap
from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Candidate, Verdict, of_batch
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.progress import Monitor
from gpuls.typing import Array

ROUNDS = 40
CG_STEPS = 500
FIRST_LAM = 1e-3  # of the largest, where sigma = 0
MAX_CUT = 30  # the most that lam falls in a round
LEAST_LAM = 1e-9  # of the largest; the lasso's gap cannot be closed below it
# A lasso's tolerance: the first; its fall in a round; and its shares of the gap that the new lam
# opens, of the miss in |r|, and at the least of tol.
FIRST_INNER, INNER_FALL, GAP_SHARE, MISS_SHARE, FINAL_INNER = 0.03, 0.7, 0.2, 0.02, 0.05
SLOW_FALL, SLOW_CUT = 0.05, 5  # where sigma = 0, lam is cut if a round leaves this share of |r|
NEAR_ROOT = 100  # times tol: a miss that stretching x mends
SAME_SUPPORT = 3  # lam within this factor probably has about the same support


Descend = Callable[[Statement, Point, float], Point]


def pursue(
    pursuit: Pursuit, problem: Statement, point: Point, descend: Descend, tol: float, rounds: int,
    monitor: Monitor,
) -> Verdict:  # fmt: skip
    """Run until every problem is optimal, or the rounds or the caller's limits run out."""
    backend = problem.backend
    xp = problem.backend.xp
    A = problem.A
    d = problem.d
    sigma = pursuit.sigma
    size, exact, g = backend.norm(d), sigma == 0, A.adjoint(d)
    top = backend.largest(backend.ratio(pursuit.sizes(g), pursuit.weights))
    top = xp.where(top > 0, top, 1.0)
    y = d * backend.as_real(size > sigma)[:, None]  # where x = 0 will do, so does y = 0
    best = pursuit.judge_products(xp.zeros_like(point.x), d, y, g)
    if pursuit.box is not None:
        nearest = backend.clip(best.point.x, *pursuit.box)
        best = pursuit.judge(Candidate(nearest, dual=xp.zeros_like(d)))
    # The last lam and |r|, and a bracket on the root.
    last, low, high = (top, size), xp.zeros_like(top), top
    lam = top * xp.where(exact, FIRST_LAM, xp.maximum(backend.ratio(sigma, size) / 3, FIRST_LAM))
    before, shifted, inner = Point(xp.zeros_like(point.x), g, size**2), d, FIRST_INNER
    for _ in range(rounds):
        is_open = best.error > tol
        left, least = backend.read(
            xp.any(is_open), xp.max(xp.where(is_open, backend.ratio(lam, top), 0.0))
        )
        if not left or least < LEAST_LAM or monitor.stop:
            break
        lasso = replace(problem.with_lam(lam), d=shifted)
        # A small change of lam leaves a small gap, and x must still follow it.
        inner = min(inner, GAP_SHARE * backend.read(xp.max(gap.judge(lasso, point).error))[0])
        point = descend(lasso, point, max(inner, FINAL_INNER * tol))
        r = d - A.forward(point.x)
        y, norm = r + (shifted - d), backend.norm(r)
        miss = xp.where(exact, backend.ratio(norm, size), xp.abs(backend.ratio(norm, sigma) - 1))
        # More rounds give a better x than stretching does, as long as they make progress.
        is_final = ~exact & ((miss < NEAR_ROOT * tol) | (xp.abs(norm - last[1]) < miss * sigma))
        t = xp.where(is_final, _stretch(problem, r, sigma), 0.0)[:, None]
        new = pursuit.judge_products((1 + t) * point.x, r - t * (d - r), y, point.g)
        if pursuit.box is not None:  # stretching may break a bound, and a vertex needs y's own size
            unit = lam[:, None]
            new = _better(
                problem, pursuit.judge_products(point.x, r, y / unit, point.g / unit), new
            )
        best = _better(problem, new, best)
        doubt = 1 + 3 * math.sqrt(inner)
        low = xp.where(norm * doubt < sigma, lam, low)
        high = xp.where(norm > doubt * sigma, lam, high)
        root = _secant(problem, (lam, norm), last, sigma)
        root = xp.where(
            (root > low) & (root < high), root, xp.sqrt(xp.maximum(low, high / 100) * high)
        )
        # The method of multipliers needs a smaller lam only if the residual falls slowly.
        chosen = xp.where(
            exact,
            xp.where(norm > SLOW_FALL * last[1], lam / SLOW_CUT, lam),
            xp.maximum(root, lam / MAX_CUT),
        )
        # x too is linear in lam while the support holds, so a short step can be predicted.
        stride = backend.ratio(xp.abs(chosen - lam), xp.abs(lam - last[0]))
        stride = xp.where((chosen < lam) == (lam < last[0]), stride, -stride)
        is_near = is_open & ~exact & (xp.abs(stride) < 0.5) & (last[0] < SAME_SUPPORT * lam)
        is_near = is_near & (pursuit.box is None)
        point, before = _beyond(problem, before, point, xp.where(is_near, stride, 0.0)), point
        last, lam = (lam, norm), xp.where(is_open, chosen, lam)
        inner = min(
            INNER_FALL * inner, backend.read(MISS_SHARE * xp.max(xp.where(is_open, miss, 0.0)))[0]
        )
        if backend.read(xp.any(exact))[0]:
            shifted = d + xp.where(exact, backend.ratio(lam, last[0]), 0.0)[:, None] * y
            point = replace(problem, d=shifted).point(point.x, r + (shifted - d))
    return best


def loosened(pursuit: Pursuit, exact: Verdict, monitor: Monitor) -> Verdict:
    """The answer for a tiny sigma, from that for sigma = 0.

    On the same support S, x moves against the v that solves A_S'A_S v = the slope of its penalty,
    until the residual is sigma long. A v is then the dual point, and has all its digits.
    """
    backend, xp, A, x = pursuit.backend, pursuit.backend.xp, pursuit.A, exact.point.x
    sizes = pursuit.sizes(x)
    slope = backend.ratio(pursuit.weights + 0 * sizes, sizes)
    slope = x * (slope if pursuit.groups is None else pursuit.groups.spread(slope))
    is_free = (
        x != 0 if pursuit.box is None else (x != 0) & (x > pursuit.box[0]) & (x < pursuit.box[1])
    )
    scales = backend.ratio(backend.as_real(is_free), xp.sqrt(A.column_squares()))

    def on_support(g: Array) -> Array:
        def curvature(v: Array) -> Array:
            return scales * A.normal(scales * v)

        goal = backend.eps * backend.norm(scales * g)[:, None]
        return scales * conjugate_gradient(
            backend, curvature, scales * g, lambda v: v, goal, CG_STEPS, monitor
        )

    x = x + on_support(A.adjoint(pursuit.d - A.forward(x)))
    r, v = pursuit.d - A.forward(x), on_support(slope)
    y = A.forward(v)
    room = xp.sqrt(xp.maximum(pursuit.sigma**2 - backend.dot(r, r), 0.0))
    x = x - backend.ratio(room, backend.norm(y))[:, None] * v
    x = x if pursuit.box is None else backend.clip(x, *pursuit.box)
    # If that dual point breaks a limit off the support, the exact problem's is nearly as good.
    first, second = (pursuit.judge(Candidate(x, dual=dual)) for dual in (y, exact.point.dual))
    return _better(pursuit, first, second)


def _better(problem: Statement | Pursuit, new: Verdict, old: Verdict) -> Verdict:
    where, wins = problem.backend.xp.where, new.error < old.error
    x = where(wins[:, None], new.point.x, old.point.x)
    y = where(wins[:, None], new.point.dual, old.point.dual)
    figures = (where(wins, a, b) for a, b in zip(new[1:5], old[1:5], strict=True))
    return of_batch(problem.backend, Candidate(x, dual=y), *figures)


def _beyond(problem: Statement, first: Point, second: Point, stride: Array) -> Point:
    """The point second + stride (second - first), at the cost of no product."""
    backend, t = problem.backend, stride[:, None]
    step, change = t * (second.x - first.x), t * (second.g - first.g)
    rr = second.rr - backend.dot(step, 2 * second.g + change)
    return Point(second.x + step, second.g + change, backend.xp.maximum(rr, 0.0))


def _stretch(problem: Statement, r: Array, sigma: Array) -> Array:
    """The t that gives (1 + t) x a residual of norm sigma, or 0 if there is none.

    This trades |x|_1 for |r| at the same rate as a change of lam, so its loss is of second order.
    """
    backend, xp, fit = problem.backend, problem.backend.xp, problem.d - r
    over, slope = backend.dot(r, r) - sigma**2, backend.dot(r, fit)
    square = slope**2 - over * backend.dot(fit, fit)
    return xp.where(square > 0, backend.ratio(over, slope + xp.sqrt(xp.abs(square))), 0.0)


def _secant(
    problem: Statement, now: tuple[Array, Array], last: tuple[Array, Array], sigma: Array
) -> Array:
    """The lam at which |r| would be sigma; by proportion where the secant is of no use."""
    xp, (lam, norm), (last_lam, last_norm) = problem.backend.xp, now, last
    slope = (norm**2 - last_norm**2) / (lam**2 - last_lam**2)
    square = lam**2 + (sigma**2 - norm**2) / slope
    # Near the root, a far point has another support, and misleads more than it helps.
    misleads = (last_lam > SAME_SUPPORT * lam) & (xp.abs(norm - sigma) < 0.1 * sigma)
    usable = (slope > 0) & (slope < math.inf) & (square > 0) & ~misleads
    # With no root, this support cannot reach sigma at any lam, and proportion would only crawl.
    share = xp.where((slope > 0) & (square <= 0), xp.minimum(sigma / norm, 0.4), sigma / norm)
    return xp.where(usable, xp.sqrt(xp.abs(square)), lam * share)
