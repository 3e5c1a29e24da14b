"""The Numba loops behind `Kernels.fenchel_sums`, over blocks as in vector_loops.py."""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.cpu.jit import helper, jit, ordered
from gpuls.backends.cpu.lanes import WIDTH, if_above, load, spread, store
from gpuls.backends.cpu.vector_loops import Block, Terms, at, dot, magnitude
from gpuls.typing import Array


@helper
def pull(x: Array, g: Array, l2: float, lb: float, ub: float) -> float:
    """The size of the smooth slope, unless a bound holds it."""
    v = g - l2 * x
    if isinstance(x, complex):
        return magnitude(v)
    is_held = ((x.real >= ub) & (v.real > 0)) | ((x.real <= lb) & (v.real < 0))
    return 0.0 if is_held else abs(v)


@helper
def fenchel_young(x: Array, v: Array, lam: float, l2: float, lb: float, ub: float) -> float:
    """h(x) + h*(v) - v x for the penalty h of one entry."""
    size = magnitude(x)
    over = magnitude(v) - lam
    reach = 0.0 if over <= 0 else over / l2
    if isinstance(x, complex):
        return lam * size + l2 / 2 * size * size - dot(v, x) + reach * max(over, 0.0) / 2
    # The supremum in h*(v) is reached at t.
    t = min(max(reach if v.real > 0 else -reach, lb), ub)
    if abs(t) == math.inf:
        return math.inf
    return lam * (size - abs(t)) + (l2 / 2 * (x.real + t) - v.real) * (x.real - t)


@jit
def gap_excess(
    block: Block, peaks: Array, terms: Terms, metric: Array, x: Array, g: Array, noise: Array
) -> None:
    """The largest pull over its level, or about 1; and the steepest unpenalised slope."""
    first_row, end_row, first, end = block
    lam, weights, l2, lb, ub = terms
    for i in range(first_row, end_row):
        excess = 1.0 - 1e-15
        slope = 0.0
        for j in range(np.uint64(first), np.uint64(end)):
            level = lam[i] * at(weights, i, j)
            ridge = at(l2, i, j)
            if (ridge == 0) & (magnitude(g[i, j]) <= excess * level):
                continue
            size = pull(x[i, j], g[i, j], ridge, at(lb, i, j), at(ub, i, j))
            if size > excess * level:
                if level > 0:
                    excess = size / level
                else:
                    slope = max(slope, size / np.sqrt(at(metric, i, j)) - noise[i])
        peaks[0, i] = excess
        peaks[1, i] = slope


@ordered
def gap_sums(
    block: Block,
    sums: Array,
    terms: Terms,
    metric: Array,
    x: Array,
    g: Array,
    noise: Array,
    alpha: Array,
) -> None:
    """The penalty, and the Fenchel-Young sums at alpha times the residual and at the whole one."""
    first_row, end_row, first, end = block
    lam, weights, l2, lb, ub = terms
    for i in range(first_row, end_row):
        value = scaled = whole = 0.0
        for j in range(np.uint64(first), np.uint64(end)):
            level = lam[i] * at(weights, i, j)
            size = magnitude(x[i, j])
            # Once `whole` is infinite, only the scaled point still counts.
            share = 1.0 if whole < math.inf else alpha[i]
            if (size == 0) & (share * magnitude(g[i, j]) <= level):
                continue
            low = at(lb, i, j)
            high = at(ub, i, j)
            ridge = at(l2, i, j)
            value += level * size + ridge / 2 * size * size
            if level > 0:
                scaled += fenchel_young(x[i, j], alpha[i] * g[i, j], level, ridge, low, high)
                if whole < math.inf:
                    whole += fenchel_young(x[i, j], g[i, j], level, ridge, low, high)
            else:
                rounding = noise[i] * np.sqrt(at(metric, i, j))
                loose = max(pull(x[i, j], g[i, j], ridge, low, high) - rounding, 0.0)
                scaled += loose * size
                whole += loose * size
        sums[0, i] = value
        sums[1, i] = scaled
        sums[2, i] = whole


@jit
def plain_sums(block: Block, sums: Array, levels: Array, x: Array, g: Array, room: Array) -> None:
    """For a real lasso with one level and no other term, all that the gap needs is one pass.

    The sums are those of level |x| and of level |x| - g x, and then comes the largest |g|.
    """
    first_row, end_row, first, end = block
    whole = end - (end - first) % WIDTH
    zero = spread(0.0)
    for i in range(first_row, end_row):
        level = spread(levels[i])
        values = slacks = peaks = zero
        for j in range(first, whole, WIDTH):
            entries = load(x, i, j)
            slopes = load(g, i, j)
            costs = level * if_above(entries, zero, entries, zero - entries)
            values = values + costs
            slacks = slacks + (costs - slopes * entries)
            pulls = if_above(slopes, zero, slopes, zero - slopes)
            peaks = if_above(pulls, peaks, pulls, peaks)
        store(room, 0, 0, values)
        store(room, 1, 0, slacks)
        store(room, 2, 0, peaks)

        for j in range(whole, end):
            cost = levels[i] * abs(x[i, j])
            room[0, 0] += cost
            room[1, 0] += cost - g[i, j] * x[i, j]
            room[2, 0] = max(room[2, 0], abs(g[i, j]))
        for lane in range(WIDTH):
            sums[0, i] += room[0, lane]
            sums[1, i] += room[1, lane]
            sums[2, i] = max(sums[2, i], room[2, lane])
