"""Newton's method on the lengths of a lasso's groups, for few rows and any coherence.

lam |x| is the least of  lam (|x|^2 / eta + eta) / 2  over eta >= 0. For a real B, minimizing over x
first leaves the smooth convex function

    f(eta) = d'y / 2 + lam'eta / 2,   y = K^-1 d,   K = I + B diag(theta) B',

with theta = eta / (lam + l2 eta) and x = theta B'y. Each step minimizes f's quadratic model over
eta >= 0 by pivoting, which leaves exact zeros. A complex variable is a group of two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.generic import Factor
from gpuls.backends.state import Gram, Penalty
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.maps import parts
from gpuls.maps.groups import Groups
from gpuls.methods.pivoting import pivot
from gpuls.progress import Monitor
from gpuls.typing import Array

STEPS = 100  # Newton's method takes at most this many steps.
HALVINGS = 30  # The line search halves a step at most this often.
ARMIJO = 1e-4  # A step must gain this share of what its slope promises.
PATIENCE = 8  # The method ends after this many steps that lower neither objective nor gap.
CANDIDATES = 200  # A model has this many groups beyond those in use.
SETTLED = 1e-8  # A fall of this share of f is too small to measure, so the slope is trusted.


class Trial(NamedTuple):
    eta: Array
    factor: Factor
    v: Array
    """B'y."""
    theta: Array
    gradient: Array
    f: float


