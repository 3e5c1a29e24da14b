"""Bounded least squares for a whole batch at once, on what its problems share."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.state import Gram, Penalty
from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.linalg.basis import amplification
from gpuls.linalg.least_squares import Faces
from gpuls.methods import rows
from gpuls.methods.ledger import Ledger, partition
from gpuls.methods.pivoting import pivot_batch
from gpuls.progress import Monitor
from gpuls.typing import Array

# A slope under this many eps |d| counts as zero.
FIRST_NOISE = 8  # This holds on the Gram matrix,
LAST_NOISE = 4  # and this when refining against A.
FEW_COLUMNS = 48  # Up to this many, the unbounded minimizer is a better start than zero.
EXACT = 1e-9  # A batch may keep this relative error in x from its Gram matrix.
ROUNDED = 1e-13  # A lone problem may keep this one.


def pivot_all(problem: Bounded, x: Array | None, ids: Array, ledger: Ledger) -> BoundedPoint:
    """Solve a batch on its Gram matrix. If that leaves doubt, a second run refines against A."""
    backend = problem.backend
    xp = backend.xp
    P = problem
    monitor = ledger.monitor
    k = P.d.shape[0]
    n = P.A.shape[1]
    row = P.row
    size = P.size
    monitor.uses("pivoting")
    penalty = Penalty.of_box(backend, k, P.lb, P.ub, P.l2)
    gram = P.A.grams()
    g = P.A.adjoint(P.d) - P.c

    # On well-conditioned columns, the unconstrained answer is a good start for a batch.
    is_sound = False
    if not P.A.stacked and (k > 1 or n <= FEW_COLUMNS):
        is_sound = amplification(P.A, P.least_ridge) * backend.eps <= (EXACT if k > 1 else ROUNDED)
    if x is None and is_sound and k > 1 and n <= FEW_COLUMNS:
        x = g @ xp.linalg.inv(backend.add_diagonal(gram.matrix[0, ...], P.least_ridge))
    is_cold = x is None
    x = P.clip(backend.zeros((k, n)) if x is None else x)

    # On the simplex, a start of zero moves to the best corner.
    if row is not None:
        diagonal = gram.diagonal + penalty.l2
        costs = xp.where(P.ub > 0, (diagonal / (2 * row) - g) / row, math.inf)
        corner = backend.as_real(backend.arange(n) == xp.argmin(costs, axis=-1, keepdims=True))
        x = _on_simplex(P, xp.where(backend.dot(x, row)[:, None] > 0, x, corner))
    if row is not None or not is_cold or backend.read(xp.any((P.lb > 0) | (P.ub < 0)))[0]:
        g = g - gram.times(x) - P.l2 * x
    if row is not None:
        # This changes nothing on the constraint, but makes G definite wherever the problem is.
        typical = xp.mean(diagonal, axis=-1) if P.A.stacked else xp.mean(diagonal)[None]
        weight = xp.where(typical > 0, typical, 1.0) / backend.dot(row, row)
        gram = Gram.of(xp, gram.whole() + weight[:, None, None] * (row * row[:, None]))
    monitor.report("pivoting", x, backend.read(xp.max(size))[0] ** 2 / 2, 1.0)

    if monitor.stop:
        return P.point(x)
    batch = _Batch(P, penalty, gram, ids)
    point = batch.pivoted(x, g, FIRST_NOISE, ledger)
    if monitor.stop:
        return point
    if not is_sound:
        return batch.pivoted(point.x, point.g, LAST_NOISE, ledger)

    # In an exact fit, the Gram matrix's error in x is all that its zeros hold.
    in_doubt = (backend.largest(point.slopes) > 0) | (backend.norm(point.r) <= EXACT * size)
    [count] = backend.read(xp.count_nonzero(in_doubt))
    if count == 0:
        return point
    if count > k / 2:
        return batch.pivoted(point.x, point.g, LAST_NOISE, ledger)
    doubted, _ = partition(backend, in_doubt, int(count))
    x, g = rows.take(backend, (point.x, point.g), doubted)
    refined = batch.take(doubted).pivoted(x, g, LAST_NOISE, ledger)
    return rows.put(backend, point, doubted, refined)


class _Batch(NamedTuple):
    problem: Bounded
    penalty: Penalty
    gram: Gram
    ids: Array

    def take(self, problems: Array) -> _Batch:
        xp = self.problem.backend.xp
        return _Batch(
            self.problem.take(problems),
            self.penalty.take(xp, problems),
            self.gram.take(xp, problems),
            xp.take(self.ids, problems),
        )

    def pivoted(self, x: Array, g: Array, noise: float, ledger: Ledger) -> BoundedPoint:
        """The point that pivots reach from x, where the slopes are g."""
        P = self.problem
        least_slope = noise * P.backend.eps * P.size
        limit = 10 * P.A.shape[1] + 20
        x = pivot_batch(self.penalty, self.gram, x, g, least_slope, self.ids, ledger, limit, P.row)
        return P.point(x if P.row is None else _on_simplex(P, x))


def _on_simplex(problem: Bounded, x: Array) -> Array:
    return x / problem.backend.dot(x, problem.row)[:, None]


def unconstrained(problem: Bounded, monitor: Monitor) -> BoundedPoint:
    """A batch on one dense matrix, from one factorization and two steps of refinement."""
    backend = problem.backend
    xp = backend.xp
    n = problem.A.shape[1]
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
