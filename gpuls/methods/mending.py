"""Mending a nearly optimal point whose small rows or columns fail the proof."""

from __future__ import annotations

import math

from gpuls.certificates.program import Program
from gpuls.certificates.tolerances import CANCELLING
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.sharpening import Interval, sharpen
from gpuls.progress import Monitor
from gpuls.typing import Array

# A dual this near an end of its interval, relative to the width, is taken to be on it.
ON_THE_END = 1e-7

# A limit or a cost may give by this share of what the proof allows, which makes room for redundant
# rows that disagree.
GIVE = 1e-3


def mend(program: Program, verdict: Verdict, tol: float, monitor: Monitor) -> Verdict:
    """The verdict on a point very near this one's, if that is better."""
    x = verdict.point.x
    y = _snapped(program, verdict.point.y)
    better = verdict
    share = tol * CANCELLING / 2
    if verdict.primal_residual > tol or (verdict.gap > tol and program.fitted):
        x = sharpen(
            program.C, x, Interval(program.lb, program.ub), _rows(program, y, tol), monitor, share
        )
        better = program.judge(Candidate(x, y))
    if better.error > tol >= better.primal_residual:
        box = Interval(*program.multiplier_box)
        limits = _columns(program, better.point, tol)
        better = program.judge(Candidate(x, sharpen(program.C.T, y, box, limits, monitor, share)))
    return better if better.error <= verdict.error else verdict


def _snapped(program: Program, y: Array) -> Array:
    if program.loss is None:
        return y
    xp = program.backend.xp
    low, high = program.multiplier_box
    margin = xp.where(program.e > 0, ON_THE_END * (high - low), 0.0)
    return xp.where(y - low < margin, low, xp.where(high - y < margin, high, y))


def _rows(program: Program, y: Array, tol: float) -> Interval:
    """What C x must be, for x to be feasible and to suit the multipliers y."""
    xp = program.backend.xp
    P = program
    low, high = P.multiplier_box
    give = xp.where(P.e == 0, GIVE * tol * xp.abs(P.b), 0.0)
    if P.loss is None:
        may_fall = may_rise = (P.e > 0) & (y != 0)
    else:
        may_fall = (P.e > 0) & (y == low)
        may_rise = (P.e > 0) & (y == high)
    return Interval(
        xp.where(may_fall | P.is_inequality, -math.inf, P.b - give),
        xp.where(may_rise, math.inf, P.b + give),
    )


def _columns(program: Program, point: Candidate, tol: float) -> Interval:
    """What C'y must be, for no variable to have a feasible slope."""
    xp = program.backend.xp
    P = program
    x = point.x
    _, gradient = P.smooth_part(x)
    l1 = 0.0 if P.l1 is None else P.l1
    give = GIVE * tol * xp.abs(gradient)
    up = gradient + xp.where(x < 0, -l1 + 0 * x, l1)
    down = gradient + xp.where(x > 0, l1 + 0 * x, -l1)
    return Interval(
        xp.where((x == P.ub) | (point.z < 0), -math.inf, -up - give),
        xp.where((x == P.lb) | (point.z > 0), math.inf, give - down),
    )
