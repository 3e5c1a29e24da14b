"""The starting point and the step rules of the interior-point method."""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.linalg.kkt import Accuracy, cut
from gpuls.methods.ipm.form import Form, Point, Residuals
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.program import interior
from gpuls.typing import Array

Step = tuple[Point, Array, Array]  # a direction, and the primal and dual lengths
StepRule = Callable[[Point, Residuals, Accuracy], Step]

TO_BOUNDARY = 0.995
LAG = 0.1
FAR = 1e3  # a slack this many times the size of the start is no guide to mu


def starting_point(form: Form, newton: Newton, guess: Array | None) -> Point:
    """Mehrotra's: least-squares solutions for x and for y, shifted well inside the orthant."""
    backend, xp, program = form.backend, form.backend.xp, form.program
    w = backend.clip(xp.zeros_like(form.lb), form.lb, form.ub)
    if program.phi is not None:
        return _start_inside(
            form,
            interior(program, w, xp.ones_like(w))
            if guess is None
            else interior(program, guess, 1e-3 * xp.ones_like(w)),
        )
    ones, zeros = backend.full(form.pairs, 1.0), backend.zeros(form.pairs)
    newton.factor(Point(w, backend.zeros(form.equalities), ones, ones))
    r = form.residuals(Point(w, backend.zeros(form.equalities), zeros, zeros))
    loose = 1e-6 if newton.system.engine.is_direct else 1e-2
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
        s, z = s + 1.5 * backend.largest(-s), z + 1.5 * backend.largest(-z)
        near = xp.minimum(s, FAR * (1 + backend.largest(xp.abs(w))))
        overlap = backend.dot(near, z) / 2
        shift_s = xp.maximum(backend.ratio(overlap, xp.sum(z)), 0.1)
        shift_z = xp.maximum(backend.ratio(overlap, xp.sum(near)), 0.1)
        s, z = s + shift_s, (z + shift_z) * (near + shift_s) / (s + shift_s)
    return Point(w, dual.y, s, z)


def _start_inside(form: Form, w: Array) -> Point:
    """A start with no bound residual; steps then keep x strictly inside its bounds."""
    backend, xp, program = form.backend, form.backend.xp, form.program
    s_rows = cut(program.b - program.C.forward(w), form.equalities)[1]
    s = xp.concat([form.P.forward(w) - form.bound, xp.maximum(xp.abs(s_rows), 1.0)])
    return Point(w, backend.zeros(form.equalities), s, 1 / xp.maximum(s, 1e-2))


def _lengths(form: Form, v: Point, step: Point, fraction: float | Array) -> tuple[Array, Array]:
    """The longest steps, at most 1, that go no more than `fraction` of the way to the boundary."""
    xp, largest = form.backend.xp, form.backend.largest
    primal = fraction / xp.maximum(largest(-step.s / v.s), fraction)
    dual = fraction / xp.maximum(largest(-step.z / v.z), fraction)
    return (primal, dual) if form.is_linear else (xp.minimum(primal, dual),) * 2


def _products(v: Point, step: Point, primal: Array, dual: Array) -> Array:
    return (v.s + primal * step.s) * (v.z + dual * step.z)


def mehrotra(form: Form, newton: Newton, first: Point) -> StepRule:
    """Predict, centre by the cube of the predicted gain, and correct; more than once where a
    factorization is worth several solves (Adlers, 6.2.4)."""
    backend, xp = form.backend, form.backend.xp

    def rule(v: Point, r: Residuals, accuracy: Accuracy) -> Step:
        sz, engine = v.s * v.z, newton.system.engine
        if form.pairs == 0:
            return newton.direction(r, sz, accuracy), backend.full((), 1.0), backend.full((), 1.0)
        # The predictor only sets sigma and the second-order term, so it may be rough.
        affine = newton.direction(r, -sz, Accuracy(30 * accuracy.dual, 30 * accuracy.primal))
        lengths = _lengths(form, v, affine, 1.0)
        mu = xp.mean(sz)
        sigma = xp.minimum(xp.mean(_products(v, affine, *lengths)) / mu, 1.0) ** 3
        # If mu runs ahead of what the residuals are worth, the iterates jam against the bounds.
        worth = xp.abs(backend.dot(form.multipliers(v), r.rows)) + xp.abs(backend.dot(v.w, r.dual))
        sigma = xp.maximum(
            sigma, xp.minimum(LAG * (1 - xp.minimum(*lengths)) * worth / xp.sum(sz), 10.0)
        )
        # After a short predictor its second-order term is mostly noise.
        trust = xp.minimum(10 * xp.minimum(*lengths), 1.0)
        target = sigma * mu - sz - trust * affine.s * affine.z
        step = newton.direction(r, target, accuracy)
        primal, dual = _lengths(form, v, step, TO_BOUNDARY)
        for _ in range(min(int(math.log2(1 + engine.effort / 2)), 4)):
            # Aim further, and pull the products that would stray back towards sigma mu.
            reached = _products(v, step, xp.minimum(primal + 0.3, 1.0), xp.minimum(dual + 0.3, 1.0))
            pull = backend.clip(reached, 0.1 * sigma * mu, 10 * sigma * mu) - reached
            target_new = target + xp.maximum(pull, -10 * sigma * mu)
            step_new = newton.direction(r, target_new, accuracy)
            primal_new, dual_new = _lengths(form, v, step_new, TO_BOUNDARY)
            better = primal_new * dual_new > 1.01 * primal * dual
            step = Point(*(xp.where(better, a, b) for a, b in zip(step_new, step, strict=True)))
            target = xp.where(better, target_new, target)
            primal, dual = xp.where(better, primal_new, primal), xp.where(better, dual_new, dual)
            if backend.patience == 1 and not backend.read(better & (primal * dual < 0.9))[0]:
                break
        return step, primal, dual

    return rule


