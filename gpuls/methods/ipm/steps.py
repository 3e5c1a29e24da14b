"""The step rules of the interior-point method. Each gives a direction and two lengths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy
from gpuls.methods.ipm.form import Form, PrimalDual, Residuals
from gpuls.methods.ipm.newton import Newton
from gpuls.typing import Array

TO_BOUNDARY = 0.995  # A step may go this share of the way to a bound.

# Mehrotra's rule
ROUGH_PREDICTOR = (
    30  # It only sets sigma and the second-order term, so it may be this much rougher.
)
LAG = 0.1  # mu keeps at least this share of what the residuals add to the gap.
MAX_SIGMA = 10.0  # To do so it may rise by this factor.
SHORT_PREDICTOR = 0.1  # Under this length the second-order term is mostly noise.

# Gondzio's correctors
MAX_CORRECTORS = 4
AIM_FURTHER = 0.3  # A corrector aims at a step that is longer by this much.
CENTRAL = 10  # It pulls the products s z to within this factor of sigma mu.
WORTHWHILE = 1.01  # It is kept if the product of the two lengths grows by this factor.
NEARLY_FULL = 0.9  # From this product on, no more correctors are tried.

# The long-step rule
LEAST_FALL = 0.1  # A full step cuts mu by at least this share. It is Dehghani and Orban's 1 - beta.
LEAST_SIGMA = 0.05
MOST_SIGMA = 0.5
NEIGHBOURHOOD = 1e3  # A product s z may stray from mu by at most this factor, either way.
ALMOST_TO_BOUNDARY = 0.9999  # This share of the way to a bound is tried first.
BACKTRACK = 0.85  # Each further length is this share of the last.
TRIALS = 40


class Step(NamedTuple):
    direction: PrimalDual
    primal_length: Array
    dual_length: Array


StepRule = Callable[[PrimalDual, Residuals, Accuracy], Step]


@fused
def _longest(
    xp: Vocabulary, is_linear: bool, fraction: float, s: Array, z: Array, ds: Array, dz: Array
) -> tuple[Array, Array]:
    primal = fraction / xp.maximum(xp.largest(-ds / s), fraction)
    dual = fraction / xp.maximum(xp.largest(-dz / z), fraction)
    if is_linear:
        return primal, dual
    # A Hessian ties the dual residual to x, so both must move alike.
    shorter = xp.minimum(primal, dual)
    return shorter, shorter


def longest_step(form: Form, v: PrimalDual, direction: PrimalDual, fraction: float) -> Step:
    """With lengths of at most 1, that go no more than `fraction` of the way to the boundary."""
    lengths = _longest(form.backend, form.is_linear, fraction, v.s, v.z, direction.s, direction.z)
    return Step(direction, *lengths)


def products_after(v: PrimalDual, direction: PrimalDual, length: Array) -> Array:
    return (v.s + length * direction.s) * (v.z + length * direction.z)


def mehrotra(form: Form, newton: Newton, first: PrimalDual) -> StepRule:
    """Predict, centre by the cube of the predicted gain, and correct; more than once where a
    factorization is worth several solves (Adlers, 6.2.4)."""
    backend = form.backend

    def rule(v: PrimalDual, r: Residuals, accuracy: Accuracy) -> Step:
        target, rough_accuracy = _predictor(backend, v.s, v.z, accuracy)
        if form.pairs == 0:
            whole = backend.full((), 1.0)
            return Step(newton.direction(r, target, accuracy), whole, whole)
        affine = newton.direction(r, target, rough_accuracy)

        y = form.multipliers(v)
        target, sigma_mu = _centring(backend, form.is_linear, v, y, r, affine.s, affine.z)
        step = longest_step(form, v, newton.direction(r, target, accuracy), TO_BOUNDARY)

        affordable = int(math.log2(1 + newton.system.engine.effort / 2))
        for _ in range(min(affordable, MAX_CORRECTORS)):
            target = _recentred(backend, target, sigma_mu, v.s, v.z, step)
            trial = longest_step(form, v, newton.direction(r, target, accuracy), TO_BOUNDARY)
            primal, dual, new_primal, new_dual = backend.read(*step[1:], *trial[1:])
            reach = new_primal * new_dual
            if not reach > WORTHWHILE * (primal * dual):
                break
            step = trial
            if reach >= NEARLY_FULL:
                break
        return step

    return rule


@fused
def _predictor(xp: Vocabulary, s: Array, z: Array, accuracy: Accuracy) -> tuple[Array, Accuracy]:
    """The change that takes the products s z to zero, and the accuracy to solve for it to."""
    return -s * z, Accuracy(ROUGH_PREDICTOR * accuracy.dual, ROUGH_PREDICTOR * accuracy.primal)


@fused
def _centring(
    xp: Vocabulary, is_linear: bool, v: PrimalDual, y: Array, r: Residuals, ds: Array, dz: Array
) -> tuple[Array, Array]:
    """The corrector's target, and sigma mu, from the predictor's ds and dz."""
    primal, dual = _longest(xp, is_linear, 1.0, v.s, v.z, ds, dz)
    shorter = xp.minimum(primal, dual)
    sz = xp.dot(v.s, v.z)
    predicted = xp.dot(v.s + primal * ds, v.z + dual * dz)
    sigma = xp.minimum(predicted / sz, 1.0) ** 3

    # If mu runs ahead of what the residuals are worth, the iterates jam against the bounds.
    worth = xp.abs(xp.dot(y, r.rows)) + xp.abs(xp.dot(v.w, r.dual))
    sigma = xp.maximum(sigma, xp.minimum(LAG * (1 - shorter) * worth / sz, MAX_SIGMA))

    sigma_mu = sigma * sz / xp.size(v.s)
    trust = xp.minimum(shorter / SHORT_PREDICTOR, 1.0)
    return sigma_mu - v.s * v.z - trust * ds * dz, sigma_mu


@fused
def _recentred(
    xp: Vocabulary, target: Array, sigma_mu: Array, s: Array, z: Array, step: Step
) -> Array:
    """Aim further, and pull the products that would stray back towards sigma mu."""
    primal = xp.minimum(step.primal_length + AIM_FURTHER, 1.0)
    dual = xp.minimum(step.dual_length + AIM_FURTHER, 1.0)
    reached = (s + primal * step.direction.s) * (z + dual * step.direction.z)
    pull = xp.clip(reached, sigma_mu / CENTRAL, CENTRAL * sigma_mu) - reached
    return target + xp.maximum(pull, -CENTRAL * sigma_mu)


def long_step(form: Form, newton: Newton, first: PrimalDual) -> StepRule:
    """Dehghani and Orban's Algorithm 3.1: the longest step that stays in the neighbourhood (3.5)
    and lowers mu enough. The constants gamma are set so that the start lies well inside."""
    if form.pairs == 0:
        return mehrotra(form, newton, first)
    backend = form.backend
    xp = backend.xp
    first_mu = xp.mean(first.s * first.z)
    spread = first.s * first.z / first_mu
    gamma_low = xp.minimum(xp.min(spread) / 2, 1 / NEIGHBOURHOOD)
    gamma_high = xp.maximum(2 * xp.max(spread), NEIGHBOURHOOD)
    gamma_residual = first_mu / NEIGHBOURHOOD
    shares = BACKTRACK ** backend.as_real(backend.arange(TRIALS))
    # The residuals are linear, so each step shrinks them by exactly 1 - alpha.
    residual_left = backend.full((), 1.0)
    last_alpha = backend.full((), 0.5)

    def is_acceptable(products: Array, alpha: Array, old_mu: Array) -> Array:
        mu = xp.mean(products)
        is_centred = (xp.min(products) >= gamma_low * mu) & (xp.max(products) <= gamma_high * mu)
        residuals_keep_up = mu >= gamma_residual * residual_left * (1 - alpha)
        mu_falls = mu <= (1 - alpha * LEAST_FALL) * old_mu
        return is_centred & residuals_keep_up & mu_falls

    def rule(v: PrimalDual, r: Residuals, accuracy: Accuracy) -> Step:
        nonlocal residual_left, last_alpha
        mu = xp.mean(v.s * v.z)
        sigma = xp.minimum(xp.maximum((1 - last_alpha) ** 2, LEAST_SIGMA), MOST_SIGMA)
        direction = newton.direction(r, sigma * mu - v.s * v.z, accuracy)
        _, primal, dual = longest_step(form, v, direction, ALMOST_TO_BOUNDARY)
        longest = xp.minimum(primal, dual)

        # Going from the shortest length to the longest keeps the choice on the device.
        alpha = backend.zeros(())
        for i in reversed(range(TRIALS)):
            trial = longest * shares[i]
            products = products_after(v, direction, trial)
            alpha = xp.where(is_acceptable(products, trial, mu), trial, alpha)
        residual_left = residual_left * (1 - alpha)
        last_alpha = alpha
        return Step(direction, alpha, alpha)

    return rule


STEP_RULES = {"mehrotra": mehrotra, "long-step": long_step}
