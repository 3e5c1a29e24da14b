"""Numba loops around the FFTs of the split DCT."""

from __future__ import annotations

import numpy as np

from gpuls.backends.cpu.jit import jit, ordered
from gpuls.typing import Array


@jit
def reorder(start: int, stop: int, x: Array, grid: Array) -> None:
    """Lay the even entries of x, then the odd ones backwards, along the rows of the grid."""
    height = grid.shape[0]
    width = x.size // height
    for i in range(start, stop):
        part = x[2 * i * width : 2 * (i + 1) * width]
        front = grid[i]
        back = grid[height - 1 - i, width - 1 :: -1]
        for j in range(width):
            front[j] = part[2 * j]
            back[j] = part[2 * j + 1]


@jit
def unreorder(start: int, stop: int, x: Array, grid: Array) -> None:
    height = grid.shape[0]
    width = x.size // height
    for i in range(start, stop):
        part = x[2 * i * width : 2 * (i + 1) * width]
        front = grid[i]
        back = grid[height - 1 - i, width - 1 :: -1]
        for j in range(width):
            part[2 * j] = front[j]
            part[2 * j + 1] = back[j]


@jit
def turn(start: int, stop: int, grid: Array, width: int, coarse: Array, fine: Array) -> None:
    """The twiddles between the two passes of a split FFT."""
    size = fine.shape[1]
    for i in range(start, stop):
        for c in range(coarse.shape[1]):
            part = grid[i, c * size : min((c + 1) * size, width)]
            factor = coarse[i, c]
            factors = fine[i]
            for j in range(part.size):
                part[j] *= factor * factors[j]


@ordered
def sample(start: int, stop: int, grid: Array, y: Array, places: Array, weights: Array) -> None:
    """Each coefficient is a combination of the real and imaginary parts of two grid entries."""
    for i in range(np.uint64(start), np.uint64(stop)):
        a = grid[places[i, 1]]
        b = grid[places[i, 2]]
        first = weights[i, 0] * a.real + weights[i, 1] * a.imag
        y[places[i, 0]] = first + (weights[i, 2] * b.real + weights[i, 3] * b.imag)


@ordered
def spread(start: int, stop: int, grid: Array, y: Array, places: Array, weights: Array) -> None:
    """The adjoint of `sample`, on the grid seen as pairs of reals."""
    for i in range(np.uint64(start), np.uint64(stop)):
        value = y[places[i, 0]]
        a = places[i, 1]
        b = places[i, 2]
        grid[a, 0] += weights[i, 0] * value
        grid[a, 1] += weights[i, 1] * value
        grid[b, 0] += weights[i, 2] * value
        grid[b, 1] += weights[i, 3] * value
