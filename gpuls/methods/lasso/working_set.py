"""The lasso by a growing working set, for one problem at a time.

Each round prices every column with one product, admits the worst violators, and solves the
problem on the set: by coordinate sweeps while they make headway, and else exactly, by pivoting on
the set's Gram matrix. The target lam is approached in stages, which keeps the set near the size of
the final support. Subproblems are posed as corrections to a gradient that was computed in float64
from A itself, so a float32 Gram matrix costs no accuracy.
"""

from __future__ import annotations

import math

from gpuls.backends.state import Gram
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.linalg.engines import SPARSE_PENALTY
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse
from gpuls.methods.columns import MIN_GROWTH, Columns
from gpuls.methods.pivoting import pivot
from gpuls.progress import Monitor
from gpuls.typing import Array

STAGE = 0.3  # Each stage's lam is this share of the largest slope outside the set.
MAX_SIZE = 6000  # A Gram matrix of this order takes 288 MB.
SINGLE_FROM = 1e8  # From this many operations for a Gram matrix, float32 is tried.
MAX_ROUNDS = 300  # The set is renewed at most this often.

# A round is idle if the objective falls by less than this share, and the error does not halve.
PROGRESS = 1e-6

IDLE_SWEEPS = 2  # After this many idle rounds, sweeps give way to pivots.
IDLE_ROUNDS = 5  # After this many, the method gives up.
NEAR_MISSES = 1.5  # This many columns are admitted for each violator.
EXTRA_COLUMNS = 10  # This many are admitted besides.
INNER_SHARE = 0.03  # A subproblem is solved to this share of the steepest slope outside it,
FINAL_SHARE = 0.1  # or to this share of the slope that tol allows, if that is larger.
MIN_SWEEPS = 20  # A subproblem gets this many sweeps, however small it is.
MAX_SWEEPS = 300  # On sparse columns it gets no more than this.


class WorkingSet:
    """The solver, which keeps its set from one lam to the next along a path."""

    def __init__(self, A: LinearMap, monitor: Monitor, sweeps: bool) -> None:
        self.columns = Columns(A)
        self.monitor = monitor
        self.exact = not sweeps

    def solve(self, problem: Statement, point: Point, tol: float) -> Point:
        """Improve the point until its gap is under tol, it stalls, or the set grows too large."""
        backend = problem.backend
        xp = backend.xp
        W = self.columns
        least_error = lowest_objective = math.inf
        idle = 0
        for _ in range(MAX_ROUNDS):
            # Admit the columns that violate optimality most.
            x = point.x[0, :]
            g = point.g[0, :]
            lam, inner_tol = self._grow(problem, x, g, tol)
            needs_gram_matrix = self.exact or not isinstance(W.A, Sparse)
            if W.size > MAX_SIZE and needs_gram_matrix:
                break

            # Solve on the set, and price every column at the new point.
            x_set = self._solve_set(problem, lam, xp.take(x, W.index), g, inner_tol)
            x = backend.put(xp.zeros_like(x), W.index, x_set)
            point = problem.point(x[None, :], problem.d - W.forward(x_set))
            objective, error = self._figures(problem, point)
            self.monitor.tally.iterations += 1
            stop = self.monitor.report("working-set", point.x, objective, error, columns=W.size)

            # Change to pivots when sweeps stall, and give up when those do too.
            has_gained = error < 0.5 * least_error or objective < (1 - PROGRESS) * lowest_objective
            idle = 0 if has_gained else idle + 1
            least_error = min(least_error, error)
            lowest_objective = min(lowest_objective, objective)
            self.exact |= idle >= IDLE_SWEEPS and W.size <= MAX_SIZE
            if stop or not error > tol or idle > IDLE_ROUNDS:
                break
        return point

    @staticmethod
    def _figures(problem: Statement, point: Point) -> list[float]:
        verdict = gap.judge(problem, point)
        return problem.backend.read(verdict.objective, verdict.error)

    def _grow(self, problem: Statement, x: Array, g: Array, tol: float) -> tuple[float, float]:
        """Update the set; return this round's lam, and the slope to solve its subproblem to."""
        backend = problem.backend
        xp = backend.xp
        W = self.columns
        p, n = problem.A.shape
        weights = problem.penalty.weights[0, :]
        [target] = backend.read(problem.penalty.lam)
        pull = xp.abs(gap.feasible_pull(problem, Point(x[None, :], g[None, :])))[0, :]
        support, steepest = backend.read(
            xp.sum(backend.as_real(x != 0)), backend.largest(backend.ratio(pull, weights))
        )
        lam = max(target, STAGE * steepest)
        score = xp.where(x != 0, math.inf, (pull - lam * weights) / xp.sqrt(problem.metric[0, :]))
        W.prune(score, support)
        score = backend.put(score, W.index, backend.full(W.size, -math.inf))
        violators, missing = backend.read(
            xp.sum(backend.as_real(score > 0)), xp.sum(backend.as_real(score == math.inf))
        )
        # Near misses come along, as they tend to be next round's violators.
        wanted = min(
            NEAR_MISSES * violators + EXTRA_COLUMNS * (violators > 0),
            missing + max(MIN_GROWTH, support, p / 8),
        )
        W.add(backend.top(score, min(int(wanted), n - W.size)))
        floor = FINAL_SHARE * tol * lam
        return lam, max(INNER_SHARE * (steepest - lam), floor) if violators else floor

    def _solve_set(self, problem: Statement, lam: float, x: Array, g: Array, tol: float) -> Array:
        backend = problem.backend
        xp = backend.xp
        kernels = backend.kernels
        W = self.columns
        m = W.size
        if m == 0:
            return x
        penalty = problem.penalty.on_columns(xp, W.index)._replace(lam=backend.full(1, lam))
        g = xp.take(g, W.index)
        if not self.exact:
            # Sweeps get about the time that an exact solve would take.
            if isinstance(W.part, Sparse):
                affordable = m**3 / (SPARSE_PENALTY * W.part.entries + 1)
                sweeps = int(min(max(affordable, MIN_SWEEPS), MAX_SWEEPS))
                r = problem.d[0, :] - W.forward(x)
                x, _, settled = kernels.column_sweeps(penalty, W.part.T, x, r, sweeps, tol)
                self.exact = not settled and m <= MAX_SIZE and sweeps < MAX_SWEEPS
                return x
            single = (
                problem.single
                and problem.A.shape[0] ** 3 > SINGLE_FROM
                and problem.A.entries > 1 << 20
            )
            new, slopes, settled = kernels.gram_sweeps(
                penalty, W.gram(single), x, g, MIN_SWEEPS + m // 2, tol
            )
            if settled:
                return new
            self.exact = True
            g = g - W.gram(False) @ (new - x) if single else slopes
            x = new
        self.monitor.tally.factorizations += 1
        start = Gram.of(xp, W.gram(False)), x[None, :], g - penalty.l2 * x, problem.noise
        return pivot(backend, self.monitor, penalty, *start, 5 * m + 50)[0][0, :]
