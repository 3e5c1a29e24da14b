"""What a proof forgives, besides the caller's `tol`. docs/verdicts.md gives the formulas.

Each is a pure number that multiplies terms of the caller's data and the candidate, so no proof
depends on units.
"""

from __future__ import annotations

import math

ROUNDING = 4
"""Times eps times the sum of its terms' sizes: how far rounding may put a sum from its value."""

CANCELLING = 1e-4
"""The share of terms that cancel which counts as size. A point that runs far out makes such terms
as large as it likes, so at the default tol they excuse 1e-12 of themselves, and no more."""

CANCELLING_ESTIMATED = 1e-2
"""The same for an operator, whose terms are estimates and whose systems are solved inexactly."""

EXACT_FIT = 1e-11
"""A residual this far under its row's terms is zero: data that was computed is no better."""

CLASH = 1e-10
"""Constraints must clash by this share of their terms to be infeasible, since rows that are
redundant on paper clash by their rounding."""

OPERATOR_ROUNDING = 1e3
"""Times ROUNDING: the error in an operator's product, which is unknown, when it is to be zero."""

BALANCE = 1e3
"""Times eps times its terms: how far the dual vectors of a fit and a transform may be from
balancing each other. They come from a linear solve, so this is more than one sum's rounding."""

FAR_JUMP = 25
"""Times the most that the penalty can move a sample, or times the usual jump: a longer one, as to a
no-data value, counts only up to this in the size that a gap is measured against."""

SLOPE_MARGIN = 10
"""No duality gap covers an unpenalised variable, so its slope must be this far under tol."""


def blur_limit(eps: float) -> float:
    """The most of an objective's size that rounding may excuse: 5e-7 in float64.

    Past this the point is too far out for its objective to mean much, and rounding counts as gap.
    """
    return min(32 * math.sqrt(eps), 1e-3)
