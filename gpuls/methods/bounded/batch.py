"""Bounded least squares for a whole batch at once, on what its problems share."""

from __future__ import annotations

from gpuls.backends.state import Penalty
from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.linalg.basis import amplification
from gpuls.linalg.least_squares import Faces
from gpuls.methods.ledger import Ledger
from gpuls.methods.pivoting import pivot_batch, shared_gram, times
from gpuls.progress import Monitor
from gpuls.typing import Array

# In eps |d|: the slope that counts as zero, on the Gram matrix and then after refining against A.
FIRST_NOISE, LAST_NOISE = 8, 4
FEW_COLUMNS = 48  # up to this, the unbounded minimizer is a better start than zero
EXACT = 1e-9  # the relative error in x that a batch may keep from its Gram matrix


def pivot_all(problem: Bounded, x: Array | None, ledger: Ledger) -> BoundedPoint:
    """Solve a batch on its Gram matrix. If that leaves doubt, a second run refines against A."""
    backend, xp, P, monitor = problem.backend, problem.backend.xp, problem, ledger.monitor
    k, n, row = P.d.shape[0], P.A.shape[1], P.row
    monitor.uses("pivoting")
    G = backend.add_diagonal(shared_gram(P.A), P.l2)
    g = P.A.adjoint(P.d) - P.c
    size = P.size
    is_sound = k > 1 and not P.A.stacked and amplification(P.A, P.l2) * backend.eps <= EXACT
    if x is None and is_sound and n <= FEW_COLUMNS:
        x = g @ xp.linalg.inv(G[0, ...])
    if row is not None:
        diagonal = xp.linalg.diagonal(G)
        corner = backend.arange(n) == xp.argmin(
            (diagonal / (2 * row) - g) / row, axis=-1, keepdims=True
        )
        x = backend.zeros((k, n)) if x is None else P.clip(x)
        x = _on_simplex(P, xp.where(backend.dot(x, row)[:, None] > 0, x, backend.as_real(corner)))
    else:
        x = P.clip(backend.zeros((k, n)) if x is None else x)
    g = g - times(G, x)
    if row is not None:
        # This changes nothing on the constraint, but makes G definite wherever the problem is.
        G = (
            G
            + xp.where(xp.mean(diagonal) > 0, xp.mean(diagonal), 1.0)
            / backend.dot(row, row)
            * row
            * row[:, None]
        )
    penalty, ids = Penalty(backend.zeros(k), backend.zeros(1), 0.0, P.lb, P.ub), backend.arange(k)
    monitor.report("pivoting", x, backend.read(xp.max(size))[0] ** 2 / 2, 1.0)

    def run(x: Array, g: Array, noise: float) -> BoundedPoint:
        x = pivot_batch(penalty, G, x, g, noise * backend.eps * size, ids, ledger, 10 * n + 20, row)
        return P.point(x if row is None else _on_simplex(P, x))

    if monitor.stop:
        return P.point(x)
    point = run(x, g, FIRST_NOISE)
    # In an exact fit, that error in x is all that its zeros hold.
    in_doubt = (backend.largest(point.slopes) > 0) | (backend.norm(point.r) <= EXACT * size)
    if monitor.stop or (is_sound and not backend.read(xp.any(in_doubt))[0]):
        return point
    return run(point.x, point.g, LAST_NOISE)


def _on_simplex(problem: Bounded, x: Array) -> Array:
    return x / problem.backend.dot(x, problem.row)[:, None]


def unconstrained(problem: Bounded, monitor: Monitor) -> BoundedPoint:
    """A batch on one dense matrix, from one factorization and two steps of refinement."""
    backend, xp, (_, n) = problem.backend, problem.backend.xp, problem.A.shape
    point = problem.point(backend.zeros((problem.d.shape[0], n)))
    if monitor.report("direct", point.x, backend.read(xp.max(problem.objective(point)))[0], 1.0):
        return point
    monitor.uses("direct")
    solve = Faces(problem.A, problem.l2, monitor).factor(backend.full(n, True, xp.bool))
    for _ in range(3):
        point = problem.point(
            point.x + solve(point.r, problem.c + problem.l2 * point.x, point.g, point.noise)
        )
    monitor.tally.iterations += 1
    return point
