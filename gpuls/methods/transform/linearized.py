"""A step of ADMM that takes one product with A'A, and no inner iteration.

The misfit is split off as one more block, with the penalty mu. Its copy of A x is always A b, for a
point b that trails x, and its multiplier is the residual there. The x-step has a majorizer P in
place of A'A, so one transform solves it:

    b <- b + theta (x - b),   theta = gamma mu / (1 + mu),
    x <- x + (mu P + rho W'W + shift I)^-1 (g(b) + mu (g(x) - g(b)) - slope),

where g(x) = A'(d - A x) is linear, and so is kept current from the product with each step.
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.statement import Statement
from gpuls.maps.structure import Basis
from gpuls.methods.transform.blocks import RELAXATION, stored
from gpuls.methods.transform.majorizers import Majorizer
from gpuls.methods.transform.preconditioners import Penalties
from gpuls.methods.transform.schedule import towards
from gpuls.methods.transform.x_step import Tuning, XStep, inverse_gains
from gpuls.typing import Array

FIRST_MU = 0.1

# mu is this many times the ratio of the change in A b to that in x, in the norm of P.
MU_BIAS = 1.5

LEAST_MU = 1e-4
# If a change of x shows P to be too small after all, P grows by what is missing and by this factor,
GROWTH = 1.1
MOST_GROWTH = 8.0  # up to this in all, beyond which the change must have been rounding.

# The repair's steps are shorter here, so it takes more of them, and u takes more of each.
TUNING = Tuning(cut=0.3, repair_rounds=24, share_of_u=5.0)
# Beside a tight W the multipliers are the last to converge, and a small rho throughout hastens
# them more than cuts do.
TIGHT_TUNING = TUNING._replace(bias=0.33, cut=1.0)


class Slopes(NamedTuple):
    b: Array
    at_x: Array
    """g(x)."""
    at_b: Array


class Weights(NamedTuple):
    """Each is (k, 1)."""

    mu: Array
    theta: Array
    growth: Array
    """The factor by which P has been enlarged."""


class LinearizedMemory(NamedTuple):
    slopes: Slopes
    weights: Weights
    gains: Array
    last_x: Array
    """At the last look, as are the next."""
    last: Slopes


class Linearized(XStep[LinearizedMemory]):
    def __init__(self, problem: Statement, P: Majorizer, single: bool) -> None:
        self.backend = problem.backend
        self.d = problem.d
        self.A = problem.A
        self.P = P
        self.single = single and problem.A.has_single
        self.tuning = TIGHT_TUNING if P.of_W.shape[1] == 1 else TUNING

    def start(self, x: Array, penalties: Penalties) -> LinearizedMemory:
        g = self.A.adjoint(self.d - self.A.forward(x))
        ones = self.backend.full((x.shape[0], 1), 1.0)
        weights = Weights(FIRST_MU * ones, _theta(FIRST_MU) * ones, ones)
        slopes = Slopes(x, g, g)
        return self.tuned(LinearizedMemory(slopes, weights, None, x, slopes), penalties)

    def tuned(self, memory: LinearizedMemory, penalties: Penalties) -> LinearizedMemory:
        P = self.P
        gains = _gains(self.backend, memory.weights, P.values, P.of_W, penalties, P.spectrum.scale)
        return memory._replace(gains=gains)

    def step(
        self, x: Array, slope: Array, memory: LinearizedMemory
    ) -> tuple[Array, LinearizedMemory]:
        backend = self.backend
        spectrum = self.P.spectrum
        is_diagonal = spectrum.basis is Basis.PIXEL
        gains = memory.gains if is_diagonal else None
        b, at_b, step = _trail(backend, x, slope, memory.slopes, memory.weights, gains, self.single)
        if not is_diagonal:
            step = spectrum.signal_of(_times(backend, spectrum.of(step), memory.gains, self.single))
        x, at_x = _moved(backend, x, memory.slopes.at_x, step, self.A.normal(step))
        return x, memory._replace(slopes=Slopes(b, at_x, at_b))

    def refreshed(self, memory: LinearizedMemory, r: Array) -> LinearizedMemory:
        # All the slopes have gathered about the same error.
        error = self.A.adjoint(r) - memory.slopes.at_x
        slopes, last = (
            Slopes(old.b, old.at_x + error, old.at_b + error)
            for old in (memory.slopes, memory.last)
        )
        return memory._replace(slopes=slopes, last=last)

    def adapted(self, memory: LinearizedMemory, x: Array) -> LinearizedMemory:
        change = x - memory.last_x
        image = self.P.times(change)
        weights = _adapted(self.backend, memory.weights, change, image, memory.slopes, memory.last)
        return memory._replace(weights=weights, last_x=x, last=memory.slopes)

    def for_repair(
        self, memory: LinearizedMemory, x: Array, penalties: Penalties
    ) -> tuple[Array, LinearizedMemory]:
        # With mu = 1, b drops out of the step.
        b, _, at_b = memory.slopes
        weights = memory.weights._replace(mu=self.backend.xp.ones_like(memory.weights.mu))
        plain = memory._replace(slopes=Slopes(b, at_b, at_b), weights=weights)
        return b, self.tuned(plain, penalties)


def _theta(mu: Array) -> Array:
    return RELAXATION * mu / (1 + mu)


@fused
def _gains(
    xp: Vocabulary, weights: Weights, of_P: Array, of_W: Array, penalties: Penalties, scale: float
) -> Array:
    return scale * inverse_gains(xp, weights.mu * weights.growth * of_P, of_W, penalties)


@fused
def _trail(
    xp: Vocabulary,
    x: Array,
    slope: Array,
    slopes: Slopes,
    weights: Weights,
    gains: Array | None,
    single: bool,
) -> tuple[Array, Array, Array]:
    """The new b and g(b); and the right-hand side, or the step itself if its gains are given."""
    b = slopes.b + weights.theta * (x - slopes.b)
    at_b = slopes.at_b + weights.theta * (slopes.at_x - slopes.at_b)
    pull = at_b + weights.mu * (slopes.at_x - at_b) - slope
    return b, at_b, stored(xp, pull if gains is None else gains * pull, single)


@fused
def _times(xp: Vocabulary, waves: Array, gains: Array, single: bool) -> Array:
    return stored(xp, gains * waves, single)


@fused
def _moved(xp: Vocabulary, x: Array, g: Array, step: Array, image: Array) -> tuple[Array, Array]:
    return x + step, g - image


@fused
def _adapted(
    xp: Vocabulary, old: Weights, change: Array, P_change: Array, now: Slopes, last: Slopes
) -> Weights:
    """mu follows the ratio of the changes, as rho does."""
    in_P = old.growth * xp.dot(change, P_change)
    of_residual = xp.abs(xp.dot(now.b - last.b, now.at_b - last.at_b))
    target = MU_BIAS * xp.sqrt(xp.ratio(of_residual, in_P))
    mu = xp.clip(old.mu * xp.where(target > 0, towards(xp, target, old.mu), 1.0), LEAST_MU, 1.0)

    shortfall = xp.ratio(xp.dot(change, last.at_x - now.at_x), in_P)
    growth = old.growth * xp.where(shortfall > 1.01, GROWTH * xp.minimum(shortfall, 2.0), 1.0)
    return Weights(mu, _theta(mu), xp.minimum(growth, MOST_GROWTH))
