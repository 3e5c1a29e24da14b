"""The starting point and the step rules of the interior-point method."""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy, cut
from gpuls.methods.ipm.form import Form, PrimalDual, Residuals
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.scaling import first_guess
from gpuls.typing import Array

Step = tuple[PrimalDual, Array, Array]  # a direction, and the primal and dual lengths
StepRule = Callable[[PrimalDual, Residuals, Accuracy], Step]

TO_BOUNDARY = 0.995  # the share of the way to a bound that a step may go

# The start
FAR = 1e3  # a slack this many times the size of the start is no guide to mu
START_ACCURACY = {True: 1e-6, False: 1e-2}  # of its solves, if direct and if iterative
OVERSHOOT, LEAST_SHIFT = 1.5, 0.1  # Mehrotra's shift past the most negative entry, and its floor
LEAST_SLACK = 1e-2  # a nearer bound gets no larger multiplier

# Mehrotra's rule
ROUGH_PREDICTOR = 30  # it only sets sigma and the second-order term, so it may be this much rougher
LAG, MAX_SIGMA = 0.1, 10.0  # mu keeps this share of the residuals' worth, and may rise this much
SHORT_PREDICTOR = 0.1  # under this length its second-order term is mostly noise
MAX_CORRECTORS = 4
AIM_FURTHER, CENTRAL = 0.3, 10  # a corrector's longer step, and its box around sigma mu (Gondzio)
WORTHWHILE, NEARLY_FULL = 1.01, 0.9  # the gain that keeps a corrector; lengths that need no more

# The long-step rule
LEAST_FALL, SIGMA_RANGE = 0.1, (0.05, 0.5)  # their 1 - beta, and the range of sigma
NEIGHBOURHOOD = 1e3  # the most that a product may stray from mu, either way
BACKTRACK, TRIALS = 0.85, 40

