"""Numba loops of the first-order kernels, each over the block i0:i1, j0:j1 of the state."""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.cpu.jit import helper, jit, ordered
from gpuls.typing import Array

Block = tuple[int, int, int, int]
Number = complex


@helper
def at(v: Array, i: int, j: int) -> Array:
    """Problem i's entry j, of an array that has a row for each problem or one for all, or of a
    constant. Deciding by type keeps gathers out of vector code."""
    if isinstance(v, float):
        return v
    return v[min(i, v.shape[0] - 1), j]


@helper
def dot(a: Number, b: Number) -> float:
    return a.real * b.real + a.imag * b.imag


@helper
def magnitude(a: Number) -> float:
    if isinstance(a, complex):
        return np.sqrt(dot(a, a))
    return abs(a)


@helper
def prox(v: Array, threshold: float, shrink: float, lb: float, ub: float) -> tuple[Array, float]:
    """The prox of one entry, and its share of the divergence."""
    if isinstance(v, complex):
        size = magnitude(v)
        cut = threshold / size if size > threshold else 1.0
        return v * ((1 - cut) * shrink), 1 - cut / 2 if cut < 1 else 0.0
    # Numba compiles both branches for either type, so here and below real ones say `.real`.
    x = (v.real - min(max(v.real, -threshold), threshold)) * shrink
    return min(max(x, lb), ub), 1.0 if (x != 0) & (x > lb) & (x < ub) else 0.0


