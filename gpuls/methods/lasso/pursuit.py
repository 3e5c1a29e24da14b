"""Basis pursuit,  minimize |x|_1  subject to  |A x - d| <= sigma,  as a short sequence of lassos.

For sigma > 0 the answer is the lasso's at the lam where |r| = sigma (van den Berg and Friedlander,
2008). While the support holds, |r|^2 is linear in lam^2, so a secant in those terms is exact at the
end. For sigma = 0 the residual is added back to d (Yin, Osher, Goldfarb and Darbon, 2008), which is
the method of multipliers, and ends after a few rounds without lam going to zero.

Either way y = r / |A'r|_inf is dual feasible, and proves the bound  d'y - sigma |y|.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from gpuls.maps.base import LinearMap
from gpuls.methods.lasso.problem import Lasso, Point
from gpuls.methods.lasso.strategy import Strategy
from gpuls.typing import Array

ROUNDS = 40
FIRST_LAM = 1e-3  # of the largest, where sigma = 0
MAX_CUT = 30  # the most that lam falls in a round
LEAST_LAM = 1e-9


class Pursuit(NamedTuple):
    """A row for each problem. They are optimal where `error` is at most tol."""

    x: Array
    y: Array
    objective: Array
    gap: Array
    excess: Array
    error: Array


def grade(A: LinearMap, d: Array, sigma: Array, x: Array, y: Array, eps: float = 0.0) -> Pursuit:
    """Recompute feasibility and the gap from x, and from y scaled to be dual feasible."""
    r = d - A.forward(x)
    return _grade(A, d, sigma, x, r, y, A.adjoint(y), eps)


def _grade(
    A: LinearMap, d: Array, sigma: Array, x: Array, r: Array, y: Array, g: Array, eps: float = 0.0
) -> Pursuit:
    backend, xp = A.backend, A.backend.xp
    y = y * backend.ratio(xp.ones_like(sigma), backend.largest(xp.abs(g)))[:, None]
    objective, size = xp.sum(xp.abs(x), axis=-1), backend.norm(d)
    gap = backend.ratio(xp.abs(objective - backend.dot(d, y) + sigma * backend.norm(y)), objective)
    over = xp.maximum(backend.norm(r) - sigma - 4 * max(eps, backend.eps) * size, 0.0)
    excess = backend.ratio(over, xp.where(sigma > 0, sigma, size))
    return Pursuit(x, y, objective, gap, excess, xp.maximum(gap, excess))


def pursue(
    problem: Lasso, sigma: Array, point: Point, strategy: Strategy, tol: float, rounds: int = ROUNDS
) -> Pursuit:
    """Run until every problem is optimal, or the rounds or the caller's limits run out."""
    backend, xp, A, d = problem.backend, problem.backend.xp, problem.A, problem.d
    size, exact, g = backend.norm(d), sigma == 0, A.adjoint(d)
    top = backend.largest(xp.abs(g))
    best = _grade(A, d, sigma, xp.zeros_like(point.x), d, d, g)
    best = best._replace(y=best.y * backend.as_real(best.error > 0)[:, None])
    # The last lam and |r|, and a bracket on the root.
    last, low, high = (top, size), xp.zeros_like(top), top
    lam = top * xp.where(exact, FIRST_LAM, xp.maximum(backend.ratio(sigma, size) / 3, FIRST_LAM))
    before, shifted, inner = Point(best.x, g, size**2), d, 0.03
    for _ in range(rounds):
        is_open = best.error > tol
        left, least = backend.read(
            xp.any(is_open), xp.max(xp.where(is_open, backend.ratio(lam, top), 0.0))
        )
        if not left or least < LEAST_LAM or strategy.monitor.stop:
            break
        lasso = replace(problem.with_lam(lam), d=shifted)
        # A small change of lam leaves a small gap, and x must still follow it.
        inner = min(inner, 0.2 * backend.read(xp.max(lasso.grade(point).error))[0])
        point, _ = strategy.solve(lasso, point, max(inner, tol / 20), must_move=True)
        r = d - A.forward(point.x)
        y, norm = r + (shifted - d), backend.norm(r)
        miss = xp.where(exact, backend.ratio(norm, size), xp.abs(backend.ratio(norm, sigma) - 1))
        # More rounds give a better x than stretching does, as long as they make progress.
        is_final = ~exact & ((miss < 100 * tol) | (xp.abs(norm - last[1]) < miss * sigma))
        t = xp.where(is_final, _stretch(problem, r, sigma), 0.0)[:, None]
        new = _grade(A, d, sigma, (1 + t) * point.x, r - t * (d - r), y, point.g)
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
            exact, xp.where(norm > 0.05 * last[1], lam / 5, lam), xp.maximum(root, lam / MAX_CUT)
        )
        # x too is linear in lam while the support holds, so a short step can be predicted.
        stride = backend.ratio(xp.abs(chosen - lam), xp.abs(lam - last[0]))
        stride = xp.where((chosen < lam) == (lam < last[0]), stride, -stride)
        is_near = is_open & ~exact & (xp.abs(stride) < 0.5) & (last[0] < 3 * lam)
        point, before = problem.beyond(before, point, xp.where(is_near, stride, 0.0)), point
        last, lam = (lam, norm), xp.where(is_open, chosen, lam)
        inner = min(0.03, 0.7 * inner, backend.read(0.02 * xp.max(xp.where(is_open, miss, 0.0)))[0])
        if backend.read(xp.any(exact))[0]:
            shifted = d + xp.where(exact, backend.ratio(lam, last[0]), 0.0)[:, None] * y
            point = replace(problem, d=shifted).point(point.x, r + (shifted - d))
    return best


def _better(problem: Lasso, new: Pursuit, old: Pursuit) -> Pursuit:
    where, wins = problem.backend.xp.where, new.error < old.error
    pairs = zip(new, old, strict=True)
    return Pursuit(*(where(wins if a.ndim == 1 else wins[:, None], a, b) for a, b in pairs))


def _stretch(problem: Lasso, r: Array, sigma: Array) -> Array:
    """The t that gives (1 + t) x a residual of norm sigma, or 0 if there is none.

    This trades |x|_1 for |r| at the same rate as a change of lam, so its loss is of second order.
    """
    backend, xp, fit = problem.backend, problem.backend.xp, problem.d - r
    over, slope = backend.dot(r, r) - sigma**2, backend.dot(r, fit)
    square = slope**2 - over * backend.dot(fit, fit)
    return xp.where(square > 0, backend.ratio(over, slope + xp.sqrt(xp.abs(square))), 0.0)


def _secant(
    problem: Lasso, now: tuple[Array, Array], last: tuple[Array, Array], sigma: Array
) -> Array:
    """The lam at which |r| would be sigma; by proportion where the secant is of no use."""
    xp, (lam, norm), (last_lam, last_norm) = problem.backend.xp, now, last
    slope = (norm**2 - last_norm**2) / (lam**2 - last_lam**2)
    square = lam**2 + (sigma**2 - norm**2) / slope
    # Near the root, a far point has another support, and misleads more than it helps.
    misleads = (last_lam > 3 * lam) & (xp.abs(norm - sigma) < 0.1 * sigma)
    usable = (slope > 0) & (slope < math.inf) & (square > 0) & ~misleads
    # With no root, this support cannot reach sigma at any lam, and proportion would only crawl.
    share = xp.where((slope > 0) & (square <= 0), xp.minimum(sigma / norm, 0.4), sigma / norm)
    return xp.where(usable, xp.sqrt(xp.abs(square)), lam * share)