# The safeguard
ARMIJO = 0.01  # the share of the predicted fall that a step must achieve
MERIT_NOISE = 100  # times eps: a rise that is rounding
KEEPS_UP, RECENTRE = 0.01, 0.1  # mu's least share of the residual's worth; a cautious sigma
# Of a step. They fall ever faster, for one that only the regularization has kept finite.
SHARES = [0.5 ** (i + i * i // 40) for i in range(60)]


def starting_point(form: Form, newton: Newton, guess: Array | None) -> PrimalDual:
    """Mehrotra's: least-squares solutions for x and for y, shifted well inside the orthant."""
    backend, xp, program = form.backend, form.backend.xp, form.program
    w = backend.clip(xp.zeros_like(form.lb), form.lb, form.ub)
    if program.phi is not None:
        return _start_inside(form, first_guess(program, guess))
    ones, zeros = backend.full(form.pairs, 1.0), backend.zeros(form.pairs)
    newton.factor(PrimalDual(w, backend.zeros(form.equalities), ones, ones))
    r = form.residuals(PrimalDual(w, backend.zeros(form.equalities), zeros, zeros))
    loose = START_ACCURACY[newton.system.engine.is_direct]
    accuracy = Accuracy(*[loose * (1 + backend.norm(r.dual) + backend.norm(r.rows))] * 2)
    still = r._replace(bounds=xp.zeros_like(r.bounds))
    if form.is_linear:
        primal = newton.direction(still._replace(dual=xp.zeros_like(w)), zeros, accuracy)
        dual = newton.direction(still._replace(rows=xp.zeros_like(r.rows)), zeros, accuracy)
    else:
        primal = dual = newton.direction(still, zeros, accuracy)
    w, z = w + primal.w, dual.z
    s = primal.s + xp.concat([r.bounds, backend.zeros(program.inequalities)])
    if form.pairs:
        s, z = s + OVERSHOOT * backend.largest(-s), z + OVERSHOOT * backend.largest(-z)
        near = xp.minimum(s, FAR * (1 + backend.largest(xp.abs(w))))
        overlap = backend.dot(near, z) / 2
        shift_s = xp.maximum(backend.ratio(overlap, xp.sum(z)), LEAST_SHIFT)
        shift_z = xp.maximum(backend.ratio(overlap, xp.sum(near)), LEAST_SHIFT)
        s, z = s + shift_s, (z + shift_z) * (near + shift_s) / (s + shift_s)
    return PrimalDual(w, dual.y, s, z)


def _start_inside(form: Form, w: Array) -> PrimalDual:
    """A start with no bound residual; steps then keep x strictly inside its bounds."""
    backend, xp, program = form.backend, form.backend.xp, form.program
    s_rows = cut(program.b - program.C.forward(w), form.equalities)[1]
    s = xp.concat([form.P.forward(w) - form.bound, xp.maximum(xp.abs(s_rows), 1.0)])
    return PrimalDual(w, backend.zeros(form.equalities), s, 1 / xp.maximum(s, LEAST_SLACK))


def _longest(
    xp: Vocabulary, is_linear: bool, fraction: float, s: Array, z: Array, ds: Array, dz: Array
) -> tuple[Array, Array]:
    """The longest steps, at most 1, that go no more than `fraction` of the way to the boundary."""
    primal = fraction / xp.maximum(xp.largest(-ds / s), fraction)
    dual = fraction / xp.maximum(xp.largest(-dz / z), fraction)
    return (primal, dual) if is_linear else (xp.minimum(primal, dual),) * 2


def _lengths(form: Form, v: PrimalDual, step: PrimalDual, fraction: float) -> tuple[Array, Array]:
    return form.backend.run_fused(_longest, (form.is_linear, fraction, v.s, v.z, step.s, step.z))


@fused
def _predictor(xp: Vocabulary, s: Array, z: Array, *accuracy: Array) -> tuple[Array, ...]:
    return -s * z, *(ROUGH_PREDICTOR * a for a in accuracy)


@fused
def _centring(xp: Vocabulary, is_linear: bool, *vectors: Array) -> tuple[Array, Array]:
    """The corrector's target, and sigma mu, from the predictor's ds and dz."""
    s, z, ds, dz, w, y, r_dual, r_rows = vectors
    primal, dual = _longest(xp, is_linear, 1.0, s, z, ds, dz)
    sz, shorter = xp.dot(s, z), xp.minimum(primal, dual)
    sigma = xp.minimum(xp.dot(s + primal * ds, z + dual * dz) / sz, 1.0) ** 3
    # If mu runs ahead of what the residuals are worth, the iterates jam against the bounds.
    worth = xp.abs(xp.dot(y, r_rows)) + xp.abs(xp.dot(w, r_dual))
    sigma = xp.maximum(sigma, xp.minimum(LAG * (1 - shorter) * worth / sz, MAX_SIGMA))
    aim, trust = sigma * sz / xp.size(s), xp.minimum(shorter / SHORT_PREDICTOR, 1.0)
    return aim - s * z - trust * ds * dz, aim


@fused
def _recentred(xp: Vocabulary, target: Array, aim: Array, *vectors: Array) -> Array:
    """Aim further, and pull the products that would stray back towards sigma mu."""
    s, z, ds, dz, *lengths = vectors
    primal, dual = (xp.minimum(length + AIM_FURTHER, 1.0) for length in lengths)
    reached = (s + primal * ds) * (z + dual * dz)
    pull = xp.clip(reached, aim / CENTRAL, CENTRAL * aim) - reached
    return target + xp.maximum(pull, -CENTRAL * aim)


def _products(v: PrimalDual, step: PrimalDual, primal: Array, dual: Array) -> Array:
    return (v.s + primal * step.s) * (v.z + dual * step.z)


def mehrotra(form: Form, newton: Newton, first: PrimalDual) -> StepRule:
    """Predict, centre by the cube of the predicted gain, and correct; more than once where a
    factorization is worth several solves (Adlers, 6.2.4)."""
    backend = form.backend

    def rule(v: PrimalDual, r: Residuals, accuracy: Accuracy) -> Step:
        target, *rough = _predictor(backend, v.s, v.z, *accuracy)
        if form.pairs == 0:
            whole = backend.full((), 1.0)
            return newton.direction(r, target, accuracy), whole, whole
        affine = newton.direction(r, target, Accuracy(*rough))
        point = v.w, form.multipliers(v), r.dual, r.rows
        target, aim = _centring(backend, form.is_linear, v.s, v.z, affine.s, affine.z, *point)
        step = newton.direction(r, target, accuracy)
        primal, dual = _lengths(form, v, step, TO_BOUNDARY)
        for _ in range(min(int(math.log2(1 + newton.system.engine.effort / 2)), MAX_CORRECTORS)):
            target = _recentred(backend, target, aim, v.s, v.z, step.s, step.z, primal, dual)
            trial = newton.direction(r, target, accuracy)
            lengths = _lengths(form, v, trial, TO_BOUNDARY)
            reached = backend.read(primal, dual, *lengths)
            if not math.prod(reached[2:]) > WORTHWHILE * math.prod(reached[:2]):
                break
            step, (primal, dual) = trial, lengths
            if math.prod(reached[2:]) >= NEARLY_FULL:
                break
        return step, primal, dual

    return rule


def long_step(form: Form, newton: Newton, first: PrimalDual) -> StepRule:
    """Dehghani and Orban's Algorithm 3.1: the longest step that stays in the neighbourhood (3.5)
    and lowers mu enough. The constants gamma are set so that the start lies well inside."""
    backend, xp = form.backend, form.backend.xp
    if form.pairs == 0:
        return mehrotra(form, newton, first)
    sigma_min, sigma_max = SIGMA_RANGE
    spread = first.s * first.z / xp.mean(first.s * first.z)
    gamma_low = xp.minimum(xp.min(spread) / 2, 1 / NEIGHBOURHOOD)
    gamma_high = xp.maximum(2 * xp.max(spread), NEIGHBOURHOOD)
    # The residuals are linear, so they shrink by 1 - alpha; `left` is what remains of them.
    left, gamma_residual = backend.full((), 1.0), xp.mean(first.s * first.z) / NEIGHBOURHOOD
    alphas = BACKTRACK ** backend.as_real(backend.arange(TRIALS))
    last = backend.full((), 0.5)

    def rule(v: PrimalDual, r: Residuals, accuracy: Accuracy) -> Step:
        nonlocal left, last
        mu = xp.mean(v.s * v.z)
        sigma = xp.minimum(xp.maximum((1 - last) ** 2, sigma_min), sigma_max)
        step = newton.direction(r, sigma * mu - v.s * v.z, accuracy)
        longest, alpha = xp.minimum(*_lengths(form, v, step, 0.9999)), backend.zeros(())
        for i in range(alphas.shape[0] - 1, -1, -1):
            trial = longest * alphas[i]
            products = _products(v, step, trial, trial)
            mean = xp.mean(products)
            centred = (xp.min(products) >= gamma_low * mean) & (
                xp.max(products) <= gamma_high * mean
            )
            feasible = mean >= gamma_residual * left * (1 - trial)
            alpha = xp.where(
                centred & feasible & (mean <= (1 - trial * LEAST_FALL) * mu), trial, alpha
            )
        left, last = left * (1 - alpha), alpha
        return step, alpha, alpha

    return rule


def safeguarded(form: Form, newton: Newton, rule: StepRule) -> StepRule:
    """For a general convex objective: backtrack until a barrier merit function falls."""
    backend, xp, program = form.backend, form.backend.xp, form.program

    def search(
        v: PrimalDual,
        r: Residuals,
        step: PrimalDual,
        alpha: Array,
        mu: Array,
        tries: int,
        is_allowed: Array | bool = True,
    ) -> float:
        y, dy = form.multipliers(v), form.multipliers(step)
        penalty = (2 * backend.largest(xp.abs(y + dy)) + math.sqrt(backend.eps)) * xp.sum(
            xp.abs(r.rows)
        )

        def merit(t: Array) -> Array:
            value = (
                program.smooth_part(v.w + t * step.w)[0]
                + backend.dot(program.e, (y + t * dy) ** 2) / 2
            )
            return value - mu * xp.sum(xp.log(1 + t * step.s / v.s)) + (1 - t) * penalty

        gradient = form.objective(v.w)[1]
        slope = backend.dot(gradient, step.w) + backend.dot(program.e * y, dy)
        slope = xp.minimum(slope - mu * xp.sum(step.s / v.s) - penalty, 0.0)
        allowed = (
            r.objective
            + penalty
            + MERIT_NOISE * backend.eps * (xp.abs(r.objective) + xp.abs(backend.dot(gradient, v.w)))
        )

        def passes(t: Array) -> Array:
            return (merit(t) <= allowed + ARMIJO * t * slope) & is_allowed

        for first in range(0, tries, backend.patience):
            shares = SHARES[first : min(first + backend.patience, tries)]
            verdicts = backend.read(*(passes(alpha * share) for share in shares))
            if any(verdicts):
                return shares[verdicts.index(1)]
        return 0.0

    def guarded(v: PrimalDual, r: Residuals, accuracy: Accuracy) -> Step:
        step, alpha, _ = rule(v, r, accuracy)
        sz, count = v.s * v.z, max(form.pairs, 1)
        aim = xp.maximum(xp.sum(sz + v.s * step.z + v.z * step.s) / count, 0.0)
        # mu must not run ahead of the dual residual, or x jams against its bounds.
        lag = xp.minimum(backend.dot(xp.abs(r.dual), xp.abs(step.w)), xp.sum(sz)) / count
        keeps_up = xp.sum(_products(v, step, alpha, alpha)) >= KEEPS_UP * lag * count
        shrink = search(v, r, step, alpha, aim, 2, keeps_up)
        if not shrink:
            aim = xp.maximum(RECENTRE * xp.sum(sz) / count, lag / 2)
            step = newton.direction(r, aim - sz, accuracy)
            alpha, _ = _lengths(form, v, step, TO_BOUNDARY)
            shrink = search(v, r, step, alpha, aim, len(SHARES))
        return step, shrink * alpha, shrink * alpha

    return guarded


STEP_RULES = {"mehrotra": mehrotra, "long-step": long_step}
