"""A line search around any step rule, for a convex objective that is not quadratic.

A step must lower the merit function  f(w) - mu sum(log s) + nu |r|_1,  where r is the residual of
the rows and nu exceeds every multiplier.
"""

from __future__ import annotations

import math

from gpuls.linalg.kkt import Accuracy
from gpuls.methods.ipm.form import Form, PrimalDual, Residuals
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.steps import TO_BOUNDARY, Step, StepRule, longest_step, products_after
from gpuls.typing import Array

ARMIJO = 0.01  # A step must achieve this share of the predicted fall.
MERIT_NOISE = 100  # A rise of this many eps is taken for rounding.
KEEPS_UP = 0.01  # mu must keep this share of what the dual residual adds to the gap.
CAUTIOUS_SIGMA = 0.1  # The plain Newton step that replaces a refused one uses this centring.
RULE_TRIALS = 2  # The rule's own direction gets this many lengths before it is refused.
# The shares of a step that the search tries. They shrink faster than by halving, because a singular
# Newton system, kept solvable only by its regularization, gives a direction that is far too long.
TRIAL_SHARES = [0.5 ** (i + i * i // 40) for i in range(60)]


class Merit:
    """The merit function along one direction."""

    def __init__(
        self, form: Form, v: PrimalDual, r: Residuals, direction: PrimalDual, mu: Array
    ) -> None:
        backend = form.backend
        xp = backend.xp
        self.form = form
        self.v = v
        self.direction = direction
        self.mu = mu
        self.y = form.multipliers(v)
        self.dy = form.multipliers(direction)
        nu = 2 * backend.largest(xp.abs(self.y + self.dy)) + math.sqrt(backend.eps)
        self.penalty = nu * xp.sum(xp.abs(r.rows))

        _, gradient = form.objective(v.w)
        slope = backend.dot(gradient, direction.w) + backend.dot(form.program.e * self.y, self.dy)
        self.slope = xp.minimum(slope - mu * xp.sum(direction.s / v.s) - self.penalty, 0.0)
        terms = xp.abs(r.objective) + xp.abs(backend.dot(gradient, v.w))
        self.allowed = r.objective + self.penalty + MERIT_NOISE * backend.eps * terms

    def falls_enough(self, t: Array) -> Array:
        backend = self.form.backend
        xp = backend.xp
        program = self.form.program
        smooth, _ = program.smooth_part(self.v.w + t * self.direction.w)
        soft_rows = backend.dot(program.e, (self.y + t * self.dy) ** 2) / 2
        barrier = self.mu * xp.sum(xp.log(1 + t * self.direction.s / self.v.s))
        value = smooth + soft_rows - barrier + (1 - t) * self.penalty
        return value <= self.allowed + ARMIJO * t * self.slope

    def backtrack(self, alpha: Array, trials: int, is_allowed: Array | bool = True) -> float:
        """The first share of alpha that passes, or 0. A GPU tries several before it is asked."""
        backend = self.form.backend
        for first in range(0, trials, backend.patience):
            shares = TRIAL_SHARES[first : min(first + backend.patience, trials)]
            tests = [self.falls_enough(alpha * share) & is_allowed for share in shares]
            passed = backend.read(*tests)
            if any(passed):
                return shares[passed.index(1)]
        return 0.0


def safeguarded(form: Form, newton: Newton, rule: StepRule) -> StepRule:
    backend = form.backend
    xp = backend.xp
    count = max(form.pairs, 1)

    def guarded(v: PrimalDual, r: Residuals, accuracy: Accuracy) -> Step:
        direction, alpha, _ = rule(v, r, accuracy)
        sz = v.s * v.z
        mu = xp.maximum(xp.sum(sz + v.s * direction.z + v.z * direction.s) / count, 0.0)
        # mu must not run ahead of the dual residual, or x jams against its bounds.
        lag = xp.minimum(backend.dot(xp.abs(r.dual), xp.abs(direction.w)), xp.sum(sz)) / count
        keeps_up = xp.sum(products_after(v, direction, alpha)) >= KEEPS_UP * lag * count
        share = Merit(form, v, r, direction, mu).backtrack(alpha, RULE_TRIALS, keeps_up)
        if not share:
            # Unlike a corrected direction, the plain Newton direction is one of descent.
            mu = xp.maximum(CAUTIOUS_SIGMA * xp.sum(sz) / count, lag / 2)
            direction = newton.direction(r, mu - sz, accuracy)
            alpha = longest_step(form, v, direction, TO_BOUNDARY).primal_length
            share = Merit(form, v, r, direction, mu).backtrack(alpha, len(TRIAL_SHARES))
        return Step(direction, share * alpha, share * alpha)

    return guarded
