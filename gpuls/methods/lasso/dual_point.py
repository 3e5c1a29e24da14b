"""A better dual point for an ill-conditioned lasso than a multiple of the residual.

Scaling the residual costs what its worst slope exceeds lam by. Projecting it on the dual's feasible
set costs about what the average one does. That projection is r - A e, where e solves the lasso for
the data r, and a few iterations find enough of e.
"""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.methods.lasso.first_order import Fista, start
from gpuls.typing import Array

ITERATIONS = 20
# The factor that the gap is hoped to fall by, and the share of a measured one that is trusted.
GAIN, TRUST = 4.0, 0.7
LOOSE = 1e-5  # under this tol, the gain saves few iterations, and x alone is the handier proof


def suits(problem: Lasso, tol: float) -> bool:
    """A matrix has exact methods instead."""
    is_plain = type(problem) is Lasso and not (problem.A.explicit or problem.facts.bounded)
    return is_plain and tol >= LOOSE


def residual_correction(problem: Lasso, point: LassoPoint) -> Array:
    """e, for a problem without bounds."""
    rest = replace(problem, penalty=problem.penalty._replace(l2=0.0))
    slope = point.g - problem.penalty.l2 * point.x
    state = start(Fista, rest, LassoPoint(problem.backend.xp.zeros_like(point.x), slope, point.rr))
    Fista.iterate(rest, state, ITERATIONS)
    return state.x
