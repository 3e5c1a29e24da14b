"""A scaled program as the iteration sees it: smooth, with all inequalities in one vector."""

from __future__ import annotations

import functools
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.certificates.program import Program
from gpuls.maps.base import LinearMap, Selection
from gpuls.maps.sparse import sparse_map
from gpuls.typing import Array


class PrimalDual(NamedTuple):
    """An iterate or a direction. s and z list the bounds, then the inequality rows."""

    w: Array
    y: Array
    """Multipliers of the rows that are not inequalities."""
    s: Array
    z: Array

    def moved(self, backend: Backend, step: PrimalDual, primal: Array, dual: Array) -> PrimalDual:
        return _moved(backend, self, step, primal, dual)


@fused
def _moved(
    xp: Vocabulary, v: PrimalDual, step: PrimalDual, primal: Array, dual: Array
) -> PrimalDual:
    return PrimalDual(
        w=v.w + primal * step.w,
        y=v.y + dual * step.y,
        s=v.s + primal * step.s,
        z=v.z + dual * step.z,
    )


class Evaluation(NamedTuple):
    """The objective and the products at an iterate."""

    y: Array
    """The multipliers of all the rows."""
    value: Array
    gradient: Array
    Cty: Array
    Cx: Array


class Residuals(NamedTuple):
    dual: Array
    rows: Array
    bounds: Array
    objective: Array


class Pairs(NamedTuple):
    """Where each slack and its multiplier belong. A place past the end stands for none."""

    lower: Array
    """For each variable, the place of its lower bound."""
    upper: Array
    row: Array
    """For each row, the place of its slack."""
    variable: Array
    """For each bound, its variable."""
    sign: Array

    def pick(self, xp: Vocabulary, w: Array) -> Array:
        """P w."""
        return self.sign * xp.take(w, self.variable)

    def spread(self, xp: Vocabulary, z: Array) -> Array:
        """P' z."""
        return xp.take(z, self.lower) - xp.take(z, self.upper)


class Form:
    """The variables are w = (u, v), with x = u - v where the l1 term has a kink, and else x = u.

    The bounds are P w - bound = s, with a row of P for each finite one.
    """

    def __init__(self, program: Program) -> None:
        backend = program.backend
        xp = backend.xp
        self.program = program
        self.backend = backend
        self.m, self.n = program.C.shape
        self.equalities = self.m - program.inequalities
        self.lb = program.lb
        self.ub = program.ub
        self.kinks: Selection | None = None
        if program.l1 is not None:
            self._split_at_kinks(program.l1)

        lower = backend.nonzero(xp.isfinite(self.lb))
        upper = backend.nonzero(xp.isfinite(self.ub))
        self.bounds = lower.shape[0] + upper.shape[0]
        self.bound = xp.concat([xp.take(self.lb, lower), -xp.take(self.ub, upper)])
        self.pairs = self.bounds + program.inequalities
        self.places = self._places(lower, upper)

        # Where the dual residual depends on x, or the primal one on y, the two must step together.
        matters = xp.isfinite(program.lb) | xp.isfinite(program.ub) | (program.c != 0)
        [is_coupled] = backend.read(xp.any((program.q > 0) & matters) | xp.any(program.e > 0))
        self.is_linear = program.Q is None and program.phi is None and not is_coupled

    def _split_at_kinks(self, l1: Array) -> None:
        """A penalised variable that may take either sign gets a twin, for its negative part."""
        backend = self.backend
        xp = backend.xp
        is_kinked = (l1 > 0) & (self.lb < 0) & (self.ub > 0)
        kinks = Selection(backend, backend.nonzero(is_kinked), self.n)
        count = kinks.shape[0]
        nowhere = backend.full(self.n, self.n, backend.index)
        self.kinks = kinks
        self.kink_places = backend.put(nowhere, kinks.index, backend.arange(count))
        self.slope = xp.concat([xp.where(self.ub > 0, l1, -l1), kinks.forward(l1)])
        self.ub = xp.concat([self.ub, -kinks.forward(self.lb)])
        self.lb = xp.concat([xp.where(is_kinked, 0.0, self.lb), backend.zeros(count)])

    def _places(self, lower: Array, upper: Array) -> Pairs:
        backend = self.backend
        xp = backend.xp
        first = lower.shape[0]
        none = backend.full(self.lb.shape, self.pairs, backend.index)
        rows = backend.arange(self.m)
        return Pairs(
            backend.put(none, lower, backend.arange(first)),
            backend.put(none, upper, first + backend.arange(upper.shape[0])),
            xp.where(rows < self.equalities, self.pairs, rows + (self.bounds - self.equalities)),
            xp.concat([lower, upper]),
            1 - 2 * backend.as_real(backend.arange(self.bounds) >= first),
        )

    @functools.cached_property
    def P(self) -> LinearMap:
        backend = self.backend
        count = self.bounds
        *_, variable, sign = self.places
        shape = count, self.lb.shape[0]
        return sparse_map(backend, backend.arange(count + 1), variable, sign, shape)

    def fold(self, w: Array) -> Array:
        """x."""
        if self.kinks is None:
            return w
        return _fold(self.backend, w, self.kink_places)

    def unfold(self, g: Array) -> Array:
        """A gradient in x as one in w."""
        return g if self.kinks is None else _unfold(self.backend, g, self.kinks.index)

    def multipliers(self, v: PrimalDual) -> Array:
        """The multipliers of all rows."""
        if self.equalities == self.m:
            return v.y
        rest = v.z[self.bounds :]
        return self.backend.xp.concat([v.y, rest]) if self.equalities else rest

    def objective(self, w: Array) -> tuple[Array, Array]:
        """The value and the gradient, without the soft rows."""
        value, gradient = self.program.smooth_part(self.fold(w))
        if self.kinks is None:
            return value, gradient
        return value + self.backend.dot(self.slope, w), self.unfold(gradient) + self.slope

    def residuals(self, v: PrimalDual) -> Residuals:
        program = self.program
        y = self.multipliers(v)
        Cty = self.unfold(program.C.adjoint(y))
        Cx = program.C.forward(self.fold(v.w))
        value, gradient = self.objective(v.w)
        at = Evaluation(y, value, gradient, Cty, Cx)
        return _residuals(self.backend, v, at, program.b, program.e, self.bound, self.places)


@fused
def _fold(xp: Vocabulary, w: Array, places: Array) -> Array:
    u, v = xp.cut(w, places)
    return u - xp.take(v, places)


@fused
def _unfold(xp: Vocabulary, g: Array, index: Array) -> Array:
    return xp.concat([g, -xp.take(g, index)])


@fused
def _residuals(
    xp: Vocabulary, v: PrimalDual, at: Evaluation, b: Array, e: Array, bound: Array, P: Pairs
) -> Residuals:
    return Residuals(
        dual=at.gradient + at.Cty - P.spread(xp, v.z),
        rows=at.Cx - b - e * at.y + xp.take(v.s, P.row),
        bounds=P.pick(xp, v.w) - bound - xp.cut(v.s, bound)[0],
        objective=at.value + xp.dot(e * at.y, at.y) / 2,
    )
