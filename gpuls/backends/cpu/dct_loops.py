"""Numba loops around the FFTs of the split DCT.

They take no slices, which triple the time to compile. An index is unsigned, so that Numba need not
check for a negative one, which would stop a loop from vectorizing.
"""

from __future__ import annotations

from numpy import uint64

from gpuls.backends.cpu.jit import jit, ordered
from gpuls.typing import Array


@jit
def reorder(start: int, stop: int, x: Array, grid: Array) -> None:
    """Lay the even entries of x, then the odd ones backwards, along the rows of the grid.

    This fills columns start:stop of its upper half, and their mirror images in the lower.
    """
    height = grid.shape[0]
    width = x.size // height
    for i in range(height // 2):
        for step in range(stop - start):
            j = start + step
            even = 2 * (i * width + j)
            grid[i, uint64(j)] = x[uint64(even)]
            grid[height - 1 - i, uint64(width - 1 - j)] = x[uint64(even + 1)]


@jit
def unreorder(start: int, stop: int, x: Array, grid: Array) -> None:
    height = grid.shape[0]
    width = x.size // height
    for i in range(height // 2):
        for step in range(stop - start):
            j = start + step
            even = 2 * (i * width + j)
            x[uint64(even)] = grid[i, uint64(j)]
            x[uint64(even + 1)] = grid[height - 1 - i, uint64(width - 1 - j)]


@jit
def turn(start: int, stop: int, grid: Array, width: int, coarse: Array, fine: Array) -> None:
    """The twiddles between the two passes of a split FFT. Each array is seen as pairs of reals."""
    size = fine.shape[1] // 2
    for i in range(start, stop):
        for c in range(coarse.shape[1] // 2):
            first = c * size
            coarse_cos = coarse[i, 2 * c]
            coarse_sin = coarse[i, 2 * c + 1]
            for j in range(size if first + size <= width else width - first):
                cos = coarse_cos * fine[i, 2 * j] - coarse_sin * fine[i, 2 * j + 1]
                sin = coarse_sin * fine[i, 2 * j] + coarse_cos * fine[i, 2 * j + 1]
                real = uint64(2 * (first + j))
                imag = uint64(2 * (first + j) + 1)
                turned = cos * grid[i, real] - sin * grid[i, imag]
                grid[i, imag] = sin * grid[i, real] + cos * grid[i, imag]
                grid[i, real] = turned


@ordered
def sample(grid: Array, y: Array, order: Array, places: Array, weights: Array) -> None:
    """Each coefficient combines two entries of the grid, which is seen as pairs of reals."""
    for i in range(order.size):
        a = places[i, 0]
        b = places[i, 1]
        first = weights[i, 0] * grid[a, 0] + weights[i, 1] * grid[a, 1]
        y[order[i]] = first + (weights[i, 2] * grid[b, 0] + weights[i, 3] * grid[b, 1])


@ordered
def spread(grid: Array, y: Array, order: Array, places: Array, weights: Array) -> None:
    """The adjoint of `sample`."""
    for i in range(order.size):
        value = y[order[i]]
        a = places[i, 0]
        b = places[i, 1]
        grid[a, 0] += weights[i, 0] * value
        grid[a, 1] += weights[i, 1] * value
        grid[b, 0] += weights[i, 2] * value
        grid[b, 1] += weights[i, 3] * value
