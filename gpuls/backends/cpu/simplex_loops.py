"""The Numba form of `simplex.l1_vertices`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuls.backends.cpu.jit import helper, unaliased
from gpuls.backends.simplex import CORRECTIONS, MULTIPLIER_NOISE, PARALLEL, Fits, Vertices
from gpuls.typing import Array

# The median is sought only among the crossings within some reach. That starts from the last step,
# and grows by this factor, at most this often, until the loss stops falling inside it.
REACH_GROWTH = 3.0
REACH_TRIES = 8


class Fit(NamedTuple):
    columns: Array
    d: Array
    low: Array
    high: Array


class Tableau(NamedTuple):
    """The state of the method, which the loop updates in place."""

    basis: Array
    edges: Array
    """Row j is the change of x that moves only the basis's row j, by 1."""
    r: Array
    u: Array
    lean: Array
    """A'u."""


class Crossings(NamedTuple):
    """Room for the rows that an edge crosses."""

    z: Array
    """How fast each residual changes."""
    breaks: Array
    """The step at which each crossing happens."""
    rows: Array


@helper
def leaving(fit: Fit, now: Tableau, pivots: int, noise: float) -> tuple[int, float, float]:
    """The place in the basis, or -1; the way that it goes; and how fast the loss then falls."""
    n = now.basis.size
    place = -1
    way = fall = steepest = 0.0
    for j in range(n):
        multiplier = square = 0.0
        for c in range(n):
            multiplier -= now.edges[j, c] * now.lean[c]
            square += now.edges[j, c] * now.edges[j, c]
        row = now.basis[j]
        above = multiplier - (fit.high[row] if row >= 0 else 0.0)
        below = (fit.low[row] if row >= 0 else 0.0) - multiplier
        excess = max(above, below)
        rate = excess / np.sqrt(square)
        if j == pivots if pivots < n else (excess > noise) & (rate > steepest):
            place = j
            way = 1.0 if above > below else -1.0
            fall = excess
            steepest = rate
    return place, way, fall


@helper
def find_breaks(fit: Fit, now: Tableau, j: int, way: float, room: Crossings) -> None:
    """For each row, the step along edge j that crosses it, or infinity."""
    z = room.z
    for i in range(z.size):
        z[i] = 0.0
    for c in range(now.basis.size):
        share = way * now.edges[j, c]
        for i in range(z.size):
            z[i] += share * fit.columns[c, i]

    square = 0.0
    for i in range(z.size):
        square += z[i] * z[i]
    least = PARALLEL * np.sqrt(square)
    for i in range(z.size):
        crosses = (now.u[i] * z[i] < 0) & (abs(z[i]) > least)
        step = max(-now.r[i] / z[i], 0.0)
        room.breaks[i] = step if crosses else np.inf


@helper
def enough_reach(fit: Fit, room: Crossings, last_step: float, fall: float) -> float:
    """A step by which the rises add up to `fall`. These passes vectorize, as a search cannot."""
    reach = last_step
    for _ in range(REACH_TRIES * (last_step > 0)):
        reach *= REACH_GROWTH
        rise = 0.0
        for i in range(room.z.size):
            rise += (fit.high[i] - fit.low[i]) * abs(room.z[i]) * (room.breaks[i] < reach)
        # The search adds the same rises in another order, and must not fall short by rounding.
        if rise > fall * (1 + PARALLEL):
            return reach
    return np.inf


@helper
def list_crossings(room: Crossings, reach: float) -> int:
    """Put the crossings within reach first, and return how many they are."""
    # Each row is written, and then kept or not, since a branch here could not be predicted.
    count = 0
    for i in range(room.z.size):
        step = room.breaks[i]
        room.rows[count] = i
        room.breaks[count] = step
        count += step < reach
    return count


@helper
def exchange(room: Crossings, a: int, b: int) -> None:
    room.rows[a], room.rows[b] = room.rows[b], room.rows[a]
    room.breaks[a], room.breaks[b] = room.breaks[b], room.breaks[a]


