"""Block active-set methods for bounded least squares (Adlers, 1998, chapter 5).

Each iteration minimizes over the free variables and then moves many of them to or from their
bounds at once. BLOCK3 (his Algorithm 5.4) projects the step and backtracks through its breakpoints
until the objective falls, so it ends in finitely many steps. BLOCK2 (Algorithm 5.3) exchanges every
infeasible variable, and takes single pivots while their number fails to fall.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.linalg.least_squares import Faces, Step
from gpuls.progress import Monitor
from gpuls.typing import Array, Product

# For this many iterations, BLOCK3 frees variables before it has reached a face's minimizer.
EAGER = 25

POWER_STEPS = 6
SAFETY = 1.15  # So few steps of the power method underestimate the curvature by about this much.

FIRST_SHARE = 0.01  # On a face that may not be the last, CG may leave this share of the slopes.
NOISE_SHARE = 0.3  # On any face, it may leave this share of their noise.
PROGRESS = 0.9  # A step on the same face must bring the steepest slope under this share.
PATIENCE = 3  # This is Portugal, Judice and Vicente's T.

# A rule takes the checked point, the free set and the step on it, to the next point and free set.
Rule = Callable[[BoundedPoint, Array, Array], tuple[BoundedPoint, Array]]


def steepest_curvature(faces: Faces, normal: Product) -> Array:
    """About the largest eigenvalue of the Hessian for unit columns, by the power method."""
    backend = faces.backend
    scales = faces.scales
    v = 1 + backend.uniform(faces.A.shape[1], 1)
    for _ in range(POWER_STEPS):
        v = v / backend.norm(v)
        v = scales * (normal(scales * v) + faces.l2 * scales * v)
    return backend.norm(v)


def projected_gradient(
    problem: Bounded, faces: Faces, point: BoundedPoint, steps: int, monitor: Monitor
) -> BoundedPoint:
    """Accelerated steps on unit columns. They find most of the active set, and need no sync."""
    backend = problem.backend
    A = problem.A
    gram = faces.gram
    normal = A.normal if gram is None or gram.entries > 2 * A.entries else gram.forward
    rate = backend.ratio(faces.scales**2, SAFETY * steepest_curvature(faces, normal))
    x = y = point.x
    keep = 1 - rate * problem.l2
    pull = rate * (point.g + normal(x) + problem.l2 * x)
    for k in range(steps):
        previous = x
        x = problem.clip(keep * y + pull - rate * normal(y))
        y = x + min(k / (k + 3), 1 - 4 / steps) * (x - previous)
        if monitor.interrupted:
            break
    e = x - point.x
    [falls] = backend.read(backend.dot(e, point.g - (normal(e) + problem.l2 * e) / 2) > 0)
    return problem.point(x) if falls else point


def _free_set(problem: Bounded, point: BoundedPoint) -> Array:
    return ((point.x > problem.lb) & (point.x < problem.ub)) | (point.slopes > 0)


def block3(problem: Bounded) -> Rule:
    backend = problem.backend
    xp = backend.xp
    count = 0

    def falls(point: BoundedPoint, x: Array) -> bool:
        e = x - point.x
        Ae = problem.A.forward(e)
        bend = backend.dot(Ae, Ae) + backend.dot(problem.l2 * e, e)
        return bool(backend.read(2 * backend.dot(point.g, e) > bend)[0])

    def rule(point: BoundedPoint, free: Array, p: Array) -> tuple[BoundedPoint, Array]:
        nonlocal count
        count += 1
        wall = xp.where(p > 0, problem.ub, problem.lb)
        breaks = xp.where(p != 0, (wall - point.x) / xp.where(p != 0, p, 1.0), math.inf)
        x = problem.clip(point.x + p)
        [is_blocked] = backend.read(xp.any(breaks < 1))
        if is_blocked and not falls(point, x):
            # The first breakpoint always gives descent. Going there by ranks that shrink in
            # proportion, and not by one, bounds the number of products.
            alphas = xp.sort(xp.take(breaks, backend.nonzero(breaks < 1)))
            rank = alphas.shape[0]
            while rank > 0:
                rank = (3 * rank) // 4
                x = xp.where(breaks <= alphas[rank], wall, problem.clip(point.x + alphas[rank] * p))
                if falls(point, x):
                    break
        new = problem.point(x)
        released = _free_set(problem, new)
        if is_blocked and (count > EAGER or backend.read(xp.all(released == free))[0]):
            return new, free & ~((x == wall) & (p != 0))
        return new, released

    return rule


def block2(problem: Bounded) -> Rule:
    backend = problem.backend
    xp = backend.xp
    fewest = math.inf
    idle = 0
    every = backend.arange(problem.A.shape[1])

    def rule(point: BoundedPoint, free: Array, p: Array) -> tuple[BoundedPoint, Array]:
        nonlocal fewest, idle
        x = point.x + p
        point = problem.point(x)
        outside = xp.abs(x - problem.clip(x)) * problem.norms > point.noise
        wrong = xp.where(free, outside, point.slopes > 0)
        [count] = backend.read(xp.sum(backend.as_real(wrong)))
        idle = 0 if count < fewest else idle + 1
        fewest = min(count, fewest)
        if idle > PATIENCE:
            # Murty's rule exchanges only the last wrong variable, and cannot cycle.
            wrong = wrong & (every == xp.max(xp.where(wrong, every, -1)))
        return problem.point(xp.where(outside & ~wrong, x, problem.clip(x))), free != wrong

    return rule


RULES = {"block3": block3, "block2": block2}


def block_active_set(
    problem: Bounded, faces: Faces, point: BoundedPoint, name: str, limit: int, monitor: Monitor
) -> BoundedPoint:
    """Iterate until no slope is above the rounding level, or none falls, or `limit` is reached."""
    backend = problem.backend
    xp = backend.xp
    rule = RULES[name](problem)
    free = _free_set(problem, point)
    factored = None
    solve = None
    worst = math.inf
    monitor.uses(name)
    for _ in range(monitor.allowance(limit)):
        is_new = factored is None or backend.read(xp.any(free != factored))[0]
        if is_new:
            solve = faces.factor(free)
            factored = free
            worst = math.inf
        assert solve is not None
        step = _step(problem, solve, point, FIRST_SHARE if is_new else 0.0)
        point, free = rule(point, free, step)
        monitor.tally.iterations += 1
        verdict = problem.judge_slopes(point)
        slope, outside, objective, error = backend.read(
            backend.largest(point.slopes),
            xp.any(point.x != problem.clip(point.x)),
            verdict.objective,
            verdict.error,
        )
        stop = monitor.report(name, point.x, objective, error)
        if slope == 0 and not outside:
            # One step of refinement against A, with the factors at hand.
            refined = problem.point(problem.clip(point.x + _step(problem, solve, point, 0.0)))
            return point if backend.read(backend.largest(refined.slopes))[0] else refined
        if stop or not slope < PROGRESS * worst:
            break
        worst = slope
    return problem.point(problem.clip(point.x))


def _step(problem: Bounded, solve: Step, point: BoundedPoint, share: float) -> Array:
    """The step to the face's minimizer; an iterative solver may leave `share` of the slopes."""
    backend = problem.backend
    tol = backend.xp.maximum(share * backend.norm(point.slopes), NOISE_SHARE * point.noise)
    return solve(point.r, problem.c + problem.l2 * point.x, point.g, tol)
