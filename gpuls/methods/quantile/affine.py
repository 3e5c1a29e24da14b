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

TAU, GAMMA = 0.975, 0.99  # the paper's values
# Iterations in which neither the error falls under the first share, nor the loss under the second.
PATIENCE, ERROR_FALL, LOSS_FALL = 12, 0.9, 1 - 1e-5
MAX_TAU = 1 - 1e-9  # a step stops short of its breakpoint, where the loss has no slope
OFF_ZERO, LEAST_WEIGHT = 1e3, 1e-6  # times the residuals' rounding: a tie's, and the least D^2
MAX_DENSE = 5000  # columns of a sparse A that are factored densely, without an LDL'
DAMPING, DUAL_GOAL, PRIMAL_GOAL = 1e-12, 1e-12, 1e-9  # the multipliers are the proof, so are finer

# Takes D^2 and g, and gives dx and the multipliers lam = g - A dx / D^2.
WeightedSolver = Callable[[Array, Array], tuple[Array, Array]]


def _by_qr(problem: Quantile, monitor: Monitor) -> WeightedSolver:
    """With the heaviest rows first, Householder QR is stable however the weights spread."""
    backend, xp, A = problem.backend, problem.backend.xp, problem.A.dense()

    def solve(D2: Array, g: Array) -> tuple[Array, Array]:
        order = xp.argsort(D2)
        D = xp.sqrt(xp.take(D2, order))
        Q, R = backend.qr(xp.take(A, order, axis=0) / D[:, None])
        monitor.tally.factorizations += 1
        rest = D * xp.take(g, order)
        along = rest @ Q
        rest = rest - Q @ along
        rest = rest - Q @ (rest @ Q)  # the heavy rows' entries are tiny, and need a second pass
        return xp.linalg.solve(R, along[:, None])[:, 0], backend.put(
            xp.zeros_like(g), order, rest / D
        )

    return solve


def _by_augmented_system(problem: Quantile, monitor: Monitor) -> WeightedSolver:
    backend, xp, (p, n) = problem.backend, problem.backend.xp, problem.A.shape
    norms = xp.sqrt(xp.broadcast_to(problem.A.column_squares(), (n,)))
    scales = backend.ratio(xp.ones_like(norms), norms)
    A, unit = problem.A.scaled(None, scales), xp.mean(xp.abs(problem.d))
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
    backend, xp = problem.backend, problem.backend.xp
    crosses = r * d < 0
    breaks = xp.where(crosses, -r / xp.where(crosses, d, 1.0), math.inf)
    order = xp.argsort(breaks)
    breaks = xp.take(breaks, order)
    rises = xp.cumulative_sum(
        xp.take(xp.where(crosses, (problem.high - problem.low) * xp.abs(d), 0.0), order)
    )
    best = xp.min(xp.where(backend.dot(problem.slope(r), d) + rises >= 0, breaks, math.inf))
    before = backend.largest(xp.where(breaks < best, breaks, 0.0))
    return xp.where(xp.isfinite(best), before + tau * (best - before), before)


def affine_scaling(problem: Quantile, tol: float, monitor: Monitor, limit: int) -> Verdict:
    """Start from x = 0, so d should be the residual of a rough fit. A dense A needs full rank."""
    backend, xp, A = problem.backend, problem.backend.xp, problem.A
    low, high = problem.low, problem.high
    solve = (_by_qr if isinstance(A, Dense) else _by_augmented_system)(problem, monitor)
    x, r, width = backend.zeros(A.shape[1]), problem.d, high - low
    best, idle = estimate(problem, x, xp.zeros_like(r)), 0
    # The loss has no slope where a residual is exactly zero, so ties are moved off it.
    first, floor = problem.loss(r), backend.eps * xp.mean(xp.abs(r))
    r = xp.where(xp.abs(r) > floor, r, OFF_ZERO * floor * (1 + backend.uniform(r.shape[0], 2)))
    lam = TAU * xp.abs(problem.slope(r)) * r / backend.largest(xp.abs(r))
    monitor.uses("affine-scaling")
    while best.error > tol and idle <= PATIENCE and limit > 0 and not monitor.stop:
        g = problem.slope(r)
        distance = xp.maximum(
            xp.max(xp.abs(r * (g - lam))) / first, xp.max(xp.maximum(lam / high, lam / low)) - 1
        )
        theta = distance / (GAMMA + distance)
        gaps = xp.maximum(xp.abs(g - (1 - theta) * lam), backend.eps * width)
        dx, lam = solve(xp.maximum(xp.abs(r), LEAST_WEIGHT * floor) / gaps, g)
        d = -A.forward(dx)
        alpha = _line_search(problem, r, d, xp.minimum(xp.maximum(1 - theta, TAU), MAX_TAU))
        x, r, limit = x + alpha * dx, r + alpha * d, limit - 1
        monitor.tally.iterations += 1
        now = estimate(problem, x, lam)
        idle = (
            0
            if now.error < ERROR_FALL * best.error or now.objective < LOSS_FALL * best.objective
            else idle + 1
        )
        best = now if now.error < best.error or now.objective < (1 - tol) * best.objective else best
        monitor.report("affine-scaling", x, now.objective, now.error)
    return best
