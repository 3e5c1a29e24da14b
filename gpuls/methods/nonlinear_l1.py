"""Luksan, Matonoha and Vlcek's trust-region interior-point method for  minimize sum |f(x)|  (2006).

With the bounds z >= |f| eliminated, z = mu + sqrt(mu^2 + f^2), and the barrier function

    B(x) = sum(z - mu log z),   with gradient J'u and Hessian G + J'VJ,

has u = f / z, V = 2 mu / (z^2 + f^2) and G = sum(u_i Hessian(f_i)). It is minimized by dog-leg
steps while mu falls by their rule (21).
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from gpuls.backends.generic import Backend
from gpuls.linalg.trust_region import Model
from gpuls.maps.base import LinearMap
from gpuls.progress import Monitor
from gpuls.typing import Array

LOW, HIGH = 0.1, 0.75  # the ratios (16) below which the radius shrinks, and above which it grows
ROUND = math.log(10)
TAU = 0.3
MAX_REFUSALS = 40
CRAWL = 100  # iterations between attempts to leave a long valley
MAX_CUT = 1e-2  # the most that mu falls in one update


class Residuals(Protocol):
    def value(self, x: Array) -> Array: ...

    def jacobian(self, x: Array, f: Array) -> LinearMap: ...

    def curvature(self, x: Array, f: Array, J: LinearMap, u: Array) -> LinearMap | None:
        """G, or None where it would cost too much."""

    def size(self, x: Array) -> Array:
        """The typical size of each variable."""


class Stationary(NamedTuple):
    x: Array
    u: Array
    objective: float
    gap: float
    dual_residual: float
    rounding: float = 0.0
    """An objective this small is zero."""

    @property
    def error(self) -> float:
        return (
            max(self.gap, self.dual_residual)
            if math.isfinite(self.gap + self.dual_residual)
            else math.inf
        )


def _barrier_fall(backend: Backend, f: Array, new: Array, mu: float) -> Array:
    """B(f) - B(new), summed term by term so that a small fall is not lost in a large B."""
    xp = backend.xp
    root, new_root = xp.sqrt(mu * mu + f * f), xp.sqrt(mu * mu + new * new)
    dz = (f - new) * (f + new) / (root + new_root)
    return xp.sum(dz - mu * xp.log1p(dz / (mu + new_root)))


def grade(x: Array, f: Array, J: LinearMap, u: Array, size: Array, eps: float) -> Stationary:
    """How far x is from first-order optimality: J'u = 0 with |u| <= 1 and u f = |f|."""
    backend, xp = J.backend, J.backend.xp
    u, objective = xp.maximum(xp.minimum(u, 1.0), -1.0), xp.sum(xp.abs(f))
    rounding = 4 * eps * xp.sum(xp.sqrt(J.weighted_row_squares(size * size)))
    lean = xp.abs(J.adjoint(u))
    gap = backend.ratio(xp.maximum(objective - backend.dot(u, f) - rounding, 0.0), objective)
    # A slope is nil beside the terms that it sums, or if all the way across x it gains nothing.
    dual = xp.minimum(
        backend.ratio(lean, xp.sqrt(J.column_squares())),
        backend.ratio(lean * size, objective + xp.zeros_like(x)),
    )
    objective, gap, dual, floor = backend.read(objective, gap, backend.largest(dual), rounding)
    # No point has a lower objective than zero.
    return (
        Stationary(x, 0 * u, objective, 0.0, 0.0, floor)
        if objective <= floor
        else Stationary(x, u, objective, gap, dual)
    )


