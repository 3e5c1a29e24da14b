"""The Numba form of `Kernels.pivot`: an active-set method with an updated Cholesky factor.

The face holds the m free variables, and L L' is their Gram matrix. Two rows of Y hold L^-1 times
their slopes and L^-1 times the equality row, so that a Newton step costs one back substitution.
The functions are small and take few arrays, because compile time grows fast with either.
"""

from __future__ import annotations

import numpy as np

from gpuls.backends.cpu.jit import helper, jit
from gpuls.backends.state import RIDGE
from gpuls.typing import Array

# Beyond this many variables, pivots price only a short list of candidates between full passes.
FULL_PRICING = 192
CANDIDATES, SHARE = 48, 24  # at most, and one for so many variables

# Rows of V, which has an entry for each variable. SYNCED is the x at which SLOPE was exact.
X, SLOPE, LAM, LOW, HIGH, ROW, UNIT, SYNCED, SIGN, OPEN = range(10)
# Rows of Y, which has an entry for each variable on the face.
SOLVED, SOLVED_ROW, STEP, PIVOT = range(4)


@helper
def append(L: Array, Y: Array, V: Array, face: Array, m: int, G: Array, slope: float) -> None:
    """Extend the factor by the variable face[m]."""
    j = face[m]
    square, slope, row = G[j, j], slope - V[LAM, j] * V[SIGN, j], V[ROW, j]
    for i in range(m):
        total = G[j, face[i]]
        for c in range(i):
            total -= L[i, c] * L[m, c]
        total *= Y[PIVOT, i]
        L[m, i] = total
        square -= total * total
        slope -= total * Y[SOLVED, i]
        row -= total * Y[SOLVED_ROW, i]
    root = np.sqrt(square * (square > 0) + RIDGE * G[j, j])
    L[m, m] = root
    Y[PIVOT, m] = 1 / root
    Y[SOLVED, m] = slope / root
    Y[SOLVED_ROW, m] = row / root
    V[OPEN, j] = 0.0


@helper
def remove(L: Array, Y: Array, face: Array, m: int, out: int) -> None:
    """Drop face[out] from a face of m + 1, and restore the triangle by Givens rotations."""
    for i in range(out, m):
        face[i] = face[i + 1]
        for c in range(i + 2):
            L[i, c] = L[i + 1, c]
    for c in range(out, m):
        u, v = L[c, c], L[c, c + 1]
        scale = 1 / np.sqrt(u * u + v * v)
        cos, sin = u * scale, v * scale
        Y[PIVOT, c] = scale
        for i in range(c, m):
            u, v = L[i, c], L[i, c + 1]
            L[i, c] = cos * u + sin * v
            L[i, c + 1] = cos * v - sin * u
        for i in range(2):
            u, v = Y[i, c], Y[i, c + 1]
            Y[i, c] = cos * u + sin * v
            Y[i, c + 1] = cos * v - sin * u


@helper
def newton(L: Array, Y: Array, m: int) -> float:
    """Put the Newton step on the face in Y[STEP], and return the equality's multiplier."""
    along = square = 0.0
    for i in range(m):
        along += Y[SOLVED, i] * Y[SOLVED_ROW, i]
        square += Y[SOLVED_ROW, i] * Y[SOLVED_ROW, i]
    nu = along / (square + (square == 0))
    for i in range(m):
        Y[STEP, i] = Y[SOLVED, i] - nu * Y[SOLVED_ROW, i]
    for i in range(m - 1, -1, -1):
        e = Y[STEP, i] * Y[PIVOT, i]
        Y[STEP, i] = e
        for c in range(i):
            Y[STEP, c] -= e * L[i, c]
    return nu


@helper
def advance(Y: Array, V: Array, face: Array, m: int, nu: float) -> tuple[float, int]:
    """Step as far as the nearest bound or kink; return the length, and the variable that blocks."""
    alpha, out, stop = 1.0, m, 0.0
    for i in range(m):
        e, j = Y[STEP, i], face[i]
        wall = V[HIGH if e > 0 else LOW, j]
        if (V[LAM, j] > 0) & (e * V[SIGN, j] < 0) & (wall * V[SIGN, j] < 0):
            wall = 0.0
        room = (wall - V[X, j]) / e
        if (e != 0) & (room < alpha):
            alpha, out, stop = room * (room > 0), i, wall
    for i in range(m):
        V[X, face[i]] += alpha * Y[STEP, i]
        Y[SOLVED, i] -= alpha * (Y[SOLVED, i] - nu * Y[SOLVED_ROW, i])
    if out < m:
        V[X, face[out]] = stop
        # A variable that is thrown out as it enters was let in by rounding, and stays out.
        V[OPEN, face[out]] = (alpha > 0) | (out < m - 1)
    return alpha, out


@helper
def gain(V: Array, j: int, slope: float) -> float:
    """The rate of descent from freeing variable j, negative if it should move down."""
    x, lam = V[X, j], V[LAM, j]
    up, down = slope - (lam if x >= 0 else -lam), slope + (lam if x <= 0 else -lam)
    rate = up * ((up > 0) & (x < V[HIGH, j])) + down * ((down < 0) & (x > V[LOW, j]))
    return rate * V[UNIT, j] * V[OPEN, j]


@helper
def refresh(V: Array, G: Array) -> None:
    """Bring all slopes up to date."""
    for j in range(G.shape[0]):
        e = V[X, j] - V[SYNCED, j]
        if e != 0:
            V[SYNCED, j] = V[X, j]
            for c in range(G.shape[0]):
                V[SLOPE, c] -= e * G[j, c]


