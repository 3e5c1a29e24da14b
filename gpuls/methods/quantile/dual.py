"""The Frisch-Newton method (Portnoy and Koenker, 1997): the interior-point method on the dual.

The dual has only bounds and n equalities, whose multipliers are x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuls.maps.base import LinearMap
from gpuls.maps.stack import stack
from gpuls.methods.ipm.certificates import Solution
from gpuls.methods.ipm.program import Program
from gpuls.methods.ipm.solver import Settings, solve_program
from gpuls.methods.quantile.problem import Quantile
from gpuls.progress import Monitor
from gpuls.typing import Array

# A fit that leaves less than this share of the loss at zero may need a second solve for what is
# left, since the method's accuracy is relative to the units of d.
CLOSE = 1e-3


class Rows(NamedTuple):
    """Constraints M x = b, or M x <= b. In the dual they are observations with one-sided bounds."""

    M: LinearMap
    b: Array
    is_equality: bool


def frisch_newton(
    problem: Quantile,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    constraints: Sequence[Rows] = (),
) -> Solution:
    """The dual's solution: its `y` is x, and its `x` is u and then minus the rows' multipliers."""
    backend, xp, n = problem.backend, problem.backend.xp, problem.A.shape[1]
    lows = [backend.full(rows.b.shape, -math.inf) for rows in constraints]
    highs = [
        backend.full(rows.b.shape, math.inf if rows.is_equality else 0.0) for rows in constraints
    ]
    c = -xp.concat([problem.d, *(rows.b for rows in constraints)])
    program = Program(
        c=c,
        q=xp.zeros_like(c),
        C=stack([problem.A, *(rows.M for rows in constraints)]).T,
        b=backend.zeros(n),
        e=backend.zeros(n),
        lb=xp.concat([problem.low, *lows]),
        ub=xp.concat([problem.high, *highs]),
        is_dual=True,
    )
    return solve_program(program, tol, monitor, settings)
