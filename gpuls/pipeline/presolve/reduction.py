"""Removing the rows that only bound or fix variables, and giving their multipliers back.

Such rows leave the feasible set with no interior, which an interior-point method needs. A fixed
variable keeps its place in x; the method's scaling takes it out of the arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from gpuls.certificates.program import Program
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.verdict import Candidate
from gpuls.linalg.kkt import cut
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

PASSES = 8  # a chain of rows gives way one link in a pass; the method copes with the rest

# Takes the bounds' multipliers z, and gives those of the rows that the bounds came from.
Undo = Callable[[Array], Array]


class Reduction:
    """`program` has the same solutions as the given one, and fewer rows."""

    def __init__(self, given: Program) -> None:
        backend, xp, (m, _) = given.backend, given.backend.xp, given.C.shape
        self.given, self.backend, self._steps = given, backend, list[Undo]()
        rows, self._lb, self._ub = backend.arange(m - given.fitted), given.lb, given.ub
        self._C = given.C.take_rows(given.fitted + rows) if given.fitted else given.C
        b, e, self._is_inequality = (
            cut(v, given.fitted)[1] for v in (given.b, given.e, given.is_inequality)
        )
        self._b, self._is_open = xp.where(xp.isfinite(b), b, 0.0), xp.isfinite(b) & (e == 0)
        for _ in range(PASSES if self._C.explicit and 0 not in self._C.shape else 0):
            if not (self._singletons() | self._forcing()):
                break
        is_kept = xp.concat([backend.arange(given.fitted) >= 0, self._is_open | (e > 0)])
        self._kept = backend.nonzero(is_kept)
        self.program = _without_idle(replace(given.on_rows(self._kept), lb=self._lb, ub=self._ub))

    def restore(self, point: Candidate) -> Candidate:
        """A solution or a certificate of `program`, with multipliers for all the given rows."""
        backend, xp, z = self.backend, self.backend.xp, point.z
        y, removed = backend.put(xp.zeros_like(self.given.b), self._kept, point.y), 0 * self._b
        for undo in reversed(self._steps):
            change = undo(z)
            removed, z = removed + change, z + self._C.adjoint(change)
        return point._replace(y=y + xp.concat([backend.zeros(self.given.fitted), removed]), z=z)

    @cached_property
    def _parts(self) -> tuple[LinearMap, LinearMap, LinearMap]:
        """The pattern, and the sizes of the positive and of the negative entries."""
        backend, xp, each = self.backend, self.backend.xp, self._C.entrywise
        pattern = each(lambda a: backend.as_real(a != 0))
        return pattern, each(lambda a: xp.maximum(a, 0.0)), each(lambda a: xp.maximum(-a, 0.0))

    def _singletons(self) -> bool:
        """A row with one variable that moves is a bound on it. A row with none may just hold."""
        backend, xp, C, lb, ub = self.backend, self.backend.xp, self._C, self._lb, self._ub
        moves, fixed = backend.as_real(lb < ub), xp.where(lb < ub, 0.0, lb)
        count, rest = self._parts[0].forward(moves), self._b - C.forward(fixed)
        rest = xp.where(xp.abs(rest) <= ROUNDING * backend.eps * C.row_terms(fixed), 0.0, rest)
        holds = (rest == 0) | (self._is_inequality & (rest > 0))
        self._is_open = self._is_open & ~((count == 0) & holds)
        rows = backend.nonzero(self._is_open & (count == 1))
        if rows.shape[0] == 0:
            return False
        places = self._parts[0].forward(moves * backend.as_real(backend.arange(lb.shape[0])))
        j, a = backend.as_index(xp.take(places, rows)), xp.take(C.forward(moves), rows)
        bound, is_equality = xp.take(rest, rows) / a, ~xp.take(self._is_inequality, rows)
        low, from_below = self._tightest(j, xp.where(is_equality | (a < 0), bound, -math.inf), lb)
        high, from_above = self._tightest(
            j, xp.where(is_equality | (a > 0), -bound, -math.inf), -ub
        )
        # Rows that clash stay, for the method to prove it.
        agrees = low + high <= ROUNDING * backend.eps * xp.abs(low)
        self._lb = xp.where(agrees, xp.minimum(low, ub), lb)
        self._ub = xp.where(agrees, xp.maximum(-high, self._lb), ub)
        is_gone = xp.take(agrees, j)
        self._is_open = backend.put(self._is_open, rows, ~is_gone)

        def undo(z: Array) -> Array:
            own = xp.take(z, j)
            is_owner = is_gone & xp.where(own > 0, from_below, from_above)
            return backend.put(xp.zeros_like(rest), rows, xp.where(is_owner, -own / a, 0.0))

        self._steps.append(undo)
        return bool(backend.read(xp.any(is_gone))[0])

    def _tightest(self, j: Array, values: Array, old: Array) -> tuple[Array, Array]:
        """For each variable the largest of its values and `old`; and which values those are."""
        backend, xp = self.backend, self.backend.xp
        order = xp.argsort(values)
        order = xp.take(order, xp.argsort(xp.take(j, order), stable=True))
        ranked = xp.take(j, order)
        is_last = ranked != xp.concat([cut(ranked, 1)[1], ranked[:1] - 1])
        wins = backend.put(is_last, order, is_last) & (values > xp.take(old, j))
        winners = backend.nonzero(wins)
        return backend.put(old, xp.take(j, winners), xp.take(values, winners)), wins

    def _is_at_least(self, sign: float) -> Array:
        """The rows whose limit is the least that sign * C x can be in the box."""
        backend, xp, (_, plus, minus) = self.backend, self.backend.xp, self._parts
        plus, minus = (plus, minus) if sign > 0 else (minus, plus)
        sides = xp.stack([self._lb, -self._ub])
        finite, endless = xp.where(xp.isinf(sides), 0.0, sides), backend.as_real(xp.isinf(sides))
        least, terms, leaks = (
            plus.forward(v[0, :]) + minus.forward(v[1, :])
            for v in (finite, xp.abs(finite), endless)
        )
        return (leaks == 0) & (xp.abs(least - sign * self._b) <= ROUNDING * backend.eps * terms)

    def _forcing(self) -> bool:
        """A row that holds only at a corner of the box fixes its variables there."""
        backend = self.backend
        xp = self.backend.xp
        _, plus, minus = self._parts
        moves = self._lb < self._ub
        is_low = self._is_open & self._is_at_least(1.0)
        is_high = self._is_open & ~self._is_inequality & ~is_low & self._is_at_least(-1.0)
        low, high = backend.as_real(is_low), backend.as_real(is_high)
        down = moves & (plus.adjoint(low) + minus.adjoint(high) > 0)
        up = moves & (minus.adjoint(low) + plus.adjoint(high) > 0)
        if not backend.read(xp.any(down | up) & ~xp.any(down & up))[0]:
            return False
        self._lb, self._ub = xp.where(up, self._ub, self._lb), xp.where(down, self._lb, self._ub)
        self._is_open = self._is_open & ~(is_low | is_high)

        def undo(z: Array) -> Array:
            """Enough to press each variable against its bound. More would do no harm."""
            need = xp.maximum(xp.where(down, -z, xp.where(up, z, 0.0)), 0.0)
            inverse = self._C.entrywise(lambda a: backend.ratio(xp.ones_like(a), xp.abs(a)))
            return (low - high) * inverse.forward(need)

        self._steps.append(undo)
        return True


def _without_idle(program: Program) -> Program:
    """A variable that appears nowhere is fixed near zero, lest it drift across its box."""
    xp, P = program.backend.xp, program
    if P.phi is not None or not P.C.explicit or (P.Q is not None and not P.Q.explicit):
        return P
    terms = xp.abs(P.c) + P.C.column_terms(xp.ones_like(P.b))
    is_idle = (terms if P.Q is None else terms + P.Q.column_terms(xp.ones_like(P.c))) == 0
    return replace(P, lb=xp.where(is_idle, P.nearest, P.lb), ub=xp.where(is_idle, P.nearest, P.ub))