class LengthsNewton:
    def __init__(self, problem: Statement, monitor: Monitor) -> None:
        backend = problem.backend
        self.problem = problem
        self.backend = backend
        self.monitor = monitor
        self.is_complex = backend.is_complex(problem.d)

        A = problem.A
        d = problem.d[0, :]
        count = A.shape[1] if problem.groups is None else problem.groups.count
        labels = backend.arange(count) if problem.groups is None else problem.groups.labels
        if self.is_complex:
            A = parts.real_form(A, keeps_phase=True)
            d = parts.split(backend, d)
            labels = backend.xp.concat([labels, labels])
        self.lam = backend.zeros(count) + problem.penalty.levels[0, :]
        self.l2 = problem.penalty.l2[0, 0]
        self.groups = Groups(backend, labels, count)
        self._eliminate(A.dense(), d, backend.nonzero(self.groups.spread(self.lam) == 0))

    def _eliminate(self, B: Array, d: Array, free: Array) -> None:
        """Unpenalised variables have no eta. They take their part out of B and d."""
        backend = self.backend
        xp = backend.xp
        self.B = B
        self.d = d
        self.completed = lambda x: x
        if free.shape[0] == 0:
            return
        U, s, Vt = xp.linalg.svd(xp.take(B, free, axis=1), full_matrices=False)
        s = xp.where(s > sum(B.shape) * backend.eps * s[0], s, 0.0)
        gain = backend.ratio(s, s * s + self.l2)
        taken = xp.where(s > 0, 1 - xp.sqrt(backend.ratio(self.l2 + 0 * s, s * s + self.l2)), 0.0)
        self.B = B - (U * taken) @ (U.T @ B)
        self.d = d - (U * taken) @ (d @ U)
        self.completed = lambda x: backend.put(x, free, (gain * ((d - B @ x) @ U)) @ Vt)

    def solve(self, point: Point, tol: float) -> Point:
        backend = self.backend
        problem = self.problem
        x = parts.split(backend, point.x[0, :]) if self.is_complex else point.x[0, :]
        at = self._at(self._first_lengths(x))
        lowest_objective = math.inf
        least_error = math.inf
        idle = 0
        for count in range(STEPS):
            target = self._model_minimizer(at, is_first=count == 0)
            at = self._search(at, target)
            self.monitor.tally.iterations += 1

            x = self.completed(self.groups.spread(at.theta) * at.v)
            point = problem.point((parts.joined(backend, x) if self.is_complex else x)[None, :])
            verdict = gap.judge(problem, point)
            objective, error = backend.read(verdict.objective, verdict.error)

            has_improved = objective < (1 - tol) * lowest_objective or error < least_error
            idle = 0 if has_improved else idle + 1
            lowest_objective = min(objective, lowest_objective)
            least_error = min(error, least_error)
            must_stop = self.monitor.report("newton", point.x, objective, error)
            if must_stop or error <= tol or idle > PATIENCE:
                break
        return point

    def _first_lengths(self, x: Array) -> Array:
        """Of the longest groups. Some answer has no more of them than B has rows."""
        backend = self.backend
        xp = backend.xp
        eta = xp.where(self.lam > 0, self.groups.norms(x), 0.0)
        kept = backend.top(eta, self.B.shape[0] + CANDIDATES)
        return backend.put(xp.zeros_like(eta), kept, xp.take(eta, kept))

    def _at(self, eta: Array) -> Trial:
        """f and its gradient."""
        backend = self.backend
        xp = backend.xp
        level = self.lam + self.l2 * eta
        theta = backend.ratio(eta, level)
        weights = self.groups.spread(theta)
        used = backend.nonzero(weights > 0)
        B = xp.take(self.B, used, axis=1)
        factor = backend.cholesky(backend.add_diagonal((B * xp.take(weights, used)) @ B.T, 1.0))
        self.monitor.tally.factorizations += 1

        # K is as ill-conditioned as lam is small, so y is refined once.
        y = factor.solve(self.d)
        y = y + factor.solve(self.d - y - self.B @ (weights * (y @ self.B)))
        v = y @ self.B
        pull = backend.ratio(self.groups.norms(v), level)
        [f] = backend.read(backend.dot(self.d, y) + backend.dot(self.lam, eta))
        return Trial(eta, factor, v, theta, gradient=self.lam * (1 - pull * pull) / 2, f=f / 2)

    def _model_minimizer(self, at: Trial, is_first: bool) -> Array:
        """On the groups in use, and the steepest of the others."""
        backend = self.backend
        xp = backend.xp
        lam = self.lam
        score = xp.where(at.eta > 0, math.inf, backend.ratio(-at.gradient, lam))
        [used] = backend.read(xp.sum(backend.as_real(at.eta > 0)))
        chosen = backend.top(xp.where(lam > 0, score, -math.inf), int(used) + CANDIDATES)
        groups, index = self.groups.some(chosen)
        eta = xp.take(at.eta, chosen)
        g = xp.take(at.gradient, chosen)
        lam = xp.take(lam, chosen)
        v = xp.take(at.v, index)

        # The Hessian is J'K^-1 J, and a diagonal from the ridge.
        level = lam + self.l2 * eta
        J = groups.sums(xp.take(self.B, index, axis=1) * v) * backend.ratio(lam, level**2)
        H = at.factor.solve(J.T) @ J
        bend = backend.ratio(self.l2 * lam * groups.norms(v) ** 2, level**3)
        H = backend.add_diagonal((H + H.T) / 2, bend)
        # A first-order method leaves far too many groups in use to be worth a factor.
        start = xp.zeros_like(eta) if is_first else eta
        box = Penalty.of_box(backend, 1, backend.zeros(1), backend.full(1, math.inf))
        noise = backend.full(1, backend.eps * math.sqrt(abs(at.f)))
        slope = H @ (eta - start) - g
        limit = 20 * self.B.shape[0]
        new, _ = pivot(
            backend, self.monitor, box, Gram.of(xp, H), start[None, :], slope[None, :], noise, limit
        )
        return backend.put(xp.zeros_like(at.eta), chosen, new[0, :])

    def _search(self, at: Trial, target: Array) -> Trial:
        [slope] = self.backend.read(self.backend.dot(target - at.eta, at.gradient))
        for halving in range(HALVINGS):
            t = 0.5**halving
            trial = self._at(t * target + (1 - t) * at.eta)
            if trial.f <= at.f + ARMIJO * t * slope or abs(t * slope) <= SETTLED * at.f:
                return trial
        return at
