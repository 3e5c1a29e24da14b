"""The portable definition of `Kernels.pivot`: a primal active-set method, on a whole batch.

Each round solves for the minimizer on the face, and steps towards it. If a bound or the penalty's
kink is in the way, that variable leaves the face. If not, the steepest one off the face enters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.arithmetic import Arithmetic
from gpuls.backends.state import RIDGE, Gram, Penalty
from gpuls.typing import Array

# A problem is solved after this many rounds in a row with no pivot. The second refines the first.
QUIET_ROUNDS = 2.0


class _Move(NamedTuple):
    x: Array
    length: Array
    """The share of the Newton step that was taken, (k, 1)."""
    leaves: Array
    """A mask of the variable that was in the way, if any."""


def pivot(
    backend: Arithmetic,
    penalty: Penalty,
    gram: Gram,
    x: Array,
    g: Array,
    noise: Array,
    limit: int,
    row: Array | None,
) -> tuple[Array, Array]:
    xp = backend.xp
    k, n = x.shape
    eye = backend.eye(n)
    G = gram.whole() + eye * penalty.l2[:, None, :]
    diagonal = xp.sum(G * eye, axis=-1)
    # A tiny ridge keeps a face of dependent columns solvable.
    H = G + eye * (max(RIDGE, 8 * backend.eps) * diagonal[:, None, :])
    row = backend.zeros(n) if row is None else row

    is_free = (x != 0) & (x > penalty.lb) & (x < penalty.ub) & (diagonal > 0)
    is_barred = xp.broadcast_to(diagonal <= 0, (k, n))
    sign = backend.sign(x)
    pivots = backend.zeros(k)
    quiet = backend.full(k, 0.0 if limit else QUIET_ROUNDS)
    for _ in range(limit + 2):
        is_open = (quiet < QUIET_ROUNDS)[:, None]
        may_pivot = pivots < limit

        step, multiplier = _newton_step(backend, H, is_free, g - penalty.levels * sign, row)
        move = _advance(backend, penalty, x, xp.where(is_free & is_open, step, 0.0), is_free, sign)
        g = g - (G @ (move.x - x)[..., None])[..., 0]
        x = move.x
        is_free = is_free & ~move.leaves
        # One that is thrown out as it enters was let in by rounding, and stays out.
        is_barred = is_barred | (move.leaves & (move.length <= 0))

        descent, way = descents(
            backend, penalty.levels, penalty.lb, penalty.ub, x, g - multiplier * row
        )
        rate = xp.where(is_free | is_barred, 0.0, backend.ratio(descent, xp.sqrt(diagonal)))
        is_steepest = backend.arange(n) == xp.argmax(rate, axis=-1, keepdims=True)
        enters = is_steepest & (rate > noise[:, None]) & (move.length >= 1) & is_open
        sign = xp.where(enters, way, sign)
        is_free = is_free | enters

        has_pivoted = xp.any(enters | move.leaves, axis=-1) & may_pivot
        pivots = pivots + backend.as_real(has_pivoted)
        quiet = xp.where(has_pivoted, 0.0, xp.where(may_pivot, quiet + 1, QUIET_ROUNDS))
        if backend.read(xp.min(quiet))[0] >= QUIET_ROUNDS:
            break
    return x, pivots


def _newton_step(
    backend: Arithmetic, H: Array, is_free: Array, slope: Array, row: Array
) -> tuple[Array, Array]:
    """The step to the minimizer on the face with row'step = 0, and that equality's multiplier."""
    xp = backend.xp
    on_face = xp.where(is_free[:, :, None] & is_free[:, None, :], H, backend.eye(H.shape[-1]))
    sides = xp.stack([xp.where(is_free, slope, 0.0), xp.where(is_free, row, 0.0)], axis=-1)
    solved = xp.linalg.solve(on_face, sides)
    from_slope = solved[..., 0]
    from_row = solved[..., 1]
    multiplier = backend.ratio(backend.dot(from_slope, row), backend.dot(from_row, row))[:, None]
    return from_slope - multiplier * from_row, multiplier


def _advance(
    backend: Arithmetic, penalty: Penalty, x: Array, step: Array, is_free: Array, sign: Array
) -> _Move:
    """Go along the step as far as the nearest bound, or the kink of a penalised variable."""
    xp = backend.xp
    has_kink = penalty.levels > 0
    low = xp.where(has_kink & (sign > 0), xp.maximum(penalty.lb, 0.0), penalty.lb)
    high = xp.where(has_kink & (sign < 0), xp.minimum(penalty.ub, 0.0), penalty.ub)
    wall = xp.where(step > 0, high, low)
    room = xp.where(step != 0, (wall - x) / xp.where(step != 0, step, 1.0), math.inf)

    length = xp.minimum(xp.min(room, axis=-1, keepdims=True), 1.0)
    is_nearest = backend.arange(x.shape[1]) == xp.argmin(room, axis=-1, keepdims=True)
    leaves = is_nearest & (length < 1)
    moved = xp.where(is_free, backend.clip(x + length * step, low, high), x)
    return _Move(xp.where(leaves, wall, moved), length, leaves)


def descents(
    backend: Arithmetic, lam: Array, lb: Array, ub: Array, x: Array, slope: Array
) -> tuple[Array, Array]:
    """How fast the objective falls as each variable moves, and the sign that it would then have."""
    xp = backend.xp
    up = xp.where(x < ub, slope - xp.where(x >= 0, lam, -lam), 0.0)
    down = xp.where(x > lb, -slope - xp.where(x <= 0, lam, -lam), 0.0)
    return xp.maximum(up, down), backend.sign(xp.where(x != 0, x, up - down))