@helper
def shortlist(V: Array, listed: Array, C: Array, size: int, nu: float, noise: float) -> int:
    """List the `size` steepest violators, with their slopes in C[0]; return how many there are."""
    count = 0
    for j in range(V.shape[1]):
        C[1, j] = abs(gain(V, j, V[SLOPE, j] - nu * V[ROW, j]))
    for j in range(V.shape[1]):
        rate = C[1, j]
        if rate > noise:
            count += count < size
            c = count - 1
            while c > 0 and C[2, c - 1] < rate:
                C[2, c] = C[2, c - 1]
                listed[c] = listed[c - 1]
                c -= 1
            C[2, c] = rate
            listed[c] = j
            if count == size:
                noise = C[2, size - 1]
    for c in range(count):
        C[0, c] = V[SLOPE, listed[c]]
    return count


@helper
def steepest(V: Array, listed: Array, C: Array, count: int, nu: float, noise: float) -> int:
    """The place in the list of the variable to free, with its sign set; or `count`."""
    best, way = count, noise
    for c in range(count):
        rate = gain(V, listed[c], C[0, c] - nu * V[ROW, listed[c]])
        if abs(rate) > abs(way):
            best, way = c, rate
    if best < count:
        x = V[X, listed[best]]
        V[SIGN, listed[best]] = 1 - 2 * (x + way * (x == 0) < 0)
    return best


@helper
def gather(K: Array, listed: Array, count: int, face: Array, first: int, m: int, G: Array) -> None:
    """Copy G's entries for the candidates to K, so that no step has to hunt for them in G."""
    for i in range(first, m):
        for c in range(count):
            K[i, c] = G[face[i], listed[c]]


@helper
def follow(C: Array, count: int, Y: Array, m: int, K: Array, alpha: float) -> None:
    """Update the candidates' slopes after a step."""
    for i in range(m * (count > 0)):
        e = alpha * Y[STEP, i]
        for c in range(count):
            C[0, c] -= e * K[i, c]


@helper
def resolve(L: Array, Y: Array, V: Array, face: Array, m: int, nu: float, noise: float) -> bool:
    """Take the face's slopes afresh; return whether rounding and the ridge left any."""
    is_left = False
    for i in range(m):
        j = face[i]
        total = V[SLOPE, j] - V[LAM, j] * V[SIGN, j]
        is_left |= abs(total - nu * V[ROW, j]) * V[UNIT, j] > noise
        for c in range(i):
            total -= L[i, c] * Y[SOLVED, c]
        Y[SOLVED, i] = total * Y[PIVOT, i]
    return is_left


@helper
def load(V: Array, face: Array, x: Array, g: Array, lam: float, w: Array) -> int:
    """Set V for one problem, and list the variables that start on the face."""
    m = 0
    for j in range(x.size):
        V[X, j] = V[SYNCED, j] = x[j]
        V[SLOPE, j] = g[j]
        V[LAM, j] = lam * w[j]
        V[OPEN, j] = 1.0
        if x[j] != 0 and (V[LOW, j] < x[j]) & (x[j] < V[HIGH, j]) & (V[UNIT, j] > 0):
            V[SIGN, j] = 1 - 2 * (x[j] < 0)
            face[m] = j
            m += 1
    return m


@jit
def pivot(
    start: int, stop: int, lam: Array, w: Array, Gs: Array, units: Array, x: Array, g: Array,
    noise: Array, limit: int, pivots: Array, V: Array, L: Array, Y: Array, C: Array, K: Array,
    face: Array, listed: Array, size: int,
) -> int:  # fmt: skip
    """Solve problems start:stop in place; return the first one whose face outgrew L, or stop."""
    for k in range(start, stop):
        G = Gs[k % Gs.shape[0]]
        for j in range(x.shape[1]):
            V[UNIT, j] = units[k % Gs.shape[0], j]
        first = load(V, face, x[k], g[k], lam[k], w)
        m = count = known = steps = calm = 0 * k
        while (limit > 0) & (calm < 2):
            if m < first:
                slope = V[SLOPE, face[m]]
            else:
                gather(K, listed, count, face, known, m, G)
                known = m
                nu = newton(L, Y, m)
                alpha, out = advance(Y, V, face, m, nu)
                first = 0 * k
                if steps == limit:
                    break
                follow(C, count, Y, m, K, alpha)
                if out < m:
                    m -= 1
                    remove(L, Y, face, m, out)
                    known = min(known, out)
                    steps += 1
                    continue
                best = steepest(V, listed, C, count, nu, noise[k])
                if best == count:
                    refresh(V, G)
                    known = 0 * k
                    count = shortlist(V, listed, C, size, nu, noise[k])
                    best = steepest(V, listed, C, count, nu, noise[k])
                if best == count:
                    calm += 2 - resolve(L, Y, V, face, m, nu, noise[k])
                    continue
                face[m], slope = listed[best], C[0, best]
                count *= size > 1
                steps += 1
                calm = 0 * k
            if m == L.shape[0]:
                return k
            append(L, Y, V, face, m, G, slope)
            m += 1
        pivots[k] = steps
        for j in range(x.shape[1]):
            x[k, j] = V[X, j]
    return stop


def workspace(lb: Array, ub: Array, row: Array, n: int, capacity: int) -> tuple[Array, ...]:
    V = np.zeros((10, n))
    V[LOW], V[HIGH], V[ROW] = lb, ub, row
    # An odd row length keeps a column of L out of one cache set.
    factor = np.empty((capacity, capacity | 1)), np.empty((4, capacity))
    candidates = np.empty((3, n)), np.empty((capacity, CANDIDATES))
    lists = *candidates, np.empty(n + 1, np.uint32), np.empty(n, np.uint32)
    return V, *factor, *lists, min(n // SHARE, CANDIDATES) if n > FULL_PRICING else 1
