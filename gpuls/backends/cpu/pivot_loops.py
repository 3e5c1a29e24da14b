"""The Numba form of `Kernels.pivot`: an active-set method with an updated Cholesky factor.

The face holds the m free variables. With L L' their Gram matrix, the rows of Y hold L^-1 times
their slopes and L^-1 times the equality row, so that a Newton step costs one back substitution.
"""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.cpu.jit import jit
from gpuls.backends.cpu.vector_loops import at
from gpuls.backends.state import RIDGE
from gpuls.typing import Array

# Beyond this many variables, pivots price only a short list of candidates between full passes.
FULL_PRICING = 192
CANDIDATES = 24
BOUND, FREE, BARRED = 0, 1, 2


@jit
def inner(a: Array, i: int, b: Array, j: int, size: int) -> float:
    total = 0.0
    for c in range(size):
        total += a[i, c] * b[j, c]
    return total


@jit
def append(L: Array, Y: Array, face: Array, m: int, G: Array, slope: float, a: float) -> None:
    """Extend the factor by the variable face[m]."""
    j = face[m]
    for i in range(m):
        L[m, i] = G[j, face[i]]
    for i in range(m):
        L[m, i] = (L[m, i] - inner(L, i, L, m, i)) * Y[3, i]
    L[m, m] = math.sqrt(max(G[j, j] - inner(L, m, L, m, m), 0.0) + RIDGE * G[j, j])
    Y[3, m] = 1 / L[m, m]
    Y[0, m] = (slope - inner(L, m, Y, 0, m)) * Y[3, m]
    Y[1, m] = (a - inner(L, m, Y, 1, m)) * Y[3, m]


@jit
def remove(L: Array, Y: Array, face: Array, m: int, out: int) -> None:
    """Drop face[out], and restore the triangle by Givens rotations."""
    for i in range(out, m - 1):
        face[i] = face[i + 1]
        for c in range(i + 2):
            L[i, c] = L[i + 1, c]
    for c in range(out, m - 1):
        Y[3, c] = 1 / math.sqrt(L[c, c] ** 2 + L[c, c + 1] ** 2)
        cos, sin = L[c, c] * Y[3, c], L[c, c + 1] * Y[3, c]
        for i in range(c, m - 1):
            L[i, c], L[i, c + 1] = cos * L[i, c] + sin * L[i, c + 1], cos * L[i, c + 1] - sin * L[i, c]
        for i in range(2):
            Y[i, c], Y[i, c + 1] = cos * Y[i, c] + sin * Y[i, c + 1], cos * Y[i, c + 1] - sin * Y[i, c]


@jit
def gain(x: float, slope: float, lam: float, lb: float, ub: float) -> float:
    """The rate of descent from moving a fixed variable, negative if it should move down."""
    up = slope - (lam if x >= 0 else -lam) if x < ub else 0.0
    down = -slope - (lam if x <= 0 else -lam) if x > lb else 0.0
    return up if up > 0 else -down if down > 0 else 0.0


