"""Coleman and Li's hybrid affine-scaling method (1992, Algorithm 2), in its range-space form.

The step solves the weighted least-squares problem  A dx / D = D g,  where g is the loss's slope and
D^2 = |r / (g - (1 - theta) lam)|. theta measures the distance from optimality: near 1 this is
affine scaling, and near 0 it is Newton's method for r (g - lam) = 0, which converges quadratically.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.dense_kkt import DenseCholesky
from gpuls.linalg.kkt import Accuracy, Engine, Kkt
from gpuls.linalg.matrix_free import MatrixFree
from gpuls.linalg.refinement import Regularized
from gpuls.linalg.sparse_kkt import SparseLdl
from gpuls.maps.dense import Dense
from gpuls.methods.quantile.estimate import estimate
from gpuls.progress import Monitor
from gpuls.typing import Array

# These are the paper's values.
TAU = 0.975
GAMMA = 0.99

# The method ends after PATIENCE iterations in which neither the error nor the loss has fallen to
# its share of the best so far.
PATIENCE = 12
ERROR_FALL = 0.9
LOSS_FALL = 1 - 1e-5

MAX_TAU = 1 - 1e-9  # A step stops short of its breakpoint, where the loss has no slope.

# These two are multiples of the residuals' rounding.
OFF_ZERO = 1e3  # A tie is moved this far off zero.
LEAST_WEIGHT = 1e-6  # No residual counts as smaller than this in D^2.

MAX_DENSE = 5000  # Without an LDL', a sparse A of up to this many columns is factored densely.
DAMPING = 1e-12  # This keeps the augmented system solvable where A lacks rank.
PRIMAL_GOAL = 1e-9  # That system's primal residual is cut to this share.
DUAL_GOAL = 1e-12  # The multipliers are the proof, so they are solved for more finely.

# Takes D^2 and g, and gives dx and the multipliers lam = g - A dx / D^2.
WeightedSolver = Callable[[Array, Array], tuple[Array, Array]]


def _by_qr(problem: Quantile, monitor: Monitor) -> WeightedSolver:
    """With the heaviest rows first, Householder QR is stable however the weights spread."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A.dense()

    def solve(D2: Array, g: Array) -> tuple[Array, Array]:
        order = xp.argsort(D2)
        D = xp.sqrt(xp.take(D2, order))
        Q, R = backend.qr(xp.take(A, order, axis=0) / D[:, None])
        monitor.tally.factorizations += 1
        rest = D * xp.take(g, order)
        along = rest @ Q
        rest = rest - Q @ along
        rest = rest - Q @ (rest @ Q)  # The heavy rows' entries are tiny, and need a second pass.
        dx = xp.linalg.solve(R, along[:, None])[:, 0]
        return dx, backend.put(xp.zeros_like(g), order, rest / D)

    return solve


def _by_augmented_system(problem: Quantile, monitor: Monitor) -> WeightedSolver:
    backend = problem.backend
    xp = backend.xp
    p, n = problem.A.shape
    norms = xp.sqrt(xp.broadcast_to(problem.A.column_squares(), (n,)))
    scales = backend.ratio(xp.ones_like(norms), norms)
    A = problem.A.scaled(None, scales)
    unit = xp.mean(xp.abs(problem.d))
    engine: Engine = MatrixFree("cg", False, p, monitor)
    if A.explicit and (backend.has_ldl or n <= MAX_DENSE):
        engine = SparseLdl(backend) if backend.has_ldl else DenseCholesky(0)
    system = Regularized(engine, backend, monitor, backend.full(p, 1.0), first=DAMPING)

    def solve(D2: Array, g: Array) -> tuple[Array, Array]:
        e = D2 / unit
        system.factor(Kkt(None, backend.zeros(n), A, e))
        accuracy = Accuracy(DUAL_GOAL * backend.norm(g), PRIMAL_GOAL * backend.norm(e * g))
        dx, y = system.solve(backend.zeros(n), e * g, accuracy)
        return unit * scales * dx, -y

    return solve


def _line_search(problem: Quantile, r: Array, d: Array, tau: Array) -> Array:
    """(18): nearly to the breakpoint at which the piecewise linear loss along d is least."""
    backend = problem.backend
    xp = backend.xp
    crosses = r * d < 0
    breaks = xp.where(crosses, -r / xp.where(crosses, d, 1.0), math.inf)
    order = xp.argsort(breaks)
    breaks = xp.take(breaks, order)
    jumps = xp.where(crosses, (problem.high - problem.low) * xp.abs(d), 0.0)
    rises = xp.cumulative_sum(xp.take(jumps, order))
    best = xp.min(xp.where(backend.dot(problem.slope(r), d) + rises >= 0, breaks, math.inf))
    before = backend.largest(xp.where(breaks < best, breaks, 0.0))
    return xp.where(xp.isfinite(best), before + tau * (best - before), before)


def affine_scaling(problem: Quantile, tol: float, monitor: Monitor, limit: int) -> Verdict:
    """Start from x = 0, so d should be the residual of a rough fit. A dense A needs full rank."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    low = problem.low
    high = problem.high
    solve = (_by_qr if isinstance(A, Dense) else _by_augmented_system)(problem, monitor)
    x = backend.zeros(A.shape[1])
    r = problem.d
    best = estimate(problem, x, xp.zeros_like(r))
    first_loss = problem.loss(r)

    # The loss has no slope where a residual is exactly zero, so ties are moved off it.
    floor = backend.eps * xp.mean(xp.abs(r))
    r = xp.where(xp.abs(r) > floor, r, OFF_ZERO * floor * (1 + backend.uniform(r.shape[0], 2)))
    lam = TAU * xp.abs(problem.slope(r)) * r / backend.largest(xp.abs(r))

    monitor.uses("affine-scaling")
    idle = 0
    for _ in range(limit):
        if not best.error > tol or idle > PATIENCE or monitor.stop:
            break

        # Measure the distance from optimality.
        g = problem.slope(r)
        complementarity = xp.max(xp.abs(r * (g - lam))) / first_loss
        infeasibility = xp.max(xp.maximum(lam / high, lam / low)) - 1
        distance = xp.maximum(complementarity, infeasibility)
        theta = distance / (GAMMA + distance)

        # Solve the weighted least-squares problem, and search along its answer.
        gaps = xp.maximum(xp.abs(g - (1 - theta) * lam), backend.eps * (high - low))
        dx, lam = solve(xp.maximum(xp.abs(r), LEAST_WEIGHT * floor) / gaps, g)
        dr = -A.forward(dx)
        alpha = _line_search(problem, r, dr, xp.minimum(xp.maximum(1 - theta, TAU), MAX_TAU))
        x = x + alpha * dx
        r = r + alpha * dr
        monitor.tally.iterations += 1

        now = estimate(problem, x, lam)
        has_improved = (
            now.error < ERROR_FALL * best.error or now.objective < LOSS_FALL * best.objective
        )
        idle = 0 if has_improved else idle + 1
        if now.error < best.error or now.objective < (1 - tol) * best.objective:
            best = now
        monitor.report("affine-scaling", x, now.objective, now.error)
    return best
