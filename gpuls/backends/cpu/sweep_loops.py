"""Numba loops of coordinate descent."""

from __future__ import annotations

import numpy as np

from gpuls.backends.cpu.jit import jit, ordered
from gpuls.backends.cpu.vector_loops import at, prox
from gpuls.typing import Array


@jit
def gram_sweeps(
    lam: float,
    w: Array,
    l2: Array,
    lb: Array,
    ub: Array,
    G: Array,
    x: Array,
    g: Array,
    scratch: Array,
    sweeps: int,
    tol: float,
) -> bool:
    """g is kept in the precision of G, for full-width vector code; `scratch` holds one number."""
    for _ in range(sweeps):
        largest = 0.0
        for j in range(x.size):
            if G[j, j] > 0:
                s = 1.0 / G[j, j]
                shrink = 1 / (1 + s * at(l2, 0, j))
                new, _ = prox(
                    x[j] + s * g[j], s * lam * at(w, 0, j), shrink, at(lb, 0, j), at(ub, 0, j)
                )
                if new != x[j]:
                    # Passing through `scratch` rounds the change to G's precision.
                    scratch[0] = new - x[j]
                    change = scratch[0]
                    column = G[j]
                    for i in range(x.size):
                        g[i] -= change * column[i]
                    largest = max(largest, abs(new - x[j]) * G[j, j])
                    x[j] = new
        if largest <= tol:
            return True
    return False


@ordered
def column_sweeps(
    lam: float,
    w: Array,
    l2: Array,
    lb: Array,
    ub: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    x: Array,
    r: Array,
    sweeps: int,
    tol: float,
) -> bool:
    for _ in range(sweeps):
        largest = 0.0
        for j in range(x.size):
            slope = square = 0.0
            for e in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                slope += data[e] * r[np.uint64(indices[e])]
                square += data[e] * data[e]
            if square > 0:
                s = 1 / square
                shrink = 1 / (1 + s * at(l2, 0, j))
                new, _ = prox(
                    x[j] + s * slope, s * lam * at(w, 0, j), shrink, at(lb, 0, j), at(ub, 0, j)
                )
                change = new - x[j]
                if change != 0:
                    for e in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                        r[np.uint64(indices[e])] -= change * data[e]
                    largest = max(largest, abs(change) * square)
                    x[j] = new
        if largest <= tol:
            return True
    return False
