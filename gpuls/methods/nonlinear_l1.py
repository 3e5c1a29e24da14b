"""Luksan, Matonoha and Vlcek's trust-region interior-point method for  minimize sum |f(x)|  (2006).

With the bounds z >= |f| eliminated, z = mu + sqrt(mu^2 + f^2), and the barrier function

    B(x) = sum(z - mu log z),   with gradient J'u and Hessian G + J'VJ,

has u = f / z, V = 2 mu / (z^2 + f^2) and G = sum(u_i Hessian(f_i)). It is minimized by dog-leg
steps while mu falls by their rule (21).
"""

from __future__ import annotations

import math
from typing import Protocol

from gpuls.certificates.first_order import FirstOrder, Linearization
from gpuls.certificates.verdict import Verdict, as_returned, relative
from gpuls.linalg.trust_region import TrustModel
from gpuls.maps.base import LinearMap
from gpuls.methods.outliers import drawn_in, usual_size
from gpuls.progress import Monitor
from gpuls.typing import Array

LOW = 0.1  # The radius shrinks if the ratio (16) of the true fall to the predicted is under this,
HIGH = 0.75  # and it grows if the ratio is over this.
ROUND = math.log(10)  # Columns within a factor of 10 of the rest are taken to be in the same units.
TAU = 0.3  # mu falls once the squared gradient is under this share of it.
MAX_CUT = 1e-2  # One update cuts mu to no less than this share.
MAX_REFUSALS = 40  # After this many refused steps in a row, the radius has shrunk to nothing.
GAP_SHARE = 0.1  # mu is to leave a gap of this share of tol.
CRAWL = 100  # This many iterations lie between attempts to leave a long valley.
UNMET = 1e3  # A jump out of a minimum solves for the residuals that are over this many mu.
GAIN = 0.01  # It must gain this share of the objective.
FADED = 1e-2  # A step that shrinks a column of J to this share has run onto a plateau.
OUTLIER = 1e5  # A row beyond this many times the usual residual does not count towards mu.

# A multiplier this near 1 is taken as 1, since its rounding times a far outlier would count as gap.
ON_THE_END = 1e-11

LEAST_SCALE = 1e-6  # Where no residual depends on x, mu is held to this share of the objective.

# A variable under this share of the largest that it has been may be on its way to zero.
DUST = 1e-4

RESTARTS = 8  # There are at most this many descents, each from the lowest point of the one before.
REJUDGE = 5  # This many iterations pass before a point that the judge refused is shown to it again.


class ResidualModel(Protocol):
    def value(self, x: Array) -> Array: ...

    def linearize(self, x: Array, f: Array) -> Linearization: ...

    def curvature(self, at: Linearization, u: Array) -> LinearMap | None:
        """G, or None where it would cost too much."""

    def size(self, x: Array) -> Array:
        """How far each variable moves for f to respond."""


