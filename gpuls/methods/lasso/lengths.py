"""Newton's method on the lengths of a lasso's groups, for few rows and any coherence.

lam |x| is the least of  lam (|x|^2 / eta + eta) / 2  over eta >= 0. For a real B, minimizing over x
first leaves the smooth convex function

    f(eta) = d'y / 2 + lam'eta / 2,   y = K^-1 d,   K = I + B diag(theta) B',

with theta = eta / (lam + l2 eta) and x = theta B'y. Each step minimizes f's quadratic model over
eta >= 0 by pivoting, which leaves exact zeros. A complex variable is a group of two.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gpuls.backends.state import Gram, Penalty
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.maps import parts
from gpuls.maps.groups import Groups
from gpuls.methods.pivoting import pivot
from gpuls.progress import Monitor
from gpuls.typing import Array

STEPS, HALVINGS, ARMIJO = 100, 30, 1e-4
PATIENCE = 8  # steps that lower neither the objective nor the gap
CANDIDATES = 200  # groups in a model, beyond those in use
SETTLED = 1e-8  # of f: a fall so small that only slopes can show it


class Trial(NamedTuple):
    eta: Array
    factor: Any
    v: Array
    """B'y."""
    theta: Array
    gradient: Array
    f: float


class LengthsNewton:
    def __init__(self, problem: Statement, monitor: Monitor) -> None:
        backend, xp, A, n = problem.backend, problem.backend.xp, problem.A, problem.A.shape[1]
        self.problem, self.backend, self.monitor = problem, backend, monitor
        self.is_complex, d = backend.is_complex(problem.d), problem.d[0, :]
        labels, count = backend.arange(n), n
        if problem.groups is not None:
            labels, count = problem.groups.labels, problem.groups.count
        if self.is_complex:
            A, d = parts.real_form(A, keeps_phase=True), parts.split(backend, d)
            labels = xp.concat([labels, labels])
        self.lam = backend.zeros(count) + problem.penalty.levels[0, :]
        self.l2 = problem.penalty.l2[0, 0]
        self.groups = Groups(backend, labels, count)
        self._eliminate(A.dense(), d, backend.nonzero(self.groups.spread(self.lam) == 0))

    def _eliminate(self, B: Array, d: Array, free: Array) -> None:
        """Unpenalised variables have no eta. They take their part out of B and d."""
        backend, xp = self.backend, self.backend.xp
        self.B, self.d, self.completed = B, d, lambda x: x
        if free.shape[0] == 0:
            return
        U, s, Vt = xp.linalg.svd(xp.take(B, free, axis=1), full_matrices=False)
        s = xp.where(s > sum(B.shape) * backend.eps * s[0], s, 0.0)
        gain = backend.ratio(s, s * s + self.l2)
        taken = xp.where(s > 0, 1 - xp.sqrt(backend.ratio(self.l2 + 0 * s, s * s + self.l2)), 0.0)
        self.B, self.d = B - (U * taken) @ (U.T @ B), d - (U * taken) @ (d @ U)
        self.completed = lambda x: backend.put(x, free, (gain * ((d - B @ x) @ U)) @ Vt)

    def solve(self, point: Point, tol: float) -> Point:
        backend, problem, monitor = self.backend, self.problem, self.monitor
        x = parts.split(backend, point.x[0, :]) if self.is_complex else point.x[0, :]
        at, best, idle = self._at(self._first_lengths(x)), (math.inf, math.inf), 0
        for count in range(STEPS):
            at = self._search(at, self._model_minimizer(at, is_first=count == 0))
            x = self.completed(self.groups.spread(at.theta) * at.v)
            point = problem.point((parts.joined(backend, x) if self.is_complex else x)[None, :])
            verdict = gap.judge(problem, point)
            objective, error = backend.read(verdict.objective, verdict.error)
            idle = 0 if objective < (1 - tol) * best[0] or error < best[1] else idle + 1
            best = min(objective, best[0]), min(error, best[1])
            monitor.tally.iterations += 1
            if monitor.report("newton", point.x, objective, error) or error <= tol:
                break
            if idle > PATIENCE:
                break
        return point

    def _first_lengths(self, x: Array) -> Array:
        """Of the longest groups. Some answer has no more of them than B has rows."""
        backend, xp = self.backend, self.backend.xp
        eta = xp.where(self.lam > 0, self.groups.norms(x), 0.0)
        kept = backend.top(eta, self.B.shape[0] + CANDIDATES)
        return backend.put(xp.zeros_like(eta), kept, xp.take(eta, kept))

    def _at(self, eta: Array) -> Trial:
        backend, xp, lam, spread = self.backend, self.backend.xp, self.lam, self.groups.spread
        theta = backend.ratio(eta, lam + self.l2 * eta)
        used = backend.nonzero(spread(theta) > 0)
        B = xp.take(self.B, used, axis=1)
        K = backend.add_diagonal((B * xp.take(spread(theta), used)) @ B.T, 1.0)
        self.monitor.tally.factorizations += 1
        y = (factor := backend.cholesky(K)).solve(self.d)
        y = y + factor.solve(self.d - y - self.B @ (spread(theta) * (y @ self.B)))
        pull = backend.ratio(self.groups.norms(v := y @ self.B), lam + self.l2 * eta)
        [f] = backend.read(backend.dot(self.d, y) + backend.dot(lam, eta))
        return Trial(eta, factor, v, theta, lam * (1 - pull * pull) / 2, f / 2)

    def _model_minimizer(self, at: Trial, is_first: bool) -> Array:
        backend, xp, lam = self.backend, self.backend.xp, self.lam
        score = xp.where(at.eta > 0, math.inf, backend.ratio(-at.gradient, lam))
        [used] = backend.read(xp.sum(backend.as_real(at.eta > 0)))
        chosen = backend.top(xp.where(lam > 0, score, -math.inf), int(used) + CANDIDATES)
        groups, index = self.groups.some(chosen)
        eta, g, lam = (xp.take(a, chosen) for a in (at.eta, at.gradient, lam))
        v, level = xp.take(at.v, index), lam + self.l2 * eta
        J = groups.sums(xp.take(self.B, index, axis=1) * v) * backend.ratio(lam, level**2)
        H = at.factor.solve(J.T) @ J
        bend = backend.ratio(self.l2 * lam * groups.norms(v) ** 2, level**3)
        H = backend.add_diagonal((H + H.T) / 2, bend)
        # A first-order method leaves far too many groups in use to be worth a factor.
        start = xp.zeros_like(eta) if is_first else eta
        box = Penalty.of_box(backend, 1, backend.zeros(1), backend.full(1, math.inf))
        noise = backend.full(1, backend.eps * math.sqrt(abs(at.f)))
        model = Gram.of(xp, H), start[None, :], (H @ (eta - start) - g)[None, :]
        new, _ = pivot(backend, self.monitor, box, *model, noise, 20 * self.B.shape[0])
        return backend.put(xp.zeros_like(at.eta), chosen, new[0, :])

    def _search(self, at: Trial, target: Array) -> Trial:
        backend, step = self.backend, target - at.eta
        [slope] = backend.read(backend.dot(step, at.gradient))
        for halving in range(HALVINGS):
            t = 0.5**halving
            trial = self._at(t * target + (1 - t) * at.eta)
            if trial.f <= at.f + ARMIJO * t * slope or abs(t * slope) <= SETTLED * at.f:
                return trial
        return at