@jit
def pivot_one(
    lam: Array, lb: Array, ub: Array, G: Array, x: Array, g: Array, a: Array, noise: float,
    limit: int, L: Array, Y: Array, V: Array, marks: Array,
) -> int:  # fmt: skip
    n, capacity = x.size, L.shape[0]
    face, role, listed = marks[0], marks[1], marks[2]
    sign, synced, unit, slope, score = V[0], V[1], V[2], V[3], V[4]
    m = pivots = calm = count = 0
    for j in range(n):
        synced[j], role[j] = x[j], BOUND if unit[j] > 0 else BARRED
        if x[j] != 0 and lb[j] < x[j] < ub[j] and unit[j] > 0:
            if m == capacity:
                return -1
            face[m], role[j], sign[j] = j, FREE, 1.0 if x[j] > 0 else -1.0
            append(L, Y, face, m, G, g[j] - lam[j] * sign[j], a[j])
            m += 1
    while pivots < limit:
        # The Newton step on the face, in Y[2], as far as the nearest bound or kink.
        aa = inner(Y, 1, Y, 1, m)
        nu = inner(Y, 0, Y, 1, m) / aa if aa > 0 else 0.0
        for i in range(m):
            Y[2, i] = Y[0, i] - nu * Y[1, i]
        alpha, out, stop = 1.0, -1, 0.0
        for i in range(m - 1, -1, -1):
            e, j = Y[2, i] * Y[3, i], face[i]
            Y[2, i] = e
            for c in range(i):
                Y[2, c] -= e * L[i, c]
            wall = ub[j] if e > 0 else lb[j]
            if lam[j] > 0 and e * sign[j] < 0 and wall * sign[j] < 0:
                wall = 0.0
            if abs(wall - x[j]) < alpha * abs(e):
                alpha, out, stop = abs((wall - x[j]) / e), i, wall
        for i in range(m):
            j = face[i]
            x[j] = min(max(x[j] + alpha * Y[2, i], lb[j]), ub[j])
            if lam[j] > 0 and x[j] * sign[j] < 0:
                x[j] = 0.0
            Y[0, i] -= alpha * (Y[0, i] - nu * Y[1, i])
            for c in range(count):
                slope[c] -= alpha * Y[2, i] * G[j, listed[c]]
        if out >= 0:
            x[face[out]], role[face[out]] = stop, BOUND if alpha > 0 or out < m - 1 else BARRED
            remove(L, Y, face, m, out)
            m, pivots, calm = m - 1, pivots + 1, 0
            continue
        # The face is solved: free the steepest candidate, or else price every variable.
        best, top, pull = -1, noise, 0.0
        for c in range(count):
            j = listed[c]
            rate = gain(x[j], slope[c] - nu * a[j], lam[j], lb[j], ub[j]) * unit[j]
            if role[j] == BOUND and abs(rate) > top:
                best, top, pull = j, abs(rate), slope[c]
        if best < 0:
            for j in range(n):
                if x[j] != synced[j]:
                    e, synced[j] = x[j] - synced[j], x[j]
                    for c in range(n):
                        g[c] -= e * G[j, c]
            count = 0
            for j in range(n):
                rate = abs(gain(x[j], g[j] - nu * a[j], lam[j], lb[j], ub[j])) * unit[j]
                if role[j] == BOUND and rate > noise:
                    if rate > top:
                        best, top, pull = j, rate, g[j]
                    if n > FULL_PRICING and (count < CANDIDATES or rate > score[count - 1]):
                        count = min(count + 1, CANDIDATES)
                        c = count - 1
                        while c > 0 and score[c - 1] < rate:
                            score[c], listed[c], slope[c] = score[c - 1], listed[c - 1], slope[c - 1]
                            c -= 1
                        score[c], listed[c], slope[c] = rate, j, g[j]
        if best >= 0:
            if m == capacity:
                return -1
            way = x[best] or gain(0.0, pull - nu * a[best], lam[best], lb[best], ub[best])
            face[m], role[best], sign[best] = best, FREE, 1.0 if way > 0 else -1.0
            append(L, Y, face, m, G, pull - lam[best] * sign[best], a[best])
            m, pivots, calm = m + 1, pivots + 1, 0
            continue
        # Rounding and the ridge leave slopes on the face; solve for them once more.
        top = 0.0
        for i in range(m):
            j = face[i]
            rate = g[j] - lam[j] * sign[j]
            Y[0, i] = (rate - inner(L, i, Y, 0, i)) * Y[3, i]
            top = max(top, abs(rate - nu * a[j]) * unit[j])
        calm += 1
        if top <= noise or calm > 1:
            break
    return pivots


@jit
def pivot(
    start: int, stop: int, lam: Array, w: Array, lb: Array, ub: Array, G: Array, x: Array,
    g: Array, a: Array, noise: Array, limit: int, pivots: Array, L: Array, Y: Array, V: Array,
    marks: Array,
) -> int:  # fmt: skip
    """Solve problems start:stop in place; return the first one whose face outgrew L, or stop."""
    for i in range(start, stop):
        Gi = G[min(i, G.shape[0] - 1)]
        for j in range(x.shape[1]):
            V[5, j] = lam[i] * at(w, j)
            if i == start or G.shape[0] > 1:
                V[2, j] = 1 / math.sqrt(Gi[j, j]) if Gi[j, j] > 0 else 0.0
                V[6, j], V[7, j] = at(lb, j), at(ub, j)
            V[8, j], V[9, j] = x[i, j], g[i, j]
        count = pivot_one(V[5], V[6], V[7], Gi, V[8], V[9], a, noise[i], limit, L, Y, V, marks)
        if count < 0:
            return i
        pivots[i] = count
        for j in range(x.shape[1]):
            x[i, j] = V[8, j]
    return stop


def workspace(n: int, capacity: int) -> tuple[Array, ...]:
    # An odd row length keeps a column of L out of one cache set.
    L = np.empty((capacity, capacity | 1))
    return L, np.empty((4, capacity)), np.empty((10, n)), np.empty((3, n), np.uint32)
