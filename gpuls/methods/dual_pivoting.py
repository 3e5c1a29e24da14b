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
from gpuls.certificates.batch_of_fits import judge_fits
from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.inverses import DEFINITE, inverses
from gpuls.methods.ledger import Ledger
from gpuls.methods.outliers import geometric_mean
from gpuls.methods.pivoting import pivot_batch
from gpuls.typing import Array

# The proximal term beside a singular Hessian, relative to its diagonal.
RIDGE = 1e-5

# With no Hessian, a round may move x only so far, in units of the data's limits or residuals.
FIRST_REACH = 300.0
REACH_GROWTH = 5.0
LAST_REACH = 1e4

ROUNDS = 12  # The proximal solve is repeated at most this often.
SETTLED = 1e-10  # A relative step this small ends the rounds.
NOISE = 8  # A violation of this many eps is rounding.
DUST = 200  # A variable of this many eps, beside the terms that made it, is zero.
LOOKS = 2  # This many candidates are judged. The second is the first, refined.


def solve_on_dual(program: Program, ids: Array, tol: float, ledger: Ledger) -> Verdict | None:
    """The verdict on a batch. A lone problem with no definite Hessian is left to other methods."""
    backend = program.backend
    xp = backend.xp
    monitor = ledger.monitor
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
        verdict = program.judge(point) if program.loss is None else judge_fits(program, point)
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


def _with_proximal_term(backend: Backend, H: Array | None, B: Array) -> Array:
    """Each variable is weighted by its share in the rows, so that its units do not matter."""
    xp = backend.xp
    weights = xp.sum(backend.ratio(B * B, backend.dot(B, B)[..., None]), axis=1)
    weights = xp.where(weights > 0, weights, 1.0)
    eye = backend.eye(B.shape[-1])
    if H is None:
        return eye * weights[:, None, :]
    weights = weights * RIDGE * backend.largest(xp.linalg.diagonal(H) / weights)[:, None]
    return H + eye * weights[:, None, :]