class Barrier:
    """The state of the method: the point, mu, and the model of B there."""

    def __init__(
        self, functions: ResidualModel, model: TrustModel, at: Linearization, max_step: float
    ) -> None:
        self.functions = functions
        self.model = model
        self.backend = model.backend
        self.max_step = max_step
        self.lowest = at
        self.height = 0.0
        """The objective less that at `lowest`."""
        self.norms = self.backend.xp.zeros_like(at.x)
        self.largest = self.backend.xp.abs(at.x)
        self.start_at(at)

    def start_at(self, at: Linearization) -> None:
        backend = self.backend
        xp = backend.xp
        usual = usual_size(backend, at.f) + usual_size(backend, at.J.row_terms(at.x))
        near = drawn_in(backend, at.f, OUTLIER * usual)
        [self.mu] = backend.read(xp.mean(xp.abs(near)))
        self._settle(at)
        [self.radius] = backend.read(backend.norm(self.scales * self.functions.size(at.x)))

    def _settle(self, at: Linearization) -> None:
        backend = self.backend
        xp = backend.xp
        self.at = at
        self.largest = xp.maximum(self.largest, xp.abs(at.x))
        # The trust region is round, as in the paper, except for variables whose columns show them
        # to be in quite other units; those are scaled as More proposed.
        self.norms = xp.maximum(xp.sqrt(at.J.column_squares()), self.norms / 2)
        logs = xp.log(xp.where(self.norms > 0, self.norms, 1.0))
        mean = backend.ratio(xp.sum(logs), xp.sum(backend.sign(self.norms)))
        logs = xp.where(self.norms > 0, logs - mean, 0.0)
        self.scales = xp.exp(logs - xp.maximum(xp.minimum(logs, ROUND), -ROUND))
        self.refit()

    def refit(self) -> None:
        backend = self.backend
        xp = backend.xp
        _, f, J, _ = self.at
        mu = self.mu
        z = mu + xp.sqrt(mu * mu + f * f)
        self.u = backend.ratio(f, z)
        self.V = backend.ratio(2 * mu + 0 * z, z * z + f * f)
        G = self.functions.curvature(self.at, self.u)
        self.model.update(G, J, self.V, J.adjoint(self.u), self.scales)

    def trial(self, d: Array) -> tuple[Array, Array]:
        backend = self.backend
        xp = backend.xp
        if self.max_step < math.inf:
            d = d * (self.max_step / xp.maximum(backend.norm(d), self.max_step))
        x = self.at.x + d
        return x, self.functions.value(x)

    def fall(self, x: Array, f: Array) -> Array:
        """Of B, summed term by term so that a small fall is not lost in a large B."""
        xp = self.backend.xp
        mu = self.mu
        old = self.at.f
        change = self.at.change(x, f)
        root = xp.sqrt(mu * mu + old * old)
        new_root = xp.sqrt(mu * mu + f * f)
        dz = -change * (old + f) / (root + new_root)
        share = dz / (mu + new_root)  # For a huge rise this rounds to -1, whose log1p is infinite.
        logs = xp.where(share > -0.5, xp.log1p(share), xp.log((mu + root) / (mu + new_root)))
        return xp.sum(dz - mu * logs)

    def move(self, x: Array, f: Array, anew: bool = False) -> bool:
        """Go to a point, unless a variable would all but lose its effect there."""
        backend = self.backend
        xp = self.backend.xp
        old = self.at
        at = self.functions.linearize(x, f)
        has_faded = xp.any(at.J.column_squares() < FADED**2 * old.J.column_squares())
        fall, is_flat, is_far = backend.read(
            old.fall(old.change(x, f)), has_faded, xp.sum(xp.abs(f)) > FADED * xp.sum(xp.abs(old.f))
        )
        is_long = backend.read(xp.any(xp.abs(x - old.x) > FADED * self.functions.size(old.x)))[0]
        if is_flat and is_far and is_long:
            return False
        self.height -= fall
        if self.height <= 0:
            self.lowest = at
            self.height = 0.0
        if anew:
            self.start_at(at)
        else:
            self._settle(at)
        return True

    def step(self) -> bool:
        """One dog-leg step; whether it was taken."""
        backend = self.backend
        model = self.model
        x, f = self.trial(model.dog_leg(self.radius))
        d = x - self.at.x
        fall, predicted, length = backend.read(
            self.fall(x, f), model.fall(d), backend.norm(self.scales * d)
        )
        # NaN or overflow at the trial point counts as a rise.
        ratio = fall / predicted if predicted > 0 and math.isfinite(fall) else -1.0
        is_taken = ratio > 0 and self.move(x, f)
        if not is_taken or ratio < LOW:
            self.radius = length / 4
        elif ratio > HIGH:
            self.radius = max(self.radius, 2 * length)
        return is_taken

    def lower_mu(self, mu: float) -> None:
        """Lower mu, and follow the tangent of the central path if that lowers B too."""
        model = self.model
        _, f, J, _ = self.at
        d = model.newton - (1 - mu / self.mu) * model.solve(J.adjoint(self.V * f))
        self.mu = mu
        x, f = self.trial(d)
        if not (self.backend.read(self.fall(x, f))[0] > 0 and self.move(x, f)):
            self.refit()

    def break_out(self, unmet: float, gain: float) -> bool:
        """Try to leave a local minimum or a valley, by solving for residuals over `unmet` mu.

        In l1 the residuals that are met are walls that no short step crosses. This Gauss-Newton
        step ignores them, costs one evaluation, and is kept if it gains that share of sum |f|.
        """
        backend = self.backend
        xp = backend.xp
        _, old, J, _ = self.at
        weights = backend.as_real(xp.abs(old) > unmet * self.mu)
        self.model.update(None, J, weights, J.adjoint(weights * old), self.scales)
        x, f = self.trial(self.model.newton)
        [is_lower] = backend.read(xp.sum(xp.abs(f)) < (1 - gain) * xp.sum(xp.abs(old)))
        is_taken = bool(is_lower) and self.move(x, f, anew=True)
        if not is_taken:
            self.refit()
        return is_taken

    def multipliers(self) -> Array:
        """Those that Newton's step predicts: f / z is too noisy for a small mu."""
        backend = self.backend
        xp = backend.xp
        u = self.u + self.V * self.at.J.forward(self.model.newton)
        return xp.where(xp.abs(u) > 1 - ON_THE_END, backend.sign(u), u)


