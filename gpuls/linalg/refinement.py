"""Regularization, iterative refinement and recovery, around any engine."""

from __future__ import annotations

import math
from dataclasses import replace

from gpuls.backends.generic import Backend
from gpuls.linalg.kkt import Accuracy, Engine, Kkt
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
        self.engine.factor(replace(K, h=K.h + self.rho, e=K.e + self.delta * self.needs_delta))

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
        backend, xp = self.backend, self.backend.xp

        def weighed(top: Array, bottom: Array) -> Array:
            return xp.concat([top / accuracy.dual, bottom / accuracy.primal])

        b = weighed(f, g)
        for retry in range(MAX_RETRIES + 1):
            x, y = self.engine.solve(f, g, accuracy)
            pull_x, pull_y = self.rho * x, self.delta * self.needs_delta * y
            biases = backend.norm(pull_x) / accuracy.dual, backend.norm(pull_y) / accuracy.primal
            if not self.engine.is_direct:
                self._adapt(0.0, *backend.read(*biases))
                return x, y
            r = b - weighed(*self.K.apply(x, y))
            size, error, rounding, *bias = backend.read(
                backend.norm(b),
                backend.norm(r),
                backend.norm(r - weighed(pull_x, -pull_y)),
                *biases,
            )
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
        self, x: Array, y: Array, r: Array, error: float, accuracy: Accuracy
    ) -> tuple[Array, Array, float]:
        """Generalized conjugate residuals, which unlike plain refinement never do harm."""
        backend, xp, n = self.backend, self.backend.xp, x.shape[0]
        earlier: list[tuple[Array, Array, Array]] = []
        for _ in range(MAX_STEPS):
            bottom = r[n:] if y.shape[0] else y
            dx, dy = self.engine.solve(r[:n] * accuracy.dual, bottom * accuracy.primal, accuracy)
            top, bottom = self.K.apply(dx, dy)
            image = xp.concat([top / accuracy.dual, bottom / accuracy.primal])
            for old_x, old_y, old_image in earlier:
                overlap = backend.dot(image, old_image)
                dx, dy = dx - overlap * old_x, dy - overlap * old_y
                image = image - overlap * old_image
            length = backend.norm(image)
            dx, dy, image = dx / length, dy / length, image / length
            step = backend.dot(r, image)
            r = r - step * image
            [left] = backend.read(backend.norm(r))
            if not left < PROGRESS * error:
                break
            x, y, error, gain = x + step * dx, y + step * dy, left, error / max(left, backend.tiny)
            if error <= 1 or gain < WORTHWHILE:
                break
            earlier.append((dx, dy, image))
        return x, y, error