def long_step(form: Form, newton: Newton, first: Point) -> StepRule:
    """Dehghani and Orban's Algorithm 3.1: the longest step that stays in the neighbourhood (3.5)
    and lowers mu enough. The constants gamma are set so that the start lies well inside."""
    backend, xp = form.backend, form.backend.xp
    if form.pairs == 0:
        return mehrotra(form, newton, first)
    beta, sigma_min, sigma_max = 0.9, 0.05, 0.5
    spread = first.s * first.z / xp.mean(first.s * first.z)
    gamma_low = xp.minimum(xp.min(spread) / 2, 1e-3)
    gamma_high = xp.maximum(2 * xp.max(spread), 1e3)
    # The residuals are linear, so they shrink by 1 - alpha; `left` is what remains of them.
    left, gamma_residual = backend.full((), 1.0), 1e-3 * xp.mean(first.s * first.z)
    alphas = 0.85 ** backend.as_real(backend.arange(40))
    last = backend.full((), 0.5)

    def rule(v: Point, r: Residuals, accuracy: Accuracy) -> Step:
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
                centred & feasible & (mean <= (1 - trial * (1 - beta)) * mu), trial, alpha
            )
        left, last = left * (1 - alpha), alpha
        return step, alpha, alpha

    return rule


def safeguarded(form: Form, newton: Newton, rule: StepRule) -> StepRule:
    """For a general convex objective: backtrack until a barrier merit function falls."""
    backend, xp, program = form.backend, form.backend.xp, form.program

    def search(
        v: Point,
        r: Residuals,
        step: Point,
        alpha: Array,
        mu: Array,
        tries: int,
        is_allowed: Array | bool = True,
    ) -> float:
        y, dy = form.multipliers(v), form.multipliers(step)
        penalty = (2 * backend.largest(xp.abs(y + dy)) + 1e-8) * xp.sum(xp.abs(r.rows))

        def merit(t: Array) -> Array:
            value = (
                program.smooth_part(v.w + t * step.w)[0]
                + backend.dot(program.e, (y + t * dy) ** 2) / 2
            )
            return value - mu * xp.sum(xp.log(1 + t * step.s / v.s)) + (1 - t) * penalty

        slope = backend.dot(form.objective(v.w)[1], step.w) + backend.dot(program.e * y, dy)
        slope = xp.minimum(slope - mu * xp.sum(step.s / v.s) - penalty, 0.0)
        allowed = r.objective + penalty + 100 * backend.eps * (1 + xp.abs(r.objective))

        def passes(t: Array) -> Array:
            return (merit(t) <= allowed + 0.01 * t * slope) & is_allowed

        for first in range(0, tries, backend.patience):
            shares = [0.5**i for i in range(first, min(first + backend.patience, tries))]
            verdicts = backend.read(*(passes(alpha * share) for share in shares))
            if any(verdicts):
                return shares[verdicts.index(1)]
        return 0.0

    def guarded(v: Point, r: Residuals, accuracy: Accuracy) -> Step:
        step, alpha, _ = rule(v, r, accuracy)
        sz, count = v.s * v.z, max(form.pairs, 1)
        aim = xp.maximum(xp.sum(sz + v.s * step.z + v.z * step.s) / count, 0.0)
        # mu must not run ahead of the dual residual, or x jams against its bounds.
        lag = xp.minimum(backend.dot(xp.abs(r.dual), xp.abs(step.w)), xp.sum(sz)) / count
        keeps_up = xp.sum(_products(v, step, alpha, alpha)) >= 0.01 * lag * count
        shrink = search(v, r, step, alpha, aim, 2, keeps_up)
        if not shrink:
            aim = xp.maximum(0.1 * xp.sum(sz) / count, 0.5 * lag)
            step = newton.direction(r, aim - sz, accuracy)
            alpha, _ = _lengths(form, v, step, 0.99)
            shrink = search(v, r, step, alpha, aim, 40)
        return step, shrink * alpha, shrink * alpha

    return guarded


STEP_RULES = {"mehrotra": mehrotra, "long-step": long_step}