@helper
def weighted_median(fit: Fit, room: Crossings, count: int, fall: float) -> int:
    """The crossing at which the rises first reach `fall`, or -1. Those before it are put first."""
    first = 0
    stop = count
    while first < stop:
        exchange(room, (first + stop) // 2, stop - 1)
        middle = room.breaks[stop - 1]
        split = first
        for i in range(first, stop - 1):
            is_before = room.breaks[i] < middle
            exchange(room, i, split)
            split += is_before
        exchange(room, split, stop - 1)

        rise = own = 0.0
        for i in range(first, split + 1):
            row = room.rows[i]
            rise += own
            own = (fit.high[row] - fit.low[row]) * abs(room.z[row])
        if rise >= fall and split > first:
            stop = split
        elif rise + own >= fall:
            return split
        else:
            fall -= rise + own
            first = split + 1
    return -1


@helper
def set_multiplier(fit: Fit, now: Tableau, row: int, value: float) -> None:
    change = value - now.u[row]
    now.u[row] = value
    for c in range(now.lean.size):
        now.lean[c] += change * fit.columns[c, row]


@helper
def replace_edge(fit: Fit, now: Tableau, j: int, row: int) -> None:
    edges = now.edges
    n = now.basis.size
    along = 0.0
    for c in range(n):
        along += edges[j, c] * fit.columns[c, row]
    for c in range(n):
        edges[j, c] /= along
    for other in range(n):
        along = 0.0
        for c in range(n):
            along += edges[other, c] * fit.columns[c, row]
        for c in range(n * (other != j)):
            edges[other, c] -= along * edges[j, c]
    now.basis[j] = row


@helper
def find_lean(fit: Fit, now: Tableau) -> None:
    for c in range(now.lean.size):
        total = 0.0
        for i in range(now.u.size):
            total += fit.columns[c, i] * now.u[i]
        now.lean[c] = total


@helper
def begin(fit: Fit, now: Tableau, jittered: Array) -> float:
    """Start from x = 0 with no basis, and return the widest range of slopes."""
    widest = 0.0
    for i in range(now.r.size):
        now.r[i] = jittered[i]
        now.u[i] = fit.high[i] if jittered[i] > 0 else fit.low[i]
        widest = max(widest, fit.high[i] - fit.low[i])
    for j in range(now.basis.size):
        now.basis[j] = -1
        for c in range(now.basis.size):
            now.edges[j, c] = j == c
    find_lean(fit, now)
    return widest


@helper
def correct(fit: Fit, now: Tableau, x: Array) -> None:
    """Move x onto the rows of the basis, and their multipliers to where A'u = 0."""
    find_lean(fit, now)
    for j in range(x.size):
        row = now.basis[j]
        if row >= 0:
            residual = fit.d[row]
            for c in range(x.size):
                residual -= fit.columns[c, row] * x[c]
            for c in range(x.size):
                x[c] += residual * now.edges[j, c]
                now.u[row] -= now.edges[j, c] * now.lean[c]


@helper
def pivot_to_vertex(fit: Fit, now: Tableau, room: Crossings, widest: float, limit: int) -> int:
    """Returns the number of pivots."""
    step = 0.0
    for pivots in range(limit):
        j, way, fall = leaving(fit, now, pivots, MULTIPLIER_NOISE * widest)
        if j < 0:
            return pivots
        find_breaks(fit, now, j, way, room)
        count = list_crossings(room, enough_reach(fit, room, step, fall))
        place = weighted_median(fit, room, count, fall)
        if place < 0:
            if pivots < now.basis.size:
                continue  # This variable moves no row that has a weight, so it stays at zero.
            return pivots

        step = room.breaks[place]
        for i in range(now.r.size):
            now.r[i] += step * room.z[i]
        for i in range(place):
            row = room.rows[i]
            set_multiplier(fit, now, row, fit.high[row] + fit.low[row] - now.u[row])
        row = now.basis[j]
        if row >= 0:
            set_multiplier(fit, now, row, fit.high[row] if way > 0 else fit.low[row])
        row = room.rows[place]
        set_multiplier(fit, now, row, 0.0)
        replace_edge(fit, now, j, row)
    return limit


@unaliased
def l1_vertices(fits: Fits, limit: int, found: Vertices, now: Tableau, room: Crossings) -> None:
    for k in range(fits.d.shape[0]):
        columns = fits.columns[k % fits.columns.shape[0]]
        fit = Fit(columns, fits.d[k], fits.low[k], fits.high[k])
        widest = begin(fit, now, fits.jittered[k])
        found.pivots[k] = pivot_to_vertex(fit, now, room, widest, limit)
        for _ in range(CORRECTIONS):
            correct(fit, now, found.x[k])
        for i in range(now.u.size):
            found.u[k, i] = now.u[i]


def workspace(n: int, p: int) -> tuple[Tableau, Crossings]:
    now = Tableau(np.empty(n, np.int64), np.empty((n, n)), np.empty(p), np.empty(p), np.empty(n))
    return now, Crossings(np.empty(p), np.empty(p + 1), np.empty(p + 1, np.int64))