class Barrier:
    """The state of the method: x, mu, and the model of B there."""

    def __init__(self, residuals: Residuals, model: Model, x: Array, f: Array) -> None:
        self.residuals, self.model, self.backend = residuals, model, model.backend
        self.norms = self.backend.xp.zeros_like(x)
        self.start_at(x, f)

    def start_at(self, x: Array, f: Array) -> None:
        [self.mu] = self.backend.read(self.backend.xp.mean(self.backend.xp.abs(f)))
        self.move_to(x, f)

    def move_to(self, x: Array, f: Array) -> None:
        xp, self.x, self.f = self.backend.xp, x, f
        self.J = self.residuals.jacobian(x, f)
        # The trust region is round, as in the paper, except for variables whose columns show them
        # to be in quite other units; those are scaled as More proposed.
        norms = xp.sqrt(self.J.column_squares()) + xp.zeros_like(x)
        self.norms = xp.maximum(norms, self.norms / 2)
        logs = xp.log(xp.where(self.norms > 0, self.norms, 1.0))
        logs = xp.where(
            self.norms > 0,
            logs - self.backend.ratio(xp.sum(logs), xp.sum(self.backend.sign(self.norms))),
            0.0,
        )
        self.scales = xp.exp(logs - xp.maximum(xp.minimum(logs, ROUND), -ROUND))
        self.refit()

    def refit(self) -> None:
        backend, xp, f, mu = self.backend, self.backend.xp, self.f, self.mu
        z = mu + xp.sqrt(mu * mu + f * f)
        self.u, self.V = backend.ratio(f, z), backend.ratio(2 * mu + 0 * z, z * z + f * f)
        G = self.residuals.curvature(self.x, f, self.J, self.u)
        self.model.update(G, self.J, self.V, self.J.adjoint(self.u), self.scales)

    def lower_mu(self, mu: float, max_step: float) -> None:
        """Lower mu, and follow the tangent of the central path if that lowers B too."""
        backend, model = self.backend, self.model
        d = model.newton - (1 - mu / self.mu) * model.solve(self.J.adjoint(self.V * self.f))
        self.mu, trial = mu, self.x + _capped(backend, d, max_step)
        f = self.residuals.value(trial)
        if backend.read(_barrier_fall(backend, self.f, f, mu))[0] > 0:
            self.move_to(trial, f)
        else:
            self.refit()

    def break_out(self, max_step: float, unmet: float, gain: float) -> bool:
        """Try to leave a local minimum or a valley, by solving for residuals over `unmet` mu.

        In l1 the residuals that are met are walls that no short step crosses. This Gauss-Newton
        step ignores them, costs one evaluation, and is kept if it gains that share of sum |f|.
        """
        backend, xp, model, J = self.backend, self.backend.xp, self.model, self.J
        weights = backend.as_real(xp.abs(self.f) > unmet * self.mu)
        model.update(None, J, weights, J.adjoint(weights * self.f), self.scales)
        trial = self.x + _capped(backend, model.newton, max_step)
        f = self.residuals.value(trial)
        [is_lower] = backend.read(xp.sum(xp.abs(f)) < (1 - gain) * xp.sum(xp.abs(self.f)))
        if is_lower:
            self.start_at(trial, f)
        else:
            self.refit()
        return bool(is_lower)

    def grade(self, eps: float) -> Stationary:
        """With the multipliers that Newton's step predicts: f / z is too noisy for a small mu."""
        u = self.u + self.V * self.J.forward(self.model.newton)
        return grade(self.x, self.f, self.J, u, self.residuals.size(self.x), eps)


def _capped(backend: Backend, d: Array, max_step: float) -> Array:
    return (
        d
        if max_step == math.inf
        else d * (max_step / backend.xp.maximum(backend.norm(d), max_step))
    )


def minimize(
    barrier: Barrier, tol: float, max_step: float, monitor: Monitor, limit: int
) -> Stationary:
    """Their Algorithm 1. Returns the optimal point, or else the lowest one."""
    backend, model, B, m = barrier.backend, barrier.model, barrier, barrier.f.shape[0]
    [radius] = backend.read(backend.norm(B.scales * B.residuals.size(B.x)))
    now = best = B.grade(backend.eps)
    refused = 0
    for k in range(1, monitor.allowance(limit) + 1):
        if refused > MAX_REFUSALS or monitor.stop:
            break
        if now.error <= tol and (model.escape is None or now.objective <= now.rounding):
            if now.objective <= now.rounding or not B.break_out(max_step, 1e3, 0.01):
                break
            now = B.grade(backend.eps)
            continue
        if k % CRAWL == 0:
            B.break_out(max_step, 1.0, 0.5)
        # (21), with |g|^2 measured by the inverse Hessian so that it has the units of mu.
        decrement = abs(backend.read(backend.dot(model.g, model.newton))[0])
        least = max(0.1 * tol * now.objective / m, backend.eps * now.objective / m)
        if (
            (decrement <= TAU * B.mu and model.escape is None) or refused == MAX_REFUSALS // 2
        ) and B.mu > 2 * least:
            B.lower_mu(max(least, min(decrement, TAU * B.mu), MAX_CUT * B.mu), max_step)
            refused += refused > 0
        else:
            d = _capped(backend, model.dog_leg(radius), max_step)
            f = B.residuals.value(B.x + d)
            fall, predicted, length = backend.read(
                _barrier_fall(backend, B.f, f, B.mu), model.fall(d), backend.norm(B.scales * d)
            )
            # NaN or overflow at the trial point counts as a rise.
            ratio = fall / predicted if predicted > 0 and math.isfinite(fall) else -1.0
            radius = (
                length / 4 if ratio < LOW else max(radius, 2 * length) if ratio > HIGH else radius
            )
            refused = 0 if ratio > 0 else refused + 1
            if ratio > 0:
                B.move_to(B.x + d, f)
        now = B.grade(backend.eps)
        best = now if now.objective <= best.objective else best
        monitor.tally.iterations += 1
        monitor.report("trust-region", B.x, now.objective, now.error, mu=B.mu, radius=radius)
    return now if now.error <= tol else best
