"""The two half steps that every method here is made of: u from x, and x from u."""

from __future__ import annotations

from typing import Any

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.analysis import Analysis, Parts, Sparsity, Variation, lengths
from gpuls.maps.gradient import differences, gathered
from gpuls.typing import Array

POWER_STEPS, NORM_MARGIN = 20, 1.1  # the power method approaches |W|^2 from below
TIGHT = 1e-10  # W'W within this of a multiple of I is one


def boxed(xp: Vocabulary, x: Array, lb: Array | None, ub: Array | None) -> Array:
    return x if lb is None else xp.clip(x, lb, ub)


@fused
def _blend(xp: Vocabulary, v: Array, weight: Array, Wtu: Array, *rest: Any) -> Any:
    """v less weight W'u, in the box; or, given a `last` x, a step from it and the overshoot."""
    lb, ub, last, theta = rest
    if last is None:
        return boxed(xp, v - weight * Wtu, lb, ub)
    x = boxed(xp, last + weight * (v - Wtu - last), lb, ub)
    return x, x + theta * (x - last)


@fused
def _recover(xp: Vocabulary, v: Array, weight: Array, *rest: Any) -> Any:
    axes = (len(rest) - 4) // 3
    return _blend(xp, v, weight, gathered(xp, rest[4 : 4 + axes], rest[4 + axes :]), *rest[:4])


@fused
def _ascend(xp: Vocabulary, isotropic: bool, *values: Any) -> tuple[Array, ...]:
    x, sigma, lam, beta, *rest = values
    axes = len(rest) // (3 if beta is None else 4)
    base, last, grid = rest[:axes], rest[axes : 2 * axes], rest[-2 * axes :]
    u = [p + sigma * Dx for p, Dx in zip(base, differences(xp, x, grid), strict=True)]
    sizes = lengths(xp, u, isotropic)
    u = [v * xp.ratio(lam, xp.maximum(size, lam)) for v, size in zip(u, sizes, strict=True)]
    if beta is None:
        return tuple(u)
    return *u, *(v + beta * (v - old) for v, old in zip(u, last, strict=True))


class Steps:
    """For any W."""

    def __init__(self, problem: Analysis) -> None:
        self.problem, self.backend, self.W = problem, problem.backend, problem.term.W
        self.lam = problem.penalty.lam[:, None]
        self.norm, self.can_lift = self.W.remember("norm and lift", self._survey)

    def _survey(self) -> tuple[float, bool]:
        """About |W|^2, and whether W'W is that times I."""
        backend, v = self.backend, self.backend.uniform(self.W.shape[1], 3) - 0.5
        v = backend.as_complex(v) if self.W.is_complex else v
        for count in range(POWER_STEPS):
            v, last = self.W.normal(v := v / backend.norm(v)), v
            size, skew = backend.read(backend.norm(v), backend.norm(v - backend.norm(v) * last))
            if count == 0 and skew <= TIGHT * size:
                return size or 1.0, size > 0
        return NORM_MARGIN * size, False

    def zeros(self, x: Array) -> Parts:
        return [self.backend.zeros((x.shape[0], self.W.shape[0]), x.dtype)]

    def recover(
        self, v: Array, weight: Any, u: Parts, last: Array = None, theta: Any = None
    ) -> Any:
        return _blend(self.backend, v, weight, self.W.adjoint(u[0]), *self.problem.box, last, theta)

    def ascend(self, x: Array, sigma: Any, u: Parts, beta: Any = None, last: Parts = ()) -> Parts:
        """u + sigma W x, made short enough; and then, given beta, its overshoot from `last`."""
        backend, term = self.backend, self.problem.term
        assert isinstance(term, Sparsity)
        new, levels = u[0] + sigma * self.W.forward(x), self.lam * term.weights
        shares = backend.ratio(levels, backend.xp.maximum(term.lengths(new), levels))
        new = new * (shares if term.groups is None else term.groups.spread(shares))
        return [new] if beta is None else [new, new + beta * (new - last[0])]

    def potential(self, z: Array) -> Array:
        """The shortest x with W'W x = z, if `can_lift`."""
        return z / self.norm

    def less(self, u: Parts, x: Array) -> Parts:
        """u - W x."""
        return [u[0] - self.W.forward(x)]


class VariationSteps(Steps):
    """For a gradient, each half step is one kernel."""

    W: Any

    def _survey(self) -> tuple[float, bool]:
        return 4.0 * self.W.axes, True

    def zeros(self, x: Array) -> Parts:
        return [self.backend.zeros(x.shape, x.dtype)] * self.W.axes

    def recover(
        self, v: Array, weight: Any, u: Parts, last: Array = None, theta: Any = None
    ) -> Any:
        return _recover(self.backend, v, weight, *self.problem.box, last, theta, *u, *self.W.grid)

    def ascend(self, x: Array, sigma: Any, u: Parts, beta: Any = None, last: Parts = ()) -> Parts:
        term: Any = self.problem.term
        return _ascend(
            self.backend, term.isotropic, x, sigma, self.lam, beta, *u, *last, *self.W.grid
        )

    def potential(self, z: Array) -> Array:
        return self.W.solve_normal(z)

    def less(self, u: Parts, x: Array) -> Parts:
        return [v - Dx for v, Dx in zip(u, self.W.split(self.W.forward(x)), strict=True)]


def steps_for(problem: Analysis) -> Steps:
    return (VariationSteps if isinstance(problem.term, Variation) else Steps)(problem)