class Descent:
    """Their Algorithm 1, started afresh from the lowest point for as long as that gains."""

    def __init__(self, barrier: Barrier, proof: FirstOrder, tol: float, monitor: Monitor) -> None:
        self.barrier = barrier
        self.proof = proof
        self.tol = tol
        self.monitor = monitor
        self.backend = barrier.backend
        self.functions = barrier.functions

    def minimize(self, limit: int) -> Verdict:
        """The optimal point, or else the lowest one."""
        B = self.barrier
        limit = self.monitor.tally.iterations + self.monitor.allowance(limit)
        for _ in range(RESTARTS):
            start = B.lowest
            if (verdict := self._run(limit)) is not None:
                return verdict
            if B.lowest is start or self.monitor.stop or self.monitor.tally.iterations >= limit:
                break
            B.height = 0.0
            B.start_at(B.lowest)
        u = B.multipliers() if B.at is B.lowest else self.backend.sign(B.lowest.f)
        return self._judge(B.lowest, u, may_search=not self.monitor.stop)[0]

    def _run(self, limit: int) -> Verdict | None:
        """One descent: an optimal point, or None if it ends at none that is also the lowest."""
        backend = self.backend
        monitor = self.monitor
        B = self.barrier
        refused = wait = 0
        while refused <= MAX_REFUSALS and not monitor.stop and monitor.tally.iterations < limit:
            # Ask for a proof once the point seems optimal.
            objective, error, least_mu = self._estimate()
            is_exact = self._is_exact_without_dust()
            seems_optimal = error <= self.tol and B.model.escape is None and wait <= 0
            if is_exact or seems_optimal:
                verdict, lower_x = self._judge(B.at, B.multipliers())
                if verdict.error <= self.tol:
                    is_above_a_passed_point = B.height > math.sqrt(self.tol) * objective
                    if is_above_a_passed_point:
                        return None
                    if self._fits_exactly(verdict) or not B.break_out(UNMET, GAIN):
                        return verdict
                elif lower_x is None or not B.move(lower_x, self.functions.value(lower_x), True):
                    wait = REJUDGE
            elif monitor.tally.iterations % CRAWL == CRAWL - 1:
                B.break_out(unmet=1.0, gain=0.5)

            # Lower mu by their rule (21), or else take a step. |g|^2 is measured by the inverse
            # Hessian, so that it has the units of mu.
            decrement = abs(backend.read(backend.dot(B.model.g, B.model.newton))[0])
            is_centred = decrement <= TAU * B.mu and B.model.escape is None
            is_stuck = refused == MAX_REFUSALS // 2
            if (is_centred or is_stuck) and B.mu > 2 * least_mu:
                B.lower_mu(max(least_mu, min(decrement, TAU * B.mu), MAX_CUT * B.mu))
                refused += refused > 0
            else:
                refused = 0 if B.step() else refused + 1

            monitor.tally.iterations += 1
            wait -= 1
            [objective] = backend.read(backend.xp.sum(backend.xp.abs(B.at.f)))
            monitor.report("trust-region", B.at.x, objective, error, mu=B.mu, radius=B.radius)
        return None

    def _fits_exactly(self, verdict: Verdict) -> bool:
        """Multipliers of zero prove that no point anywhere is lower."""
        if verdict.gap + verdict.dual_residual != 0:
            return False
        return not self.backend.read(self.backend.xp.any(verdict.point.dual != 0))[0]

    def _estimate(self) -> tuple[float, float, float]:
        """The objective, about how far the point is from optimal, and the least useful mu."""
        backend = self.backend
        xp = self.backend.xp
        at = self.barrier.at
        u = self.barrier.multipliers()
        sums, is_zero = self.proof.rows(at, u)
        lean = xp.abs(at.J.adjoint(u))
        size = self.functions.size(at.x)
        scale = xp.sum(xp.minimum(xp.abs(at.f), at.J.row_terms(size) + self.barrier.mu / self.tol))
        # A slope is nil beside the terms that it sums, or if all the way across x it gains nothing.
        dual = xp.minimum(
            relative(backend, lean, at.J.column_terms(u)), relative(backend, lean * size, scale)
        )
        error = xp.maximum(relative(backend, sums.gap, scale), backend.largest(dual))
        least = xp.maximum(sums.scale, LEAST_SCALE * xp.minimum(scale, sums.objective))
        objective, error, least = backend.read(sums.objective, xp.where(is_zero, 0.0, error), least)
        return objective, error, max(GAP_SHARE * self.tol, backend.eps) * least / u.shape[0]

    def _is_exact_without_dust(self) -> bool:
        """Variables that only creep towards zero are put there, if that is no worse."""
        backend = self.backend
        xp = backend.xp
        B = self.barrier
        is_dust = (B.at.x != 0) & (xp.abs(B.at.x) < DUST * B.largest)
        if backend.read(xp.any(is_dust))[0]:
            x = xp.where(is_dust, 0.0, B.at.x)
            f = self.functions.value(x)
            if backend.read(xp.all(xp.abs(f) <= xp.abs(B.at.f)) & (B.fall(x, f) >= 0))[0]:
                B.move(x, f)
        return bool(backend.read(xp.all(B.at.f == 0))[0])

    def _judge(
        self, at: Linearization, u: Array, may_search: bool = True
    ) -> tuple[Verdict, Array | None]:
        if self.proof.eps > self.backend.eps:
            x = as_returned(self.backend, at.x, self.proof.eps)
            at = self.functions.linearize(x, self.functions.value(x))
        return self.proof.judge(at, u, self.tol, may_search)