@jit
def amp_move(
    block: Block, sums: Array, lam: Array, w: Array, l2: Array, lb: Array, ub: Array,
    x: Array, g: Array, h: Array, step: Array, L: Array, t: Array, beta: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        s, b, total = 1 / L[i], beta[i], 0.0
        length = s * t[i]
        threshold = length * lam[i]
        for j in range(np.uint64(j0), np.uint64(j1)):
            h[i, j] = g[i, j] + b * h[i, j]
            shrink = 1 / (1 + length * at(l2, i, j))
            new, share = prox(
                x[i, j] + s * h[i, j], threshold * at(w, i, j), shrink, at(lb, i, j), at(ub, i, j)
            )
            step[i, j] = new - x[i, j]
            x[i, j] = new
            total += share * shrink
        sums[0, i] = total


@jit
def descend(block: Block, sums: Array, g: Array, step: Array, image: Array) -> None:
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        gi, si, ui = g[i, j0:j1], step[i, j0:j1], image[i, j0:j1]
        moved = slope = 0.0
        for j in range(j1 - j0):
            e = si[j] * 1.0  # in double precision, where the product cannot underflow
            moved += dot(e, ui[j])
            slope += dot(e, gi[j])
            gi[j] -= ui[j]
        sums[0, i], sums[1, i] = moved, slope


@jit
def fista_propose(
    block: Block, sums: Array, lam: Array, w: Array, l2: Array, lb: Array, ub: Array,
    metric: Array, x: Array, g: Array, trial: Array, step: Array, last_step: Array,
    last_image: Array, L: Array, beta: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        b = beta[i]
        for j in range(np.uint64(j0), np.uint64(j1)):
            s = 1 / (L[i] * at(metric, i, j))
            v = x[i, j] + b * last_step[i, j] + s * (g[i, j] - b * last_image[i, j])
            ridge = at(l2, i, j)
            shrink = 1 / (1 + s * ridge) if ridge else 1.0
            trial[i, j], _ = prox(v, s * lam[i] * at(w, i, j), shrink, at(lb, i, j), at(ub, i, j))
            step[i, j] = trial[i, j] - x[i, j]


@jit
def fista_sums(
    block: Block, sums: Array, metric: Array, g: Array, step: Array, image: Array,
    last_step: Array, last_image: Array, beta: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        b = beta[i]
        moved = slope = bend = length = along = 0.0
        for j in range(np.uint64(j0), np.uint64(j1)):
            wide = step[i, j] * 1.0
            e = wide - b * last_step[i, j]
            moved += dot(wide, image[i, j])
            slope += dot(wide, g[i, j])
            bend += dot(e, image[i, j] - b * last_image[i, j])
            length += at(metric, i, j) * dot(e, e)
            along += at(metric, i, j) * dot(e, wide)
        sums[0, i], sums[1, i], sums[2, i] = moved, slope, bend
        sums[3, i], sums[4, i] = length, along


@jit
def fista_accept(
    block: Block, sums: Array, accept: Array, x: Array, g: Array, trial: Array, step: Array,
    image: Array, last_step: Array, last_image: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        if accept[i]:
            for j in range(np.uint64(j0), np.uint64(j1)):
                x[i, j] = trial[i, j]
                g[i, j] -= image[i, j]
                last_step[i, j], last_image[i, j] = step[i, j], image[i, j]


@helper
def pull(x: Array, g: Array, l2: float, lb: float, ub: float) -> float:
    """The size of the smooth slope, unless a bound holds it."""
    v = g - l2 * x
    if isinstance(x, complex):
        return magnitude(v)
    return 0.0 if ((x.real >= ub) & (v.real > 0)) | ((x.real <= lb) & (v.real < 0)) else abs(v)


@helper
def fenchel_young(x: Array, v: Array, lam: float, l2: float, lb: float, ub: float) -> float:
    size, over = magnitude(x), magnitude(v) - lam
    reach = 0.0 if over <= 0 else over / l2
    if isinstance(x, complex):
        return lam * size + l2 / 2 * size * size - dot(v, x) + reach * max(over, 0.0) / 2
    t = min(max(reach if v.real > 0 else -reach, lb), ub)
    if abs(t) == math.inf:
        return math.inf
    return lam * (size - abs(t)) + (l2 / 2 * (x.real + t) - v.real) * (x.real - t)


@jit
def gap_excess(
    block: Block, peaks: Array, lam: Array, w: Array, l2: Array, lb: Array, ub: Array,
    metric: Array, x: Array, g: Array, noise: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        excess, slope = 1.0 - 1e-15, 0.0
        for j in range(np.uint64(j0), np.uint64(j1)):
            level = lam[i] * at(w, i, j)
            ridge = at(l2, i, j)
            if (ridge == 0) & (magnitude(g[i, j]) <= excess * level):
                continue
            size = pull(x[i, j], g[i, j], ridge, at(lb, i, j), at(ub, i, j))
            if size > excess * level:
                if level > 0:
                    excess = size / level
                else:
                    slope = max(slope, size / np.sqrt(at(metric, i, j)) - noise[i])
        peaks[0, i], peaks[1, i] = excess, slope


@ordered
def gap_sums(
    block: Block, sums: Array, lam: Array, w: Array, l2: Array, lb: Array, ub: Array,
    metric: Array, x: Array, g: Array, noise: Array, alpha: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        value = scaled = whole = 0.0
        for j in range(np.uint64(j0), np.uint64(j1)):
            level, size = lam[i] * at(w, i, j), magnitude(x[i, j])
            # Once `whole` is infinite, only the scaled point still counts.
            share = 1.0 if whole < math.inf else alpha[i]
            if (size == 0) & (share * magnitude(g[i, j]) <= level):
                continue
            low, high = at(lb, i, j), at(ub, i, j)
            ridge = at(l2, i, j)
            value += level * size + ridge / 2 * size * size
            if level > 0:
                scaled += fenchel_young(x[i, j], alpha[i] * g[i, j], level, ridge, low, high)
                if whole < math.inf:
                    whole += fenchel_young(x[i, j], g[i, j], level, ridge, low, high)
            else:
                loose = pull(x[i, j], g[i, j], ridge, low, high) - noise[i] * np.sqrt(
                    at(metric, i, j)
                )
                scaled += max(loose, 0.0) * size
                whole += max(loose, 0.0) * size
        sums[0, i], sums[1, i], sums[2, i] = value, scaled, whole
