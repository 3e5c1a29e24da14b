"""Making a vector that nearly meets some linear conditions meet each to its own rounding.

Solvers are accurate relative to the largest entries, but a proof measures each row against its own
terms. So every entry is moved in proportion to its distance from zero or from its bounds, as in
affine scaling. The system for that has unit rows whatever the units of the problem, and entries
that should have been zero collapse.
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.linalg.engines import cheapest_solver, make_engine
from gpuls.linalg.kkt import Accuracy, Kkt
from gpuls.linalg.refinement import Regularized
from gpuls.maps.base import LinearMap, Selection
from gpuls.progress import Monitor
from gpuls.typing import Array

ROUNDS = 6  # Each round solves for one correction.
COLLAPSED = 1e-4  # An entry left with this share of its distance from a wall belongs on that wall.
DAMPING = 1e-11  # This keeps the system solvable where rows depend on others.
ROUGH = 1e-6  # A row that misses by this share of its terms consists of dust.
LOCAL_ROUNDS = 3  # Such rows have this many rounds to themselves.
MET = 2  # A row is met if it misses by this many eps of its terms.
GOAL = 1e-8  # A solve may leave this share of the violation.


class Interval(NamedTuple):
    low: Array
    high: Array


def sharpen(
    M: LinearMap, v: Array, box: Interval, limits: Interval, monitor: Monitor, share: float = 0.0
) -> Array:
    """A vector near v in the box, with M v within its limits, or as nearly as can be had.

    Each row may miss by its rounding, or by `share` of its terms.
    """
    backend = M.backend
    xp = backend.xp
    rows = backend.nonzero(xp.isfinite(limits.low) | xp.isfinite(limits.high))
    if rows.shape[0] == 0 or v.shape[0] == 0:
        return v
    if rows.shape[0] < M.shape[0]:
        M = M.take_rows(rows)
        limits = Interval(xp.take(limits.low, rows), xp.take(limits.high, rows))
    share = max(share, MET * backend.eps)
    for count in range(ROUNDS):
        value = M.forward(v)
        terms = M.row_terms(v)
        miss = backend.clip(value, *limits) - value
        is_missed = xp.abs(miss) > share * terms
        if not backend.read(xp.any(is_missed))[0] or monitor.interrupted:
            break

        # Each entry moves in proportion to its distance from zero, or from a nearer bound.
        wall = backend.clip(xp.zeros_like(v), *box)
        for side in box:
            wall = xp.where(xp.abs(v - side) < xp.abs(v - wall), side, wall)
        room = xp.abs(v - wall)
        # Rows that are all dust are mended among themselves, which is a far smaller system.
        is_rough = xp.abs(miss) > ROUGH * terms
        if count < LOCAL_ROUNDS and backend.read(xp.any(is_rough))[0]:
            room = xp.where(M.column_terms(backend.as_real(is_missed)) > 0, room, 0.0)
        slack = xp.maximum(xp.minimum(value - limits.low, limits.high - value), share * terms / 2)
        moved = backend.clip(v + room * _shortest_step(M, room, slack, miss, monitor), *box)
        v = xp.where(xp.abs(moved - wall) <= COLLAPSED * room, wall, moved)
    return v


def _shortest_step(M: LinearMap, room: Array, slack: Array, miss: Array, monitor: Monitor) -> Array:
    """The t of the shortest (t, s) with M (room t) + slack s = miss."""
    backend = M.backend
    xp = backend.xp
    length = xp.sqrt(M.weighted_row_squares(room * room) + slack * slack)
    scales = backend.ratio(xp.ones_like(length), length)
    free = Selection(backend, backend.nonzero(room > 0), room.shape[0])
    B = M.take_columns(free.index).scaled(scales, free.forward(room))
    e = xp.where(length > 0, (scales * slack) ** 2, 1.0)
    zeros = backend.zeros(B.shape[1])
    engine = make_engine(cheapest_solver(None, B, True), B, 0, True, monitor)
    system = Regularized(engine, backend, monitor, xp.zeros_like(e), first=DAMPING)
    system.factor(Kkt(None, zeros + 1, B, e))
    goal = GOAL * backend.norm(scales * miss) + backend.tiny
    step, _ = system.solve(zeros, scales * miss, Accuracy(goal, goal))
    return free.adjoint(xp.where(xp.isfinite(step), step, 0.0))
