"""Numba loops around the FFTs of the split DCT."""

from __future__ import annotations

import math

from gpuls.backends.cpu.jit import jit
from gpuls.typing import Array


@jit
def reorder(start: int, stop: int, x: Array, grid: Array) -> None:
    """Lay the even entries of x, then the odd ones backwards, along the rows of the grid."""
    height = grid.shape[0]
    width = x.size // height
    for i in range(start, stop):
        part = x[2 * i * width : 2 * (i + 1) * width]
        front, back = grid[i], grid[height - 1 - i, width - 1 :: -1]
        for j in range(width):
            front[j], back[j] = part[2 * j], part[2 * j + 1]


@jit
def unreorder(start: int, stop: int, x: Array, grid: Array) -> None:
    height = grid.shape[0]
    width = x.size // height
    for i in range(start, stop):
        part = x[2 * i * width : 2 * (i + 1) * width]
        front, back = grid[i], grid[height - 1 - i, width - 1 :: -1]
        for j in range(width):
            part[2 * j], part[2 * j + 1] = front[j], back[j]


@jit
def turn(start: int, stop: int, grid: Array, width: int, coarse: Array, fine: Array) -> None:
    """The twiddles between the two passes of a split FFT."""
    size = fine.shape[1]
    for i in range(start, stop):
        for c in range(coarse.shape[1]):
            part, factor, factors = grid[i, c * size : min((c + 1) * size, width)], coarse[i, c], fine[i]
            for j in range(part.size):
                part[j] *= factor * factors[j]


@jit
def terms(k: int, n: int, bits: int, coarse: Array, fine: Array) -> tuple[int, int, complex, complex]:
    """Coefficient k is Re(alpha Z[a] + beta conj(Z[b])), for Z the half-length FFT."""
    root = coarse[k >> bits] * fine[k & (fine.size - 1)]
    square = root * root
    odd = 1j * root * (square * square)
    scale = math.sqrt((0.5 if k else 0.25) / n)
    a = k if k < n // 2 else k - n // 2
    return a, n // 2 - a if a else 0, scale * (root - odd), scale * (root + odd)


@jit
def sample(
    start: int, stop: int, grid: Array, y: Array, rows: Array, n: int, coarse: Array, fine: Array
) -> None:
    mask, shift, bits = grid.shape[0] - 1, round(math.log2(grid.shape[0])), round(math.log2(fine.size))
    for i in range(start, stop):
        a, b, alpha, beta = terms(rows[i], n, bits, coarse, fine)
        y[i] = (alpha * grid[a & mask, a >> shift] + beta.conjugate() * grid[b & mask, b >> shift]).real


@jit
def spread(grid: Array, y: Array, rows: Array, n: int, coarse: Array, fine: Array) -> None:
    """The adjoint of `sample`."""
    mask, shift, bits = grid.shape[0] - 1, round(math.log2(grid.shape[0])), round(math.log2(fine.size))
    for i in range(y.size):
        a, b, alpha, beta = terms(rows[i], n, bits, coarse, fine)
        grid[a & mask, a >> shift] += alpha.conjugate() * y[i]
        grid[b & mask, b >> shift] += beta * y[i]
