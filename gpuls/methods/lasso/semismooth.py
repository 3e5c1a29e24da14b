"""The semismooth Newton augmented Lagrangian method (Li, Sun and Toh, 2018), for few rows.

For a real B and groups of x, each outer step is the proximal step  x <- prox(x + sigma B'y),
where y minimizes  psi(y) = |y|^2 / 2 - d'y + |prox(x + sigma B'y)|^2 / (2 sigma).  Newton's method
finds y however alike the columns are, and the prox leaves exact zeros. A complex variable is a
group of two.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from gpuls.certificates.groups import GroupLasso
from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.maps import parts
from gpuls.maps.groups import Groups
from gpuls.progress import Monitor
from gpuls.typing import Array

# sigma times the mean squared column norm. Past the last, rounding in y would swamp x.
FIRST_SIGMA, GROWTH, LAST_SIGMA = 100.0, 10.0, 1e7
OUTER, INNER, HALVINGS, ARMIJO = 60, 40, 30, 1e-4
FORCING = 0.1  # the gradient that y may leave, as a share of the outer step's length


class Trial(NamedTuple):
    y: Array
    v: Array
    lengths: Array
    kept: Array
    x: Array
    gradient: Array
    psi: float
    size: float
    stride: float


class Semismooth:
    def __init__(self, problem: Lasso, monitor: Monitor) -> None:
        backend, xp, A, n = problem.backend, problem.backend.xp, problem.A, problem.A.shape[1]
        self.problem, self.backend, self.monitor = problem, backend, monitor
        self.is_complex, self.d = backend.is_complex(problem.d), problem.d[0, :]
        labels, weights = backend.arange(n), backend.zeros(n) + problem.penalty.weights
        if isinstance(problem, GroupLasso):
            labels, weights = problem.groups.labels, problem.weights
        if self.is_complex:
            A, self.d = parts.real_form(A, keeps_phase=True), parts.split(backend, self.d)
            labels = xp.concat([labels, labels])
        self.B, self.levels = A.dense(), problem.penalty.lam * weights
        self.groups = Groups(backend, labels, weights.shape[0])

    def solve(self, point: LassoPoint, tol: float) -> LassoPoint:
        backend, problem, monitor = self.backend, self.problem, self.monitor
        x = parts.split(backend, point.x[0, :]) if self.is_complex else point.x[0, :]
        y, [unit] = self.d - self.B @ x, backend.read(backend.xp.mean(problem.metric))
        for count in range(OUTER):
            self.sigma = min(FIRST_SIGMA * GROWTH**count, LAST_SIGMA) / unit
            y, _, _, _, x, *_ = self._minimize(x, y)
            point = problem.point((parts.joined(backend, x) if self.is_complex else x)[None, :])
            verdict = problem.judge(point)
            objective, error = backend.read(verdict.objective, verdict.error)
            if monitor.report("newton", point.x, objective, error) or error <= tol:
                break
        return point

    def _at(self, centre: Array, y: Array) -> Trial:
        backend, xp, sigma, l2 = self.backend, self.backend.xp, self.sigma, self.problem.penalty.l2
        lengths = self.groups.norms(v := centre + sigma * (y @ self.B))
        kept = xp.maximum(1 - backend.ratio(sigma * self.levels, lengths), 0.0) / (1 + sigma * l2)
        x = v * self.groups.spread(kept)
        gradient = y - self.d + self.B @ x
        # Less the constant |centre|^2 / (2 sigma), whose rounding would hide the rest.
        bend = (backend.dot(x - centre, x + centre) / sigma + l2 * backend.dot(x, x)) / 2
        figures = (
            backend.dot(y / 2 - self.d, y) + bend,
            backend.norm(gradient),
            backend.norm(x - centre),
        )
        return Trial(y, v, lengths, kept, x, gradient, *backend.read(*figures))

    def _hessian(self, at: Trial) -> Any:
        backend, xp, sigma = self.backend, self.backend.xp, self.sigma
        used = backend.nonzero(at.kept > 0)
        groups, index = self.groups.some(used)
        B = xp.take(self.B, index, axis=1)
        kept = xp.take(at.kept, used)
        lengths = xp.take(at.lengths, used)
        along = groups.sums(B * xp.take(at.v, index))
        turn = backend.ratio(1 / (1 + sigma * self.problem.penalty.l2) - kept, lengths**2)
        H = sigma * ((B * groups.spread(kept)) @ B.T + (along * turn) @ along.T)
        return backend.cholesky(backend.add_diagonal(H, 1.0))

    def _minimize(self, centre: Array, y: Array) -> Trial:
        backend, tally, at = self.backend, self.monitor.tally, self._at(centre, y)
        for _ in range(INNER):
            if self.monitor.stop or at.size <= FORCING * at.stride / self.sigma**0.5:
                break
            step = -self._hessian(at).solve(at.gradient)
            tally.iterations, tally.factorizations = tally.iterations + 1, tally.factorizations + 1
            [slope] = backend.read(backend.dot(step, at.gradient))
            for halving in range(HALVINGS):
                trial = self._at(centre, at.y + 0.5**halving * step)
                if trial.psi < at.psi + ARMIJO * 0.5**halving * slope or trial.size < at.size / 2:
                    break
            else:
                break
            at = trial
        return at
