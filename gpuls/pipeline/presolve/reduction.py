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

# A chain of rows gives way one link in each pass. The method copes with what is left.
PASSES = 8

# Takes the bounds' multipliers z, and gives those of the rows that the bounds came from.
Undo = Callable[[Array], Array]


class Reduction:
    """`program` has the same solutions as the given one, and fewer rows."""

    def __init__(self, given: Program) -> None:
        backend = given.backend
        xp = backend.xp
        self.given = given
        self.backend = backend
        self._steps: list[Undo] = []
        self._lb = given.lb
        self._ub = given.ub

        # Only the constraints are reduced, and they lie below the fitted rows.
        self._C = given.C
        if given.fitted:
            constraints = given.fitted + backend.arange(given.C.shape[0] - given.fitted)
            self._C = given.C.take_rows(constraints)
        _, b = cut(given.b, given.fitted)
        _, softness = cut(given.e, given.fitted)
        _, self._is_inequality = cut(given.is_inequality, given.fitted)
        self._b = xp.where(xp.isfinite(b), b, 0.0)
        self._is_open = xp.isfinite(b) & (softness == 0)

        if self._C.explicit and 0 not in self._C.shape:
            for _ in range(PASSES):
                had_singletons = self._singletons()
                had_forcing_rows = self._forcing()
                if not (had_singletons or had_forcing_rows):
                    break

        is_fitted = backend.full(given.fitted, True, xp.bool)
        self._kept = backend.nonzero(xp.concat([is_fitted, self._is_open | (softness > 0)]))
        self.program = _without_idle(replace(given.on_rows(self._kept), lb=self._lb, ub=self._ub))

    def restore(self, point: Candidate) -> Candidate:
        """A solution or a certificate of `program`, with multipliers for all the given rows."""
        backend = self.backend
        xp = backend.xp
        z = point.z
        y = backend.put(xp.zeros_like(self.given.b), self._kept, point.y)
        removed = xp.zeros_like(self._b)
        for undo in reversed(self._steps):
            change = undo(z)
            removed = removed + change
            z = z + self._C.adjoint(change)
        return point._replace(y=y + xp.concat([backend.zeros(self.given.fitted), removed]), z=z)

    @cached_property
    def _parts(self) -> tuple[LinearMap, LinearMap, LinearMap]:
        """The pattern, and the sizes of the positive and of the negative entries."""
        xp = self.backend.xp
        pattern = self._C.entrywise(lambda a: self.backend.as_real(a != 0))
        positive = self._C.entrywise(lambda a: xp.maximum(a, 0.0))
        negative = self._C.entrywise(lambda a: xp.maximum(-a, 0.0))
        return pattern, positive, negative

    def _singletons(self) -> bool:
        """A row with one variable that moves is a bound on it. A row with none may just hold."""
        backend = self.backend
        xp = backend.xp
        C = self._C
        lb = self._lb
        ub = self._ub
        pattern, _, _ = self._parts
        moves = backend.as_real(lb < ub)
        fixed = xp.where(lb < ub, 0.0, lb)
        count = pattern.forward(moves)
        rest = self._b - C.forward(fixed)
        rest = xp.where(xp.abs(rest) <= ROUNDING * backend.eps * C.row_terms(fixed), 0.0, rest)
        holds = (rest == 0) | (self._is_inequality & (rest > 0))
        self._is_open = self._is_open & ~((count == 0) & holds)
        rows = backend.nonzero(self._is_open & (count == 1))
        if rows.shape[0] == 0:
            return False

        # A row's sum over its one moving variable gives that variable's index and coefficient.
        places = pattern.forward(moves * backend.as_real(backend.arange(lb.shape[0])))
        j = backend.as_index(xp.take(places, rows))
        a = xp.take(C.forward(moves), rows)
        bound = xp.take(rest, rows) / a
        is_equality = ~xp.take(self._is_inequality, rows)
        floors = xp.where(is_equality | (a < 0), bound, -math.inf)
        negated_ceilings = xp.where(is_equality | (a > 0), -bound, -math.inf)
        low, from_below = self._tightest(j, floors, lb)
        high, from_above = self._tightest(j, negated_ceilings, -ub)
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
        backend = self.backend
        xp = backend.xp
        # Sorted by variable, and then by value, each variable's largest comes last.
        order = xp.argsort(values)
        order = xp.take(order, xp.argsort(xp.take(j, order), stable=True))
        ranked = xp.take(j, order)
        is_last = ranked != xp.concat([cut(ranked, 1)[1], ranked[:1] - 1])
        wins = backend.put(is_last, order, is_last) & (values > xp.take(old, j))
        winners = backend.nonzero(wins)
        return backend.put(old, xp.take(j, winners), xp.take(values, winners)), wins

    def _is_at_least(self, sign: float) -> Array:
        """The rows whose limit is the least that sign * C x can be in the box."""
        backend = self.backend
        xp = backend.xp
        _, positive, negative = self._parts
        plus = positive if sign > 0 else negative
        minus = negative if sign > 0 else positive

        def at_corner(sides: Array) -> Array:
            return plus.forward(sides[0, :]) + minus.forward(sides[1, :])

        sides = xp.stack([self._lb, -self._ub])
        finite = xp.where(xp.isinf(sides), 0.0, sides)
        is_bounded = at_corner(backend.as_real(xp.isinf(sides))) == 0
        rounding = ROUNDING * backend.eps * at_corner(xp.abs(finite))
        return is_bounded & (xp.abs(at_corner(finite) - sign * self._b) <= rounding)

    def _forcing(self) -> bool:
        """A row that holds only at a corner of the box fixes its variables there."""
        backend = self.backend
        xp = self.backend.xp
        _, plus, minus = self._parts
        moves = self._lb < self._ub
        is_low = self._is_open & self._is_at_least(1.0)
        is_high = self._is_open & ~self._is_inequality & ~is_low & self._is_at_least(-1.0)
        low = backend.as_real(is_low)
        high = backend.as_real(is_high)
        down = moves & (plus.adjoint(low) + minus.adjoint(high) > 0)
        up = moves & (minus.adjoint(low) + plus.adjoint(high) > 0)
        if not backend.read(xp.any(down | up) & ~xp.any(down & up))[0]:
            return False
        self._lb = xp.where(up, self._ub, self._lb)
        self._ub = xp.where(down, self._lb, self._ub)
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
    xp = program.backend.xp
    P = program
    if P.phi is not None or not P.C.explicit or (P.Q is not None and not P.Q.explicit):
        return P
    terms = xp.abs(P.c) + P.C.column_terms(xp.ones_like(P.b))
    is_idle = (terms if P.Q is None else terms + P.Q.column_terms(xp.ones_like(P.c))) == 0
    return replace(P, lb=xp.where(is_idle, P.nearest, P.lb), ub=xp.where(is_idle, P.nearest, P.ub))