class DualPivoting:
    def __init__(self, program: Program, ids: Array, ledger: Ledger) -> None:
        backend = program.backend
        xp = backend.xp
        P = program
        n = P.C.shape[1]
        self.program = program
        self.backend = backend
        self.ledger = ledger
        self.ids = ids

        # The rows of C above `first` are squared, and go into the Hessian. The rest are rows of B.
        self.first = 0 if P.loss else P.fitted
        self.rows = P.C.shape[0] - self.first

        # B has a further row for each variable with a lower bound, an upper bound or an l1 term.
        def finite_in_any(bound: Array) -> Array:
            return backend.nonzero(xp.any(xp.isfinite(xp.reshape(bound, (-1, n))), axis=0))

        self.lower = finite_in_any(P.lb)
        self.upper = finite_in_any(P.ub)
        self.l1 = backend.zeros((1, 0)) if P.l1 is None else xp.reshape(P.l1, (-1, n))
        self.kinked = backend.nonzero(xp.any(self.l1 > 0, axis=0))
        self.variables = xp.concat([self.lower, self.upper, self.kinked])

        self.dual = self._remembered_dual() if P.q.ndim == 1 else self._dual()
        self.b = self._limits()
        self.c = P.c + backend.zeros((ids.shape[0], n))
        if self.first:
            self.c = self.c - times(self._matrix[:, : self.first, :].mT, P.b[:, : self.first])
        hard = P.b[..., P.fitted :] if P.fitted < P.C.shape[0] else P.b[..., :0]
        [self.has_zero_limits] = backend.read(xp.any(hard == 0))
        self._box()

    def _remembered_dual(self) -> Dual:
        """A prepared problem, or the next chunk of a batch, finds it again."""
        variables = self.backend.download(self.variables).tobytes()
        ridge = self.backend.download(self.program.q).tobytes()
        return self.program.C.remember(("dual", variables, self.lower.shape, ridge), self._dual)

    def _limits(self) -> Array:
        """The b of the rows B x - b, for each problem."""
        xp = self.backend.xp
        P = self.program
        limits = [
            P.b[..., self.first :] if self.rows else P.b[..., :0],
            -xp.take(P.lb, self.lower, axis=-1),
            xp.take(P.ub, self.upper, axis=-1),
            self.backend.zeros(self.kinked.shape),
        ]
        k = self.ids.shape[0]
        return xp.concat([xp.broadcast_to(v, (k, v.shape[-1])) for v in limits], axis=-1)

    @property
    def _matrix(self) -> Array:
        C = self.program.C
        return C.dense() if C.stacked else C.dense()[None, ...]

    def _dual(self) -> Dual:
        backend = self.backend
        xp = backend.xp
        B = self._stacked_rows()
        squares = self._squares()
        H = None
        is_definite = False
        if squares is not None:
            inverse, growth = inverses(backend, squares)
            # A check loss has no Hessian, and its Gram matrix serves as the proximal term.
            if not self.program.loss:
                H = squares
                is_definite = bool(backend.read(xp.all(growth < DEFINITE))[0])
        if not (is_definite or self.program.loss):
            inverse, _ = inverses(backend, _with_proximal_term(backend, H, B))
        self.ledger.monitor.tally.factorizations += 1
        G = (B @ inverse) @ backend.contiguous(B.mT)
        return Dual(H, inverse, B, G, is_definite)

    def _stacked_rows(self) -> Array:
        """B: the constraints, and then a signed unit row for each of `variables`."""
        backend = self.backend
        xp = backend.xp
        C = self._matrix
        count = self.variables.shape[0]
        n = C.shape[-1]
        signs = 1 - 2 * backend.as_real(backend.arange(count) < self.lower.shape[0])
        units = xp.take(backend.eye(n), self.variables, axis=0) * signs[:, None]
        hard = C[:, self.first :, :] if self.rows else C[:, :0, :]
        return xp.concat([hard, xp.broadcast_to(units, (C.shape[0], count, n))], axis=1)

    def _squares(self) -> Array | None:
        """The Gram matrix of the fitted rows, or else Q, with the ridge. None if all are zero."""
        backend = self.backend
        xp = backend.xp
        P = self.program
        n = P.C.shape[1]
        if P.fitted:
            squares = backend.gram(self._matrix[:, : P.fitted, :])
        elif P.Q is not None:
            squares = xp.reshape(P.Q.dense(), (-1, n, n))
        elif backend.read(xp.any(P.q > 0))[0]:
            squares = backend.zeros((1, n, n))
        else:
            return None
        if P.q.ndim == 2:
            squares = xp.broadcast_to(squares, (P.q.shape[0], n, n))
        return backend.add_diagonal(squares, P.q)

    def _box(self) -> None:
        """y - centre lies between low and high. Each has a first axis of 1 or k."""
        backend = self.backend
        xp = backend.xp
        P = self.program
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
        backend = self.backend
        xp = backend.xp
        H, inverse, B, G, is_definite = self.dual
        k = self.ids.shape[0]
        x, u, reach = self._start()
        gram = Gram(backend.copy(xp.linalg.diagonal(G)), G)
        box = Penalty.of_box(backend, k, self.low, self.high)
        limit = 5 * sum(B.shape[1:]) + 20
        unjudged_rounds = int(k > 1 and self.first > 0)
        for count in range(ROUNDS):
            length = 1.0
            if H is None:
                length = reach * min(FIRST_REACH * REACH_GROWTH**count, LAST_REACH)

            # The step that x would take if the multipliers stayed, and the rows' values after it.
            gradient = self.c + times(B.mT, u + self.centre) + (0.0 if H is None else times(H, x))
            free_step = -times(inverse, gradient)
            slope = (times(B, x + length * free_step) - self.b) / length
            slope = xp.maximum(slope, -(backend.tiny**-0.5))  # An absent limit is infinite.

            new = u
            if B.shape[1]:
                size = xp.abs(backend.dot(free_step, gradient)) + backend.dot(u * u, gram.diagonal)
                noise = NOISE * backend.eps * xp.sqrt(size)
                new = pivot_batch(box, gram, u, slope, noise, self.ids, self.ledger, limit)

            terms = None
            if self.has_zero_limits:
                terms = xp.abs(x) + length * times(
                    xp.abs(inverse), xp.abs(self.c) + xp.abs(gradient)
                )
            step = length * (free_step - times(inverse, times(B.mT, new - u)))
            x = x + step
            u = new

            is_exact = is_definite and count >= unjudged_rounds
            is_due = is_exact or count + LOOKS >= ROUNDS or self.ledger.monitor.stop
            if is_due or backend.read(xp.all(backend.norm(step) <= SETTLED * backend.norm(x)))[0]:
                if k == 1 and B.shape[0] == 1:
                    self.program.C.remember("last duals", dict)[u.shape] = u
                yield self._candidate(x, u, terms)

    def _start(self) -> tuple[Array, Array, Array]:
        """x, y less its centre, and the size of x over that of the gradient."""
        backend = self.backend
        xp = self.backend.xp
        P = self.program
        H, inverse, B, G, _ = self.dual
        x = xp.zeros_like(self.c)
        u = xp.zeros_like(self.b)
        if H is not None:
            if (last := (P.C.recall("last duals") or {}).get(u.shape)) is not None:
                u = backend.clip(last, self.low, self.high)
            return x, u, backend.zeros(())
        if P.loss:
            # A fit starts from least squares, with each multiplier on its residual's side.
            x = times(inverse, times(B[:, : P.fitted, :].mT, P.b[:, : P.fitted]))
            excess = times(B, x) - self.b
            is_fitted = backend.arange(u.shape[1]) < P.fitted
            u = xp.where(is_fitted, xp.where(excess > 0, self.high, self.low), 0.0)
            sizes = xp.where(is_fitted, xp.abs(excess), 0.0)
            slope = xp.mean(self.high[:, : P.fitted], axis=-1)
        else:
            sizes = xp.abs(self.b) / xp.sqrt(xp.linalg.diagonal(G))
            slope = xp.sqrt(backend.dot(self.c, times(inverse, self.c)))

        typical_size = geometric_mean(backend, sizes)
        return x, u, (typical_size / xp.where(slope > 0, slope, 1.0))[:, None]

    def _candidate(self, x: Array, u: Array, terms: Array | None) -> Candidate:
        """A variable whose multiplier is off its box's edge is put exactly on its bound or kink."""
        backend = self.backend
        xp = self.backend.xp
        P = self.program
        y = u + self.centre
        if terms is not None:
            # A row such as -x <= 0 has no size of its own to measure a rounded zero against.
            x = xp.where(xp.abs(x) <= DUST * backend.eps * terms, 0.0, x)
        is_held = (u > self.low) & (u < self.high)
        start = self.rows
        for index, wall in ((self.lower, P.lb), (self.upper, P.ub), (self.kinked, 0.0)):
            if count := index.shape[0]:
                rows = is_held[:, start : start + count]
                is_on_wall = backend.put(xp.zeros_like(x, dtype=xp.bool), index, rows, axis=-1)
                x = xp.where(is_on_wall, wall, x)
                start += count
        y = y[:, : self.rows]
        if self.first:
            r = times(self._matrix[:, : self.first, :], x) - P.b[:, : self.first]
            y = xp.concat([r, y], axis=-1)
        return Candidate(x, y)
