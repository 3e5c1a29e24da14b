"""Block active-set methods for bounded least squares (Adlers, 1998, chapter 5).

Each iteration minimizes over the free variables and then moves many of them to or from their
bounds at once. BLOCK3 (his Algorithm 5.4) projects the step and backtracks through its breakpoints
until the objective falls, so it ends in finitely many steps. BLOCK2 (Algorithm 5.3) exchanges every
infeasible variable, and takes single pivots while their number fails to fall.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.linalg.least_squares import Faces, Step
from gpuls.methods.bounded.problem import Bounded, Check
from gpuls.progress import Monitor
from gpuls.typing import Array, Product

EAGER = 25  # iterations in which BLOCK3 frees variables before it reaches a face's minimizer
PATIENCE = 3  # Portugal, Judice and Vicente's T

# A rule takes the checked point, the free set and the step on it, to the next point and free set.
Rule = Callable[[Check, Array, Array], tuple[Check, Array]]


def steepest_curvature(faces: Faces, normal: Product) -> Array:
    """About the largest eigenvalue of the Hessian for unit columns, by the power method."""
    backend, scales = faces.backend, faces.scales
    v = 1 + backend.uniform(faces.A.shape[1], 1)
    for _ in range(6):
        v = v / backend.norm(v)
        v = scales * (normal(scales * v) + faces.l2 * scales * v)
    return backend.norm(v)


def projected_gradient(
    problem: Bounded, faces: Faces, check: Check, steps: int, monitor: Monitor
) -> Check:
    """Accelerated steps on unit columns. They find most of the active set, and need no sync."""
    backend, A, gram = problem.backend, problem.A, faces.gram
    normal = A.normal if gram is None or gram.entries > 2 * A.entries else gram.forward
    rate = backend.ratio(faces.scales**2, 1.15 * steepest_curvature(faces, normal))
    x = y = check.x
    keep, pull = 1 - rate * problem.l2, rate * (check.g + normal(x) + problem.l2 * x)
    for k in range(steps):
        x, previous = problem.clip(keep * y + pull - rate * normal(y)), x
        y = x + min(k / (k + 3), 1 - 4 / steps) * (x - previous)
        if monitor.interrupted:
            break
    e = x - check.x
    [falls] = backend.read(backend.dot(e, check.g - (normal(e) + problem.l2 * e) / 2) > 0)
    return problem.check(x) if falls else check


def _free_set(problem: Bounded, check: Check) -> Array:
    return ((check.x > problem.lb) & (check.x < problem.ub)) | (check.slopes > 0)


def block3(problem: Bounded) -> Rule:
    backend, xp, count = problem.backend, problem.backend.xp, 0

    def falls(check: Check, x: Array) -> bool:
        e = x - check.x
        Ae = problem.A.forward(e)
        return bool(
            backend.read(
                2 * backend.dot(check.g, e) > backend.dot(Ae, Ae) + backend.dot(problem.l2 * e, e)
            )[0]
        )

    def rule(check: Check, free: Array, p: Array) -> tuple[Check, Array]:
        nonlocal count
        count, wall = count + 1, xp.where(p > 0, problem.ub, problem.lb)
        breaks = xp.where(p != 0, (wall - check.x) / xp.where(p != 0, p, 1.0), math.inf)
        x, is_blocked = problem.clip(check.x + p), backend.read(xp.any(breaks < 1))[0]
        if is_blocked and not falls(check, x):
            # The first breakpoint always gives descent. Going there by ranks that shrink in
            # proportion, and not by one, bounds the number of products.
            alphas = xp.sort(xp.take(breaks, backend.nonzero(breaks < 1)))
            rank = alphas.shape[0]
            while rank > 0:
                rank = (3 * rank) // 4
                x = xp.where(breaks <= alphas[rank], wall, problem.clip(check.x + alphas[rank] * p))
                if falls(check, x):
                    break
        new = problem.check(x)
        released = _free_set(problem, new)
        if is_blocked and (count > EAGER or backend.read(xp.all(released == free))[0]):
            return new, free & ~((x == wall) & (p != 0))
        return new, released

    return rule


def block2(problem: Bounded) -> Rule:
    backend, xp, fewest, idle = problem.backend, problem.backend.xp, math.inf, 0
    every = backend.arange(problem.A.shape[1])

    def rule(check: Check, free: Array, p: Array) -> tuple[Check, Array]:
        nonlocal fewest, idle
        x = check.x + p
        check = problem.check(x)
        outside = xp.abs(x - problem.clip(x)) * problem.norms > check.noise
        wrong = xp.where(free, outside, check.slopes > 0)
        [count] = backend.read(xp.sum(backend.as_real(wrong)))
        fewest, idle = min(count, fewest), 0 if count < fewest else idle + 1
        if idle > PATIENCE:  # Murty's rule, which cannot cycle
            wrong = wrong & (every == xp.max(xp.where(wrong, every, -1)))
        return problem.check(xp.where(outside & ~wrong, x, problem.clip(x))), free != wrong

    return rule


RULES = {"block3": block3, "block2": block2}


def block_active_set(
    problem: Bounded, faces: Faces, check: Check, name: str, limit: int, monitor: Monitor
) -> Check:
    """Iterate until no slope is above the rounding level, or none falls, or `limit` is reached."""
    backend, xp, rule = problem.backend, problem.backend.xp, RULES[name](problem)
    free, factored, solve, worst = _free_set(problem, check), None, None, math.inf
    monitor.uses(name)
    for _ in range(monitor.allowance(limit)):
        is_new = factored is None or backend.read(xp.any(free != factored))[0]
        if is_new:
            solve, factored, worst = faces.factor(free), free, math.inf
        assert solve is not None
        check, free = rule(check, free, _step(problem, solve, check, 0.01 if is_new else 0.0))
        monitor.tally.iterations += 1
        objective, gap, _ = problem.figures(check)
        slope, outside, *shown = backend.read(
            backend.largest(check.slopes), xp.any(check.x != problem.clip(check.x)), objective, gap
        )
        stop = monitor.report(name, check.x, *shown)
        if slope == 0 and not outside:
            # One step of refinement against A, with the factors at hand.
            refined = problem.check(problem.clip(check.x + _step(problem, solve, check, 0.0)))
            return check if backend.read(backend.largest(refined.slopes))[0] else refined
        if stop or not slope < 0.9 * worst:
            break
        worst = slope
    return problem.check(problem.clip(check.x))


def _step(problem: Bounded, solve: Step, check: Check, share: float) -> Array:
    """The step to the face's minimizer; an iterative solver may leave `share` of the slopes."""
    backend = problem.backend
    tol = backend.xp.maximum(share * backend.norm(check.slopes), 0.3 * check.noise)
    return solve(check.r, problem.c + problem.l2 * check.x, check.g, tol)
