"""Regularization, iterative refinement and recovery, around any engine."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.linalg.kkt import Accuracy, Blocks, Engine, Kkt, Products, image_of
from gpuls.progress import Monitor
from gpuls.typing import Array

FIRST = 1e-8  # rho and delta start at this value, for a scaled problem.
FIRST_ITERATIVE = 1e-3  # CG needs far more.
LOWEST = 1e-15  # In float64, smaller values of rho and delta hold nothing stable.
HIGHEST = 1e-3  # Above this value, the method would crawl.
DOUBLE_EPS = 2.0**-52

# In the next constants, a residual is measured in units of what the solve is allowed.
UNSTABLE = 10  # Rounding over this asks the engine for a more stable factorization.
STEP = 10  # rho or delta moves by this factor where one part of the residual is this much larger.
LEAP = 100  # It moves by this factor instead after a breakdown, or where rounding is harmless.
HARMLESS = 0.01  # Rounding under this is harmless.
SLIGHT = 0.1  # A bias under this is left alone.

RECOVERY = 1e-12  # After a breakdown, rho and delta grow from at least this value.
HIGHEST_FLOOR = 1e-10  # Breakdowns may raise their floor to this value at most.
MAX_RETRIES = 4  # A breakdown is followed by at most this many factorizations.

PROGRESS = 0.9  # A step of refinement is kept if it leaves at most this share of the residual.
WORTHWHILE = 1.5  # Another step follows only if the residual fell by this factor.
MAX_STEPS = 6  # Refinement takes at most this many steps.


class Shifts(NamedTuple):
    rho: float
    delta: float
    needs_delta: Array
    """1 for the rows that delta applies to."""


class Errors(NamedTuple):
    """Sizes in units of what a solve is allowed."""

    right_side: Array
    residual: Array
    rounding: Array
    rho_bias: Array
    delta_bias: Array


class Direction(NamedTuple):
    step: Blocks
    image: Blocks
    """K times the step."""


class Regularized:
    """Solves K v = b through K + diag(rho I, -delta I), which is quasi-definite whatever the rank.

    The right-hand side is that of the original problem, so rho and delta act as proximal terms
    centred on the current point, and they do not move the solution. A solve's residual has two
    parts: the bias from those terms, and the rounding of a factorization that they hold stable.
    Both are measured, and rho and delta move to shrink the larger.
    """

    def __init__(
        self,
        engine: Engine,
        backend: Backend,
        monitor: Monitor,
        soft: Array,
        first: float | None = None,
    ) -> None:
        self.engine = engine
        self.backend = backend
        self.monitor = monitor
        self.needs_delta = 1 - soft
        first = first or (FIRST if engine.is_direct else FIRST_ITERATIVE)
        self.rho = self.delta = max(first, LEAP * backend.eps)
        self._coarseness = backend.eps / DOUBLE_EPS
        self.floor = LOWEST * self._coarseness
        self._next = self.rho, self.delta

    def factor(self, K: Kkt) -> None:
        self.K = K
        self.rho, self.delta = self._next
        self._shifts = Shifts(self.rho, self.delta, self.needs_delta)
        self.monitor.tally.factorizations += self.engine.is_direct
        h, e = _shifted(self.backend, K.h, K.e, self._shifts)
        self.engine.factor(Kkt(K.Q, h, K.C, e))

    def _adapt(self, rounding: float, rho_bias: float, delta_bias: float) -> None:
        def moved(value: float, bias: float) -> float:
            if rounding > max(1, STEP * bias):
                return min(STEP * value, HIGHEST)
            if bias > max(SLIGHT, STEP * rounding):
                largest_cut = STEP if rounding > HARMLESS else LEAP
                return max(value / min(STEP * bias, largest_cut), self.floor)
            return value

        self._next = moved(self.rho, rho_bias), moved(self.delta, delta_bias)

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        backend = self.backend
        for retry in range(MAX_RETRIES + 1):
            x, y = self.engine.solve(f, g, accuracy)
            if not self.engine.is_direct:
                biases = _biases(backend, x, y, self._shifts, accuracy)
                self._adapt(0.0, *backend.read(*biases))
                return x, y
            r, errors = _residual(backend, f, g, self.K.products(x, y), self._shifts, accuracy)
            size, error, rounding, rho_bias, delta_bias = backend.read(*errors)
            is_sound = rounding <= max(0.5 * size, 1)
            if is_sound or retry == MAX_RETRIES:
                break
            self._recover_from_breakdown()

        if math.isfinite(error) and error > 1:
            (x, y), error_left = self._refine(Blocks(x, y), r, error, accuracy)
            # Rounding that refinement removes does no harm.
            rounding *= min(error_left / error * STEP, 1)
        if rounding > UNSTABLE and self.engine.stabilize(self.K):
            self.floor = LOWEST * self._coarseness
            self._next = min(self.rho, FIRST), min(self.delta, FIRST)
            self.factor(self.K)
            return self.solve(f, g, accuracy)
        self._adapt(rounding, rho_bias, delta_bias)
        return x, y

    def _recover_from_breakdown(self) -> None:
        """Factor again with far more regularization, and keep it from falling as low again."""
        failed = max(self.floor, min(self.rho, self.delta))
        self.floor = min(STEP * failed, HIGHEST_FLOOR * self._coarseness)
        rho = min(LEAP * max(self.rho, RECOVERY), HIGHEST)
        delta = min(LEAP * max(self.delta, RECOVERY), HIGHEST)
        self._next = rho, delta
        self.factor(self.K)

    def _refine(
        self, solution: Blocks, r: Blocks, error: float, accuracy: Accuracy
    ) -> tuple[Blocks, float]:
        """Generalized conjugate residuals, which unlike plain refinement never do harm."""
        backend = self.backend
        earlier: list[Direction] = []
        for _ in range(MAX_STEPS):
            step = Blocks(*self.engine.solve(r.top, r.bottom, accuracy))
            direction = Direction(step, image_of(backend, self.K.products(*step)))
            for old in earlier:
                direction = _orthogonal(backend, direction, old, accuracy)
            trial, r, trial_error = _best_along(backend, solution, r, direction, accuracy)
            [trial_error] = backend.read(trial_error)
            if not trial_error < PROGRESS * error:
                break
            gain = error / max(trial_error, backend.tiny)
            solution = trial
            error = trial_error
            if error <= 1 or gain < WORTHWHILE:
                break
            earlier.append(direction)
        return solution, error


def _inner(xp: Vocabulary, a: Blocks, b: Blocks, accuracy: Accuracy) -> Array:
    """The inner product of two residuals, each block in units of what it is allowed."""
    top = xp.dot(a.top / accuracy.dual, b.top / accuracy.dual)
    bottom = xp.dot(a.bottom / accuracy.primal, b.bottom / accuracy.primal)
    return top + bottom


def _size(xp: Vocabulary, a: Blocks, accuracy: Accuracy) -> Array:
    return xp.sqrt(_inner(xp, a, a, accuracy))


def _less(a: Blocks, factor: Array, b: Blocks) -> Blocks:
    """a - factor b."""
    return Blocks(a.top - factor * b.top, a.bottom - factor * b.bottom)


@fused
def _shifted(xp: Vocabulary, h: Array, e: Array, shifts: Shifts) -> tuple[Array, Array]:
    return h + shifts.rho, e + shifts.delta * shifts.needs_delta


@fused
def _biases(
    xp: Vocabulary, x: Array, y: Array, shifts: Shifts, accuracy: Accuracy
) -> tuple[Array, Array]:
    """The parts of the residual that rho and delta cause."""
    rho_bias = shifts.rho * xp.norm(x) / accuracy.dual
    delta_bias = shifts.delta * xp.norm(shifts.needs_delta * y) / accuracy.primal
    return rho_bias, delta_bias


@fused
def _residual(
    xp: Vocabulary, f: Array, g: Array, terms: Products, shifts: Shifts, accuracy: Accuracy
) -> tuple[Blocks, Errors]:
    image = image_of(xp, terms)
    r = Blocks(f - image.top, g - image.bottom)
    # What the shifts do not explain is the rounding of the factorization.
    rounding = Blocks(
        r.top - shifts.rho * terms.x, r.bottom + shifts.delta * shifts.needs_delta * terms.y
    )
    rho_bias, delta_bias = _biases(xp, terms.x, terms.y, shifts, accuracy)
    return r, Errors(
        right_side=_size(xp, Blocks(f, g), accuracy),
        residual=_size(xp, r, accuracy),
        rounding=_size(xp, rounding, accuracy),
        rho_bias=rho_bias,
        delta_bias=delta_bias,
    )


@fused
def _orthogonal(xp: Vocabulary, new: Direction, old: Direction, accuracy: Accuracy) -> Direction:
    """The new direction less a multiple of the old, so that their images are orthogonal."""
    share = _inner(xp, new.image, old.image, accuracy) / _inner(xp, old.image, old.image, accuracy)
    return Direction(_less(new.step, share, old.step), _less(new.image, share, old.image))


@fused
def _best_along(
    xp: Vocabulary, solution: Blocks, r: Blocks, direction: Direction, accuracy: Accuracy
) -> tuple[Blocks, Blocks, Array]:
    """The solution, its residual and that one's size, after the best step along a direction."""
    image = direction.image
    length = _inner(xp, r, image, accuracy) / _inner(xp, image, image, accuracy)
    r = _less(r, length, image)
    return _less(solution, -length, direction.step), r, _size(xp, r, accuracy)
