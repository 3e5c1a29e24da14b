"""A first point for a smooth objective, whose own scale only its values can tell."""

from __future__ import annotations

import math

from gpuls.certificates.program import Program
from gpuls.methods.ipm.scaling import INSIDE, find_units, interior, natural_sizes, quadratic_model
from gpuls.progress import Monitor
from gpuls.typing import Array

# A margin from the bounds is cut by this factor for as long as that halves the objective.
CUT = 1e-3
MOST_CUTS = 30


def first_point_inside(program: Program, given: Array | None, monitor: Monitor) -> Array | None:
    """Strictly inside the bounds, and near `given` or else the origin. None without a phi."""
    if program.phi is None:
        return None
    near, share = (program.nearest, 1.0) if given is None else (given, INSIDE)
    x = _backed_off(program, near, share * natural_sizes(program, monitor))
    model = quadratic_model(program, x)
    return _backed_off(
        program, near, share * find_units(model, natural_sizes(model, monitor)).x_unit
    )


def _backed_off(program: Program, near: Array, margin: Array) -> Array:
    def value(x: Array) -> float:
        [value] = program.backend.read(program.smooth_part(x)[0])
        return value if math.isfinite(value) else math.inf

    margin = program.backend.xp.minimum(margin, program.ub - program.lb)
    x = interior(program, near, margin)
    lowest = value(x)
    for _ in range(MOST_CUTS):
        margin = CUT * margin
        nearer = interior(program, near, margin)
        trial = value(nearer)
        if lowest < math.inf and not 0 < trial < lowest / 2:
            break
        x = nearer
        lowest = trial
    if lowest == math.inf:
        raise ValueError(
            "objective is not finite at the start: give an x0 and bounds in its domain"
        )
    return x
