"""The loop behind `Kernels.filter_bank`."""

from __future__ import annotations

from numba import uint64

from gpuls.backends.cpu.jit import helper, jit
from gpuls.typing import Array

BLOCK = 1024  # The taps sweep this many entries at a time, which stay in the first-level cache.


@helper
def copy(
    a: Array, at: int, stride: int, b: Array, to: int, step: int, rows: int, width: int
) -> None:
    """The longer of the two loops goes inside."""
    if width > 2:
        for i in range(rows):
            for c in range(uint64(width)):
                b[uint64(to + i * step) + c] = a[uint64(at + i * stride) + c]
    else:
        for c in range(width):
            for i in range(rows):
                b[uint64(to + i * step + c)] = a[uint64(at + i * stride + c)]


@jit
def filter_bank(
    start: int,
    stop: int,
    x: Array,
    out: Array,
    n: int,
    inner: int,
    taps: Array,
    first: int,
    merges: bool,
    p: Array,
    q: Array,
    u: Array,
    v: Array,
) -> None:
    """The two inputs are copied out with their wrapped ends, so that every tap is a plain sweep."""
    half = n // 2
    count = taps.shape[0]

    # In each input and output, entries lie `step` apart, and the second begins at `next`.
    step_in, next_in = (1, n - half) if merges else (2, 1)
    step_out, next_out = (2, 1) if merges else (1, n - half)
    for line in range(start, stop):
        i = 0 * line
        while i < half + count - 1:
            row = (first + i) % half
            rows = min(half - row, half + count - 1 - i)
            at = (line * n + step_in * row) * inner
            copy(x, at, step_in * inner, p, i * inner, inner, rows, inner)
            copy(x, at + next_in * inner, step_in * inner, q, i * inner, inner, rows, inner)
            i += rows
        for low in range(0, half * inner, BLOCK):
            span = uint64(min(BLOCK, half * inner - low))
            for e in range(span):
                u[uint64(low) + e] = v[uint64(low) + e] = 0
            for t in range(count):
                up = taps[t, 0, 0]
                uq = taps[t, 0, 1]
                vp = taps[t, 1, 0]
                vq = taps[t, 1, 1]
                at = uint64(low + t * inner)
                for e in range(span):
                    u[uint64(low) + e] += up * p[at + e] + uq * q[at + e]
                    v[uint64(low) + e] += vp * p[at + e] + vq * q[at + e]
        copy(u, 0, inner, out, line * n * inner, step_out * inner, half, inner)
        copy(v, 0, inner, out, (line * n + next_out) * inner, step_out * inner, half, inner)

        # The last entry of an odd length passes through.
        source, target = (half, n - 1) if merges else (n - 1, half)
        for c in range(inner * (n % 2)):
            out[uint64((line * n + target) * inner + c)] = x[
                uint64((line * n + source) * inner + c)
            ]
