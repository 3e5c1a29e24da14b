"""The loop behind `Kernels.filter_bank`."""

from __future__ import annotations

from typing import Any

from numba import uint64

from gpuls.backends.cpu.jit import jit


@jit
def filter_bank(
    start: int, stop: int, x: Any, out: Any, n: int, inner: int, taps: Any, first: int,
    merges: bool, p: Any, q: Any, u: Any, v: Any,
) -> None:  # fmt: skip
    """The two inputs are copied out with their wrapped ends, so that every tap is a plain sweep."""
    half, count = n // 2, taps.shape[0]
    step_in, next_in = (1, half) if merges else (2, 1)
    step_out, next_out = (2, 1) if merges else (1, half)
    for line in range(start, stop):
        row = first % half
        for i in range(half + count - 1):
            a, b = uint64((line * n + step_in * row) * inner), uint64(next_in * inner)
            for c in range(uint64(inner)):
                p[uint64(i * inner) + c], q[uint64(i * inner) + c] = x[a + c], x[a + b + c]
            row = row + 1 if row + 1 < half else 0
        for low in range(0, half * inner, 1024):  # a block that stays in cache
            span = uint64(min(1024, half * inner - low))
            for e in range(span):
                u[uint64(low) + e] = v[uint64(low) + e] = 0
            for t in range(count):
                up, uq, vp, vq = taps[t, 0, 0], taps[t, 0, 1], taps[t, 1, 0], taps[t, 1, 1]
                at = uint64(low + t * inner)
                for e in range(span):
                    u[uint64(low) + e] += up * p[at + e] + uq * q[at + e]
                    v[uint64(low) + e] += vp * p[at + e] + vq * q[at + e]
        for i in range(half):
            a, b = uint64((line * n + step_out * i) * inner), uint64(next_out * inner)
            for c in range(uint64(inner)):
                out[a + c], out[a + b + c] = u[uint64(i * inner) + c], v[uint64(i * inner) + c]
