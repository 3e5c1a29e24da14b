"""A scaled program as the iteration sees it: smooth, with all inequalities in one vector."""

from __future__ import annotations

from typing import NamedTuple

from gpuls.certificates.program import Program
from gpuls.linalg.kkt import cut
from gpuls.maps.base import Selection
from gpuls.maps.sparse import sparse_map
from gpuls.typing import Array


class PrimalDual(NamedTuple):
    """An iterate or a direction. s and z list the bounds, then the inequality rows."""

    w: Array
    y: Array
    """Multipliers of the rows that are not inequalities."""
    s: Array
    z: Array

    def moved(self, step: PrimalDual, primal: Array, dual: Array) -> PrimalDual:
        w, y, s, z = self
        return PrimalDual(
            w + primal * step.w, y + dual * step.y, s + primal * step.s, z + dual * step.z
        )


class Residuals(NamedTuple):
    dual: Array
    rows: Array
    bounds: Array
    objective: Array


class Form:
    """The variables are w = (u, v), with x = u - v where the l1 term has a kink, and else x = u.

    The bounds are P w - bound = s, with a row of P for each finite one.
    """

    def __init__(self, program: Program) -> None:
        backend, xp = program.backend, program.backend.xp
        self.program, self.backend = program, backend
        self.m, self.n = program.C.shape
        self.equalities = self.m - program.inequalities
        lb, ub, l1 = program.lb, program.ub, program.l1
        self.kinks: Selection | None = None
        if l1 is not None:
            kinked = (l1 > 0) & (lb < 0) & (ub > 0)
            self.kinks = Selection(backend, backend.nonzero(kinked), self.n)
            pick, zeros = self.kinks.forward, backend.zeros(self.kinks.shape[0])
            self.slope = xp.concat([xp.where(ub > 0, l1, -l1), pick(l1)])
            lb, ub = xp.concat([xp.where(kinked, 0.0, lb), zeros]), xp.concat([ub, -pick(lb)])
        self.lb, self.ub = lb, ub
        lower, upper = backend.nonzero(xp.isfinite(lb)), backend.nonzero(xp.isfinite(ub))
        self.bounds = count = lower.shape[0] + upper.shape[0]
        self.bounded = xp.concat([lower, upper])
        self.sign = xp.where(backend.arange(count) < lower.shape[0], backend.full(count, 1.0), -1.0)
        self.P = sparse_map(
            backend, backend.arange(count + 1), self.bounded, self.sign, (count, lb.shape[0])
        )
        self.bound = xp.concat([xp.take(lb, lower), -xp.take(ub, upper)])
        self.pairs = count + program.inequalities
        # Where the dual residual depends on x, or the primal one on y, the two must step together.
        [coupled] = backend.read(
            xp.any(
                (program.q > 0)
                & (xp.isfinite(program.lb) | xp.isfinite(program.ub) | (program.c != 0))
            )
            | xp.any(program.e > 0)
        )
        self.is_linear = program.Q is None and program.phi is None and not coupled

    def fold(self, w: Array) -> Array:
        """x."""
        if self.kinks is None:
            return w
        u, v = cut(w, self.n)
        return u - self.kinks.adjoint(v)

    def unfold(self, g: Array) -> Array:
        """A gradient in x as one in w."""
        return g if self.kinks is None else self.backend.xp.concat([g, -self.kinks.forward(g)])

    def multipliers(self, v: PrimalDual) -> Array:
        """The multipliers of all rows."""
        return self.backend.xp.concat([v.y, cut(v.z, self.bounds)[1]])

    def on_rows(self, values: Array) -> Array:
        """Values for the inequality rows, with zeros for the other rows."""
        return self.backend.xp.concat([self.backend.zeros(self.equalities), values])

    def objective(self, w: Array) -> tuple[Array, Array]:
        """The value and the gradient, without the soft rows."""
        value, gradient = self.program.smooth_part(self.fold(w))
        if self.kinks is None:
            return value, gradient
        return value + self.backend.dot(self.slope, w), self.unfold(gradient) + self.slope

    def residuals(self, v: PrimalDual) -> Residuals:
        program, y = self.program, self.multipliers(v)
        (s_bounds, s_rows), z_bounds = cut(v.s, self.bounds), v.z[: self.bounds]
        value, gradient = self.objective(v.w)
        soft = program.e * y
        return Residuals(
            dual=gradient + self.unfold(program.C.adjoint(y)) - self.P.adjoint(z_bounds),
            rows=program.C.forward(self.fold(v.w)) - program.b - soft + self.on_rows(s_rows),
            bounds=self.P.forward(v.w) - self.bound - s_bounds,
            objective=value + self.backend.dot(soft, y) / 2,
        )
