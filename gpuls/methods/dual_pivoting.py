"""A batch of small dense programs, by the pivoting kernel on their duals.

Write every constraint, l1 term and check loss as rows B x - b, with multipliers y in a box. For a
definite Hessian H, y minimizes a quadratic with the matrix B H^-1 B' (Goldfarb and Idnani, 1983).
Otherwise H gets a proximal term, and the solve is repeated from its own answer (Arnstrom, Bemporad
and Axehill, 2022). Each round starts from the true gradient, so it also refines the one before.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.backends.state import Gram, Penalty, times
from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.methods.ledger import Ledger
from gpuls.methods.pivoting import pivot_batch
from gpuls.typing import Array

SHIFT = 1e-13  # of the diagonal, so that a singular matrix has an inverse to be judged by
DEFINITE = 1e7  # the most that the inverse may amplify, for unit columns
RIDGE = 1e-5  # the proximal term beside a singular Hessian
# Without any Hessian, how far a round may move x, in units of the data's limits or residuals.
FIRST_REACH, REACH_GROWTH, LAST_REACH = 300.0, 5.0, 1e4
ROUNDS, SETTLED = 12, 1e-10  # and the relative step that ends them
NOISE = 8  # in eps: a violation that is rounding
DUST = 200  # in eps: a variable this small beside the terms that made it is zero
LOOKS = 2  # the second candidate is the first, refined


def solve_on_dual(program: Program, ids: Array, tol: float, ledger: Ledger) -> Verdict | None:
    """The verdict on a batch. A lone problem with no definite Hessian is left to other methods."""
    backend, xp, monitor = program.backend, program.backend.xp, ledger.monitor
    method = DualPivoting(program, ids, ledger)
    if ids.shape[0] == 1 and not method.dual.is_definite:
        return None
    monitor.uses("dual-pivoting")
    nearest = xp.broadcast_to(program.nearest, method.c.shape)
    if monitor.display.options.callback is not None:
        monitor.report("start", nearest, math.inf, math.inf)
    for point in itertools.islice(method.candidates(), LOOKS):
        if monitor.stop:
            point = Candidate(*(xp.where(xp.isfinite(v), v, 0.0) for v in point[:2]))
        verdict = program.judge(point)
        if program.loss is not None:
            is_sound = method.dual.is_sound
            verdict = verdict._replace(
                point=verdict.point._replace(dual=-verdict.point.y[:, : program.fitted]),
                error=xp.where(is_sound, verdict.error, math.inf),
                dual_residual=xp.where(is_sound, verdict.dual_residual, math.inf),
            )
        objective, error = backend.read(xp.max(verdict.objective), xp.max(verdict.error))
        if monitor.report("dual-pivoting", verdict.point.x, objective, error) or error <= tol:
            break
    return verdict


class Dual(NamedTuple):
    """What depends on the matrices alone. Each has a first axis of 1, or one for each problem."""

    H: Array | None
    inverse: Array
    """Of H with its proximal term."""
    B: Array
    G: Array
    is_definite: bool
    is_sound: Array
    """Whether a check loss's columns are independent enough for a program's proof."""


def _inverse(backend: Backend, H: Array) -> tuple[Array, Array]:
    """And how much it amplifies."""
    xp, diagonal = backend.xp, backend.xp.linalg.diagonal(H)
    shifted = backend.add_diagonal(H, xp.where(diagonal > 0, SHIFT * diagonal, 1.0))
    inverse = backend.kernels.invert(shifted)
    growth = xp.where(diagonal > 0, xp.abs(xp.linalg.diagonal(inverse)) * diagonal, math.inf)
    return inverse, backend.largest(growth)


class DualPivoting:
    def __init__(self, program: Program, ids: Array, ledger: Ledger) -> None:
        backend, xp, P, n = program.backend, program.backend.xp, program, program.C.shape[1]
        self.program, self.backend, self.ledger, self.ids = P, backend, ledger, ids
        k = ids.shape[0]
        self.first = 0 if P.loss else P.fitted  # rows above this are in the Hessian
        self.lower, self.upper = (
            backend.nonzero(xp.any(xp.isfinite(xp.reshape(v, (-1, n))), axis=0))
            for v in (P.lb, P.ub)
        )
        self.l1 = backend.zeros((1, 0)) if P.l1 is None else xp.reshape(P.l1, (-1, n))
        self.kinked = backend.nonzero(xp.any(self.l1 > 0, axis=0))
        self.variables = xp.concat([self.lower, self.upper, self.kinked])
        self.rows = P.C.shape[0] - self.first
        key = "dual", backend.download(self.variables).tobytes(), self.lower.shape
        self.dual = (
            P.C.remember((*key, backend.download(P.q).tobytes()), self._dual)
            if P.q.ndim == 1
            else self._dual()
        )
        limits = [
            P.b[..., self.first :] if self.rows else P.b[..., :0],
            -xp.take(P.lb, self.lower, axis=-1),
            xp.take(P.ub, self.upper, axis=-1),
            backend.zeros(self.kinked.shape),
        ]
        self.b = xp.concat([xp.broadcast_to(v, (k, v.shape[-1])) for v in limits], axis=-1)
        hard = P.b[..., P.fitted :] if P.fitted < P.C.shape[0] else P.b[..., :0]
        [self.has_zero_limits] = backend.read(xp.any(hard == 0))
        self.c = P.c + backend.zeros((k, n))
        if self.first:
            self.c = self.c - times(self._matrix[:, : self.first, :].mT, P.b[:, : self.first])
        self._box()

    @property
    def _matrix(self) -> Array:
        C = self.program.C
        return C.dense() if C.stacked else C.dense()[None, ...]

    def _dual(self) -> Dual:
        backend, xp, P, C = self.backend, self.backend.xp, self.program, self._matrix
        count, n = self.variables.shape[0], C.shape[-1]
        is_lower = backend.arange(count) < self.lower.shape[0]
        picks = (
            xp.take(backend.eye(n), self.variables, axis=0)
            * (1 - 2 * backend.as_real(is_lower))[:, None]
        )
        hard = C[:, self.first :, :] if self.rows else C[:, :0, :]
        B = xp.concat([hard, xp.broadcast_to(picks, (C.shape[0], count, n))], axis=1)
        squares = [backend.gram(C[:, : P.fitted, :])] if P.fitted else []
        squares += [] if P.Q is None else [xp.reshape(P.Q.dense(), (-1, n, n))]
        H, is_sound, is_definite = None, backend.full(1, True, xp.bool), False
        if not squares and backend.read(xp.any(P.q > 0))[0]:
            squares = [backend.zeros((1, n, n))]
        if squares and P.q.ndim == 2:
            squares[0] = xp.broadcast_to(squares[0], (P.q.shape[0], n, n))
        if squares:
            inverse, growth = _inverse(backend, whole := backend.add_diagonal(squares[0], P.q))
            if P.loss:
                is_sound = growth < DEFINITE
            else:
                H, is_definite = whole, bool(backend.read(xp.all(growth < DEFINITE))[0])
        if not (is_definite or P.loss):
            weights = xp.sum(backend.ratio(B * B, backend.dot(B, B)[..., None]), axis=1)
            weights = xp.where(weights > 0, weights, 1.0)
            if H is not None:
                weights = (
                    weights * RIDGE * backend.largest(xp.linalg.diagonal(H) / weights)[:, None]
                )
            proximal = backend.eye(n) * weights[:, None, :]
            inverse = _inverse(backend, proximal if H is None else H + proximal)[0]
        self.ledger.monitor.tally.factorizations += 1
        return Dual(H, inverse, B, (B @ inverse) @ backend.contiguous(B.mT), is_definite, is_sound)

    def _box(self) -> None:
        """y - centre lies between low and high. Each has a first axis of 1 or k."""
        backend, xp, P = self.backend, self.backend.xp, self.program
        fitted = P.fitted - self.first
        one_sided = P.inequalities + self.lower.shape[0] + self.upper.shape[0]
        equalities = self.rows - fitted - P.inequalities
        half = centre = backend.zeros((1, 0))
        if P.loss:
            half = xp.reshape(P.loss.high - P.loss.low, (-1, fitted)) / 2
            centre = -xp.reshape(P.loss.high + P.loss.low, (-1, fitted)) / 2
        l1 = xp.take(self.l1, self.kinked, axis=1)

        def joined(*parts: Array) -> Array:
            count = max(part.shape[0] for part in parts)
            return xp.concat([xp.broadcast_to(v, (count, v.shape[1])) for v in parts], axis=1)

        free = backend.full((1, equalities), math.inf)
        signed = backend.full((1, one_sided), math.inf)
        self.low = joined(-half, -free, xp.zeros_like(signed), -l1)
        self.high = joined(half, free, signed, l1)
        self.centre = joined(centre, backend.zeros((1, self.low.shape[1] - fitted)))

    def candidates(self) -> Iterator[Candidate]:
        """One after the rounds that should do, and one after a further round.

        A batch of fits is refined first, as its judge costs more than a round.
        """
        backend, xp, (H, inverse, B, G, is_definite, _) = self.backend, self.backend.xp, self.dual
        k, monitor = self.ids.shape[0], self.ledger.monitor
        x, u, reach = self._start()
        gram = Gram(backend.copy(xp.linalg.diagonal(G)), G)
        box = Penalty.of_box(backend, k, self.low, self.high)
        limit = 5 * sum(B.shape[1:]) + 20
        first = int(k > 1 and self.first > 0)
        for count in range(ROUNDS):
            w = 1.0 if H is not None else reach * min(FIRST_REACH * REACH_GROWTH**count, LAST_REACH)
            y = u + self.centre
            gradient = self.c + times(B.mT, y) + (0.0 if H is None else times(H, x))
            free = -times(inverse, gradient)
            slope = xp.maximum((times(B, x + w * free) - self.b) / w, -(backend.tiny**-0.5))
            own = xp.abs(backend.dot(free, gradient))
            noise = NOISE * backend.eps * xp.sqrt(own + backend.dot(u * u, gram.diagonal))
            new = (
                pivot_batch(box, gram, u, slope, noise, self.ids, self.ledger, limit)
                if B.shape[1]
                else u
            )
            step = w * (free - times(inverse, times(B.mT, new - u)))
            terms = (
                xp.abs(x) + w * times(xp.abs(inverse), xp.abs(self.c) + xp.abs(gradient))
                if self.has_zero_limits
                else None
            )
            x, u = x + step, new
            is_due = (is_definite and count >= first) or count + 2 >= ROUNDS or monitor.stop
            if is_due or backend.read(xp.all(backend.norm(step) <= SETTLED * backend.norm(x)))[0]:
                if k == 1 and B.shape[0] == 1:
                    self.program.C.remember("last duals", dict)[u.shape] = u
                yield self._candidate(x, u, terms)

    def _start(self) -> tuple[Array, Array, Array]:
        """x, y less its centre, and the size of x over that of the gradient."""
        backend = self.backend
        xp = self.backend.xp
        P = self.program
        H, inverse, B, G, _, _ = self.dual
        x, u = xp.zeros_like(self.c), xp.zeros_like(self.b)
        if H is not None:
            if (last := (P.C.recall("last duals") or {}).get(u.shape)) is not None:
                u = backend.clip(last, self.low, self.high)
            return x, u, backend.zeros(())
        sizes, slope = xp.abs(self.b) / xp.sqrt(xp.linalg.diagonal(G)), self.c
        if P.loss:
            A = B[:, : P.fitted, :]
            x = times(inverse, times(A.mT, P.b[:, : P.fitted]))
            excess = times(B, x) - self.b
            is_fitted = backend.arange(u.shape[1]) < P.fitted
            u = xp.where(is_fitted, xp.where(excess > 0, self.high, self.low), 0.0)
            sizes, slope = xp.where(is_fitted, xp.abs(excess), 0.0), None
        is_known = (sizes > 0) & xp.isfinite(sizes)
        logs, count = (
            xp.sum(v, axis=-1)
            for v in (xp.log(xp.where(is_known, sizes, 1.0)), backend.as_real(is_known))
        )
        pull = (
            xp.mean(self.high[:, : P.fitted], axis=-1)
            if slope is None
            else xp.sqrt(backend.dot(slope, times(inverse, slope)))
        )
        return x, u, (xp.exp(backend.ratio(logs, count)) / xp.where(pull > 0, pull, 1.0))[:, None]

    def _candidate(self, x: Array, u: Array, terms: Array | None) -> Candidate:
        """A variable whose multiplier is off its box's edge is put exactly on its bound or kink."""
        backend = self.backend
        xp = self.backend.xp
        P = self.program
        y = u + self.centre
        if terms is not None:
            # A row such as -x <= 0 has no size of its own to measure a rounded zero against.
            x = xp.where(xp.abs(x) <= DUST * backend.eps * terms, 0.0, x)
        is_held, start = (u > self.low) & (u < self.high), self.rows
        for index, wall in ((self.lower, P.lb), (self.upper, P.ub), (self.kinked, 0.0)):
            if count := index.shape[0]:
                held = backend.put(
                    xp.zeros_like(x, dtype=xp.bool),
                    index,
                    is_held[:, start : start + count],
                    axis=-1,
                )
                x, start = xp.where(held, wall, x), start + count
        y = y[:, : self.rows]
        if self.first:
            r = times(self._matrix[:, : self.first, :], x) - P.b[:, : self.first]
            y = xp.concat([r, y], axis=-1)
        return Candidate(x, y)
