"""Numba loops of the first-order kernels, each over a block of the state's rows and columns.

Each leaves its sums over the block in the rows of `sums`, with a column for each problem.
"""

from __future__ import annotations

import numpy as np

from gpuls.backends.cpu.jit import helper, jit
from gpuls.typing import Array

# The first row and the one past the last, and then the same for the columns.
Block = tuple[int, int, int, int]
# A `Penalty`, in which each table that is constant is a number.
Terms = tuple[Array, Array, Array, Array, Array]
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
        share = 1 - cut / 2 if cut < 1 else 0.0
        return v * ((1 - cut) * shrink), share
    # Numba compiles both branches for either type, so here and below real ones say `.real`.
    x = (v.real - min(max(v.real, -threshold), threshold)) * shrink
    is_free = (x != 0) & (x > lb) & (x < ub)
    return min(max(x, lb), ub), 1.0 if is_free else 0.0


@jit
def amp(
    block: Block,
    sums: Array,
    terms: Terms,
    x: Array,
    g: Array,
    h: Array,
    step: Array,
    image: Array,
    L: Array,
    t: Array,
    beta: Array,
) -> None:
    """One pass that takes the last step's image into g, and makes the next."""
    first_row, end_row, first, end = block
    lam, weights, l2, lb, ub = terms
    for i in range(first_row, end_row):
        inverse = 1 / L[i]
        momentum = beta[i]
        length = inverse * t[i]
        threshold = length * lam[i]
        moved = slope = divergence = 0.0
        for j in range(np.uint64(first), np.uint64(end)):
            # The product is in double precision, where it cannot underflow.
            wide = step[i, j] * 1.0
            moved += dot(wide, image[i, j])
            slope += dot(wide, g[i, j])
            gradient = g[i, j] - image[i, j]
            pull = gradient + momentum * h[i, j]

            old = x[i, j]
            shrink = 1 / (1 + length * at(l2, i, j))
            level = threshold * at(weights, i, j)
            new, share = prox(old + inverse * pull, level, shrink, at(lb, i, j), at(ub, i, j))
            divergence += share * shrink
            g[i, j] = gradient
            h[i, j] = pull
            x[i, j] = new
            step[i, j] = new - old
        sums[0, i] = moved
        sums[1, i] = slope
        sums[2, i] = divergence


@jit
def descend(block: Block, sums: Array, g: Array, step: Array, image: Array) -> None:
    first_row, end_row, first, end = block
    for i in range(first_row, end_row):
        moved = slope = 0.0
        for j in range(np.uint64(first), np.uint64(end)):
            wide = step[i, j] * 1.0
            moved += dot(wide, image[i, j])
            slope += dot(wide, g[i, j])
            g[i, j] -= image[i, j]
        sums[0, i] = moved
        sums[1, i] = slope


@jit
def fista_propose(
    block: Block,
    sums: Array,
    terms: Terms,
    metric: Array,
    x: Array,
    g: Array,
    trial: Array,
    step: Array,
    last_step: Array,
    last_image: Array,
    L: Array,
    beta: Array,
) -> None:
    first_row, end_row, first, end = block
    lam, weights, l2, lb, ub = terms
    for i in range(first_row, end_row):
        momentum = beta[i]
        for j in range(np.uint64(first), np.uint64(end)):
            length = 1 / (L[i] * at(metric, i, j))
            ahead = x[i, j] + momentum * last_step[i, j]
            v = ahead + length * (g[i, j] - momentum * last_image[i, j])
            ridge = at(l2, i, j)
            shrink = 1 / (1 + length * ridge) if ridge else 1.0
            threshold = length * lam[i] * at(weights, i, j)
            trial[i, j], _ = prox(v, threshold, shrink, at(lb, i, j), at(ub, i, j))
            step[i, j] = trial[i, j] - x[i, j]


@jit
def fista_sums(
    block: Block,
    sums: Array,
    metric: Array,
    g: Array,
    step: Array,
    image: Array,
    last_step: Array,
    last_image: Array,
    beta: Array,
) -> None:
    first_row, end_row, first, end = block
    for i in range(first_row, end_row):
        momentum = beta[i]
        moved = slope = bend = length = along = 0.0
        for j in range(np.uint64(first), np.uint64(end)):
            wide = step[i, j] * 1.0
            turn = wide - momentum * last_step[i, j]
            moved += dot(wide, image[i, j])
            slope += dot(wide, g[i, j])
            bend += dot(turn, image[i, j] - momentum * last_image[i, j])
            length += at(metric, i, j) * dot(turn, turn)
            along += at(metric, i, j) * dot(turn, wide)
        sums[0, i] = moved
        sums[1, i] = slope
        sums[2, i] = bend
        sums[3, i] = length
        sums[4, i] = along


@jit
def fista_accept(
    block: Block,
    sums: Array,
    accept: Array,
    x: Array,
    g: Array,
    trial: Array,
    step: Array,
    image: Array,
    last_step: Array,
    last_image: Array,
) -> None:
    first_row, end_row, first, end = block
    for i in range(first_row, end_row):
        if accept[i]:
            for j in range(np.uint64(first), np.uint64(end)):
                x[i, j] = trial[i, j]
                g[i, j] -= image[i, j]
                last_step[i, j] = step[i, j]
                last_image[i, j] = image[i, j]
