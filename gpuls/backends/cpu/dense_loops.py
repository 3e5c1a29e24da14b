"""Numba loops over the rows of a large matrix, where the cost is the trip through memory."""

from __future__ import annotations

from gpuls.backends.cpu.jit import jit
from gpuls.typing import Array


@jit
def normal(start: int, stop: int, A: Array, x: Array, out: Array, zero: float) -> None:
    """out += A'A x over some rows, using each four twice while they are in cache."""
    last = stop - 1
    for i in range(start, stop, 4):
        a, b, c, d = A[i], A[min(i + 1, last)], A[min(i + 2, last)], A[min(i + 3, last)]
        ax = bx = cx = dx = zero
        for j in range(x.size):
            ax += a[j] * x[j]
            bx += b[j] * x[j]
            cx += c[j] * x[j]
            dx += d[j] * x[j]
        bx = bx if i + 1 < stop else zero
        cx = cx if i + 2 < stop else zero
        dx = dx if i + 3 < stop else zero
        for j in range(x.size):
            out[j] += ax * a[j] + bx * b[j] + cx * c[j] + dx * d[j]
