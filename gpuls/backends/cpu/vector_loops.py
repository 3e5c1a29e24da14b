"""Numba loops of the first-order kernels, each over the block i0:i1, j0:j1 of the state."""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.cpu.jit import jit
from gpuls.typing import Array

Block = tuple[int, int, int, int]
Number = complex


@jit
def at(v: Array, j: int) -> float:
    return v[j] if v.size > 1 else v[0]


@jit
def dot(a: Number, b: Number) -> float:
    if isinstance(a, complex):
        return a.real * b.real + a.imag * b.imag
    return a * b


@jit
def magnitude(a: Number) -> float:
    if isinstance(a, complex):
        return math.sqrt(dot(a, a))
    return abs(a)


@jit
def prox(v: Array, threshold: float, shrink: float, lb: float, ub: float) -> tuple[Array, float]:
    """The prox of one entry, and its share of the divergence."""
    if isinstance(v, complex):
        size = magnitude(v)
        cut = threshold / size if size > threshold else 1.0
        return v * ((1 - cut) * shrink), 1 - cut / 2 if cut < 1 else 0.0
    x = (v - min(max(v, -threshold), threshold)) * shrink
    return min(max(x, lb), ub), 1.0 if (x != 0) & (x > lb) & (x < ub) else 0.0


@jit
def amp_move(
    block: Block, sums: Array, lam: Array, w: Array, l2: float, lb: Array, ub: Array,
    x: Array, g: Array, h: Array, step: Array, L: Array, t: Array, beta: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    plain, w0, lb0, ub0 = w.size == 1 and lb.size == 1 and ub.size == 1, w[0], lb[0], ub[0]
    for i in range(i0, i1):
        s, b, total = 1 / L[i], beta[i], 0.0
        threshold, shrink = s * t[i] * lam[i], 1 / (1 + s * t[i] * l2)
        xi, gi, hi, si = x[i, j0:j1], g[i, j0:j1], h[i, j0:j1], step[i, j0:j1]
        for j in range(j1 - j0):
            wj, low, high = (w0, lb0, ub0) if plain else (at(w, j0 + j), at(lb, j0 + j), at(ub, j0 + j))
            hi[j] = gi[j] + b * hi[j]
            new, share = prox(xi[j] + s * hi[j], threshold * wj, shrink, low, high)
            si[j] = new - xi[j]
            xi[j] = new
            total += share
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
    block: Block, sums: Array, lam: Array, w: Array, l2: float, lb: Array, ub: Array,
    metric: Array, x: Array, g: Array, trial: Array, step: Array, last_step: Array,
    last_image: Array, L: Array, beta: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        m, b = metric[min(i, metric.shape[0] - 1)], beta[i]
        for j in range(np.uint64(j0), np.uint64(j1)):
            s = 1 / (L[i] * at(m, j))
            v = x[i, j] + b * last_step[i, j] + s * (g[i, j] - b * last_image[i, j])
            shrink = 1 / (1 + s * l2) if l2 else 1.0
            trial[i, j], _ = prox(v, s * lam[i] * at(w, j), shrink, at(lb, j), at(ub, j))
            step[i, j] = trial[i, j] - x[i, j]


@jit
def fista_sums(
    block: Block, sums: Array, metric: Array, g: Array, step: Array, image: Array,
    last_step: Array, last_image: Array, beta: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        m, b = metric[min(i, metric.shape[0] - 1)], beta[i]
        moved = slope = bend = length = along = 0.0
        for j in range(np.uint64(j0), np.uint64(j1)):
            wide = step[i, j] * 1.0
            e = wide - b * last_step[i, j]
            moved += dot(wide, image[i, j])
            slope += dot(wide, g[i, j])
            bend += dot(e, image[i, j] - b * last_image[i, j])
            length += at(m, j) * dot(e, e)
            along += at(m, j) * dot(e, wide)
        sums[0, i], sums[1, i], sums[2, i], sums[3, i], sums[4, i] = moved, slope, bend, length, along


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


@jit
def pull(x: Array, g: Array, l2: float, lb: float, ub: float) -> float:
    """The size of the smooth slope, unless a bound holds it."""
    v = g - l2 * x
    if isinstance(x, complex):
        return magnitude(v)
    return 0.0 if (x >= ub and v > 0) or (x <= lb and v < 0) else abs(v)


@jit
def fenchel_young(x: Array, v: Array, lam: float, l2: float, lb: float, ub: float) -> float:
    size, over = magnitude(x), magnitude(v) - lam
    reach = 0.0 if over <= 0 else over / l2
    if isinstance(x, complex):
        return lam * size + l2 / 2 * size * size - dot(v, x) + reach * max(over, 0.0) / 2
    t = min(max(reach if v > 0 else -reach, lb), ub)
    if abs(t) == math.inf:
        return math.inf
    return lam * (size - abs(t)) + (l2 / 2 * (x + t) - v) * (x - t)


@jit
def gap_excess(
    block: Block, peaks: Array, lam: Array, w: Array, l2: float, lb: Array, ub: Array,
    metric: Array, x: Array, g: Array, noise: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        m, excess, slope = metric[min(i, metric.shape[0] - 1)], 1.0 - 1e-15, 0.0
        for j in range(np.uint64(j0), np.uint64(j1)):
            size, level = pull(x[i, j], g[i, j], l2, at(lb, j), at(ub, j)), lam[i] * at(w, j)
            if size > excess * level:
                if level > 0:
                    excess = size / level
                else:
                    slope = max(slope, size / math.sqrt(at(m, j)) - noise[i])
        peaks[0, i], peaks[1, i] = excess, slope


@jit
def gap_sums(
    block: Block, sums: Array, lam: Array, w: Array, l2: float, lb: Array, ub: Array,
    metric: Array, x: Array, g: Array, noise: Array, alpha: Array,
) -> None:  # fmt: skip
    i0, i1, j0, j1 = block
    for i in range(i0, i1):
        m = metric[min(i, metric.shape[0] - 1)]
        value = scaled = whole = support = 0.0
        for j in range(np.uint64(j0), np.uint64(j1)):
            level, size = lam[i] * at(w, j), magnitude(x[i, j])
            if size == 0 and magnitude(g[i, j]) <= level:
                continue
            low, high = at(lb, j), at(ub, j)
            value += level * size + l2 / 2 * size * size
            support += size != 0
            if level > 0:
                scaled += fenchel_young(x[i, j], alpha[i] * g[i, j], level, l2, low, high)
                whole += fenchel_young(x[i, j], g[i, j], level, l2, low, high)
            else:
                loose = pull(x[i, j], g[i, j], l2, low, high) - noise[i] * math.sqrt(at(m, j))
                scaled += max(loose, 0.0) * size
                whole += max(loose, 0.0) * size
        sums[0, i], sums[1, i], sums[2, i], sums[3, i] = value, scaled, whole, support
