"""The Numba form of `simplex.l1_vertex`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuls.backends.cpu.jit import helper, jit
from gpuls.backends.simplex import MULTIPLIER_NOISE, PARALLEL
from gpuls.typing import Array


class Fit(NamedTuple):
    columns: Array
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
def list_crossings(fit: Fit, now: Tableau, j: int, way: float, room: Crossings) -> int:
    """Fill the room for edge j, and return how many rows it crosses."""
    z = room.z
    for i in range(z.size):
        z[i] = 0.0
    for c in range(now.basis.size):
        share = way * now.edges[j, c]
        for i in range(z.size):
            z[i] += share * fit.columns[c, i]
    fastest = 0.0
    for i in range(z.size):
        fastest = max(fastest, abs(z[i]))

    # Each row is written, and then kept or not, since a branch here could not be predicted.
    count = 0
    for i in range(z.size):
        room.rows[count] = i
        room.breaks[count] = max(-now.r[i] / z[i], 0.0)
        count += (now.u[i] * z[i] < 0) & (abs(z[i]) > PARALLEL * fastest)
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


@jit
def pivot_to_vertex(fit: Fit, now: Tableau, room: Crossings, widest: float, limit: int) -> int:
    """Returns the number of pivots."""
    for pivots in range(limit):
        j, way, fall = leaving(fit, now, pivots, MULTIPLIER_NOISE * widest)
        if j < 0:
            return pivots
        place = weighted_median(fit, room, list_crossings(fit, now, j, way, room), fall)
        if place < 0:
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
