"""Regularization, iterative refinement and recovery, around any engine."""

from __future__ import annotations

import math
from collections.abc import Sequence

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.linalg.kkt import Accuracy, Engine, Kkt, image_of
from gpuls.progress import Monitor
from gpuls.typing import Array

FIRST = 1e-8  # rho and delta at the start, for a scaled problem
FIRST_ITERATIVE = 1e-3  # CG needs far more
LOWEST, HIGHEST = 1e-15, 1e-3
UNSTABLE = 10  # times the residual allowed
# A regularization moves by STEP where one part of the residual is STEP times the other, or by LEAP
# where rounding is under HARMLESS of what is allowed. A bias under SLIGHT of that is left alone.
STEP, LEAP, HARMLESS, SLIGHT = 10, 100, 0.01, 0.1
# After a breakdown it leaps from at least the first, and its floor rises to at most the second.
RECOVERY, HIGHEST_FLOOR = 1e-12, 1e-10
PROGRESS, WORTHWHILE = 0.9, 1.5  # a refinement's residual that is kept, and its gain to go on
MAX_STEPS = 6
MAX_RETRIES = 4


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
        self.engine, self.backend, self.monitor = engine, backend, monitor
        self.needs_delta = 1 - soft
        self.rho = self.delta = max(
            first or (FIRST if engine.is_direct else FIRST_ITERATIVE), LEAP * backend.eps
        )
        self.floor = LOWEST * backend.eps / 2.0**-52
        self._next = self.rho, self.delta

    def factor(self, K: Kkt) -> None:
        self.K, (self.rho, self.delta) = K, self._next
        self.monitor.tally.factorizations += self.engine.is_direct
        h, e = _shifted(self.backend, K.h, K.e, self.rho, self.delta, self.needs_delta)
        self.engine.factor(Kkt(K.Q, h, K.C, e))

    def _adapt(self, rounding: float, rho_bias: float, delta_bias: float) -> None:
        def moved(value: float, bias: float) -> float:
            if rounding > max(1, STEP * bias):
                return min(STEP * value, HIGHEST)
            if bias > max(SLIGHT, STEP * rounding):
                return max(
                    value / min(STEP * bias, STEP if rounding > HARMLESS else LEAP), self.floor
                )
            return value

        self._next = moved(self.rho, rho_bias), moved(self.delta, delta_bias)

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        backend = self.backend
        for retry in range(MAX_RETRIES + 1):
            x, y = self.engine.solve(f, g, accuracy)
            pulls = self.rho, self.delta, self.needs_delta
            if not self.engine.is_direct:
                self._adapt(0.0, *backend.read(*_biases(backend, x, y, *pulls, *accuracy)))
                return x, y
            *r, size, error, rounding, rho_bias, delta_bias = _residual(
                backend, f, g, *pulls, *accuracy, *self.K.products(x, y)
            )
            size, error, rounding, *bias = backend.read(size, error, rounding, rho_bias, delta_bias)
            if rounding <= max(0.5 * size, 1) or retry == MAX_RETRIES:
                break
            # The factorization has broken down.
            self.floor = min(
                STEP * max(self.floor, min(self.rho, self.delta)),
                HIGHEST_FLOOR * backend.eps / 2.0**-52,
            )
            self._next = (
                min(LEAP * max(self.rho, RECOVERY), HIGHEST),
                min(LEAP * max(self.delta, RECOVERY), HIGHEST),
            )
            self.factor(self.K)
        if math.isfinite(error) and error > 1:
            x, y, left = self._refine(x, y, r, error, accuracy)
            # Rounding that refinement removes does no harm.
            rounding *= min(left / error * STEP, 1)
        if rounding > UNSTABLE and self.engine.stabilize(self.K):
            self.floor = LOWEST * backend.eps / 2.0**-52
            self._next = min(self.rho, FIRST), min(self.delta, FIRST)
            self.factor(self.K)
            return self.solve(f, g, accuracy)
        self._adapt(rounding, *bias)
        return x, y

    def _refine(
        self, x: Array, y: Array, r: list[Array], error: float, accuracy: Accuracy
    ) -> tuple[Array, Array, float]:
        """Generalized conjugate residuals, which unlike plain refinement never do harm."""
        backend = self.backend
        earlier: list[tuple[Array, ...]] = []
        for _ in range(MAX_STEPS):
            dx, dy = self.engine.solve(r[0], r[1], accuracy)
            new = dx, dy, *backend.run_fused(image_of, self.K.products(dx, dy))
            for old in earlier:
                new = _orthogonal(backend, *accuracy, *new, *old)
            x_new, y_new, *r, left = _along(backend, *accuracy, x, y, *r, *new)
            [left] = backend.read(left)
            if not left < PROGRESS * error:
                break
            x, y, error, gain = x_new, y_new, left, error / max(left, backend.tiny)
            if error <= 1 or gain < WORTHWHILE:
                break
            earlier.append(new)
        return x, y, error


def _weighed(xp: Vocabulary, a: Sequence[Array], b: Sequence[Array], *accuracy: Array) -> Array:
    """The inner product of two residuals, each block in units of what it is allowed."""
    top, bottom = (xp.dot(p / w, q / w) for p, q, w in zip(a, b, accuracy, strict=True))
    return top + bottom


@fused
def _shifted(xp: Vocabulary, h: Array, e: Array, *pulls: Array) -> tuple[Array, Array]:
    rho, delta, needs_delta = pulls
    return h + rho, e + delta * needs_delta


@fused
def _biases(xp: Vocabulary, x: Array, y: Array, *values: Array) -> tuple[Array, Array]:
    rho, delta, needs_delta, dual, primal = values
    return rho * xp.norm(x) / dual, delta * xp.norm(needs_delta * y) / primal


@fused
def _residual(xp: Vocabulary, f: Array, g: Array, *values: Array) -> tuple[Array, ...]:
    """Its two blocks; and the sizes of the right-hand side, of it, and of its parts."""
    rho, delta, needs_delta, dual, primal, x, y, *products = values
    top, bottom = image_of(xp, x, y, *products)
    r = f - top, g - bottom
    rounding = r[0] - rho * x, r[1] + delta * needs_delta * y
    sizes = [xp.sqrt(_weighed(xp, a, a, dual, primal)) for a in ((f, g), r, rounding)]
    return *r, *sizes, *_biases(xp, x, y, rho, delta, needs_delta, dual, primal)


@fused
def _orthogonal(xp: Vocabulary, dual: Array, primal: Array, *vectors: Array) -> tuple[Array, ...]:
    """A direction (dx, dy) and its image, less their part along an earlier one."""
    new, old = vectors[:4], vectors[4:]
    overlap, length = (_weighed(xp, a[2:], old[2:], dual, primal) for a in (new, old))
    return tuple(a - overlap / length * b for a, b in zip(new, old, strict=True))


@fused
def _along(xp: Vocabulary, dual: Array, primal: Array, *vectors: Array) -> tuple[Array, ...]:
    """x, y, the residual and its size, after the best step along a direction."""
    x, y, r_top, r_bottom, dx, dy, *image = vectors
    overlap, length = (_weighed(xp, a, image, dual, primal) for a in ((r_top, r_bottom), image))
    step = overlap / length
    r = r_top - step * image[0], r_bottom - step * image[1]
    return x + step * dx, y + step * dy, *r, xp.sqrt(_weighed(xp, r, r, dual, primal))
