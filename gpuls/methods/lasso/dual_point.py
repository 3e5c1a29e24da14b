"""A better dual point for an ill-conditioned lasso than a multiple of the residual.

Scaling the residual costs what its worst slope exceeds lam by. Projecting it on the dual's feasible
set costs about what the average one does. That projection is r - A e, where e solves the lasso for
the data r, and a few iterations find enough of e.
"""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates.statement import Point, Statement
from gpuls.methods.lasso.first_order import take_steps
from gpuls.typing import Array

ITERATIONS = 20  # The correction takes this many of FISTA's steps.
GAIN = 4.0  # A correction is expected to cut the gap by this factor.
TRUST = 0.7  # Once that has been measured, this share of it is trusted.
LOOSE = 1e-5  # Under this tol, the gain saves few iterations, and x alone is the handier proof.


def suits(problem: Statement, tol: float) -> bool:
    """A matrix has exact methods instead."""
    is_plain = problem.groups is None and not (problem.facts.bounded or problem.has_free_variables)
    return is_plain and not problem.A.explicit and tol >= LOOSE


def residual_correction(problem: Statement, point: Point) -> Array:
    """e, for a problem without bounds."""
    backend = problem.backend
    penalty = problem.penalty
    rest = replace(problem, penalty=penalty._replace(l2=backend.zeros((1, 1))))
    slope = point.g - penalty.l2 * point.x
    return take_steps(rest, Point(backend.xp.zeros_like(point.x), slope, point.rr), ITERATIONS)
