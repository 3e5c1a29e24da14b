"""Turning a method's multipliers into a dual point that proves something.

y starts as the residual. It takes up the imbalance that A sees well, at a cost of second order, and
loses its part along A 1, which no variation can balance. u then alternates, with momentum, between
the vectors that balance y and those that are short enough.
"""

from __future__ import annotations

from gpuls.certificates.analysis import Analysis, Parts, Variation
from gpuls.certificates.verdict import Verdict
from gpuls.methods.analysis.steps import Steps
from gpuls.typing import Array

ABSORPTIONS = 3


class DualSearch:
    def __init__(self, problem: Analysis, steps: Steps) -> None:
        self.problem, self.steps, self.backend = problem, steps, problem.backend
        self._flat: tuple[Array, Array] | None = None

    def flat(self, like: Array) -> tuple[Array, Array]:
        """A 1 and A'A 1."""
        if self._flat is None:
            A, ones = self.problem.A, self.backend.xp.ones_like(like)
            image = ones if A is None else A.forward(ones if A.stacked else ones[:1, :])
            self._flat = image, image if A is None else A.adjoint(image)
        return self._flat

    def constant(self, like: Array) -> Array:
        """The best x with no variation, which is the answer from some lam up."""
        backend, xp, (image, _) = self.backend, self.backend.xp, self.flat(like)
        along = xp.sum(backend.conj(image) * self.problem.d, axis=-1, keepdims=True)
        level = backend.ratio(along, backend.dot(image, image)[:, None])
        if self.problem.is_bounded:
            level = backend.clip(level, *self.problem.box)
        return level + xp.zeros_like(like)

    def _absorbed(self, z: Array) -> tuple[Array, Array]:
        """A change of y that takes out of z what A sees well, and A' times it."""
        backend, A = self.backend, self.problem.A
        assert A is not None
        image = A.adjoint(change := A.forward(z))
        best = backend.ratio(backend.dot(z, image), backend.dot(image, image))[:, None]
        step = backend.xp.minimum(best, self.problem.gain**-2)
        return step * change, step * image

    def judge(self, x: Array, Ax: Array, Atr: Array, u: Parts, rounds: int) -> Verdict:
        problem, steps, backend, xp = self.problem, self.steps, self.backend, self.backend.xp
        y, Aty = Ax - problem.d, Atr
        if not steps.can_lift:
            return problem.judge_products(x, Ax, y, Aty, u)
        slope = Aty + problem.penalty.l2 * x
        if problem.is_bounded:
            z, (lb, ub) = slope + problem.term.adjoint(u), problem.box
            slope = slope - xp.where(x == xp.where(z > 0, lb, ub), z, 0.0)
        for _ in range(ABSORPTIONS if rounds and problem.A else 0):
            change, image = self._absorbed(slope + problem.term.adjoint(u))
            y, Aty, slope = y - change, Aty - image, slope - image
        if isinstance(problem.term, Variation):
            image, back = self.flat(x)
            total = xp.sum(slope, axis=-1, keepdims=True)
            share = backend.ratio(total, backend.dot(image, image)[:, None])
            y, Aty, slope = y - share * image, Aty - share * back, slope - share * back
        ahead, count = u, len(u)
        for k in range(rounds):
            shift = steps.potential(slope + problem.term.adjoint(ahead))
            both = steps.ascend(shift, -1.0, ahead, k / (k + 3), u)
            u, ahead = both[:count], both[count:]
        u = steps.less(u, steps.potential(slope + problem.term.adjoint(u)))
        return problem.judge_products(x, Ax, y, Aty, u)
