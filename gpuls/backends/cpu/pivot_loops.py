"""The Numba form of `Kernels.pivot`: an active-set method with an updated Cholesky factor.

The face holds the m free variables, and L L' is their Gram matrix. Two rows of Y hold L^-1 times
their slopes and L^-1 times the equality row, so that a Newton step costs one back substitution.
The functions are small and take few arrays, because compile time grows fast with either.
"""

from __future__ import annotations

import numpy as np

from gpuls.backends.cpu.jit import helper, unaliased
from gpuls.backends.cpu.lanes import WIDTH, any_above, if_above, load, spread, store
from gpuls.backends.state import RIDGE
from gpuls.typing import Array

# Beyond this many variables, pivots price only a short list of candidates between full passes.
FULL_PRICING = 96

# The variables are dealt into buckets, and the steepest of each bucket is a candidate.
BUCKETS = 128  # This is the most buckets.
SHARE = 8  # Each has at least this many variables.

# A candidate needs this share of the last full pass's steepest descent. Flatter ones soon leave.
STEEP = 0.2

# The rows of V, which has an entry for each variable. C has the first five too, for each candidate.
SLOPE = 0
UP = 1  # The variable would move up at a slope above this,
DOWN = 2  # and down at a slope below this.
UNIT = 3  # one over its column's norm
ROW = 4  # its coefficient in the equality
X = 5
LAM = 6
LOW = 7
HIGH = 8
L2 = 9
SQUARE = 10  # its column's squared norm
OWNER = 11  # one more than the last problem for which its row of G was computed

# The other rows of C.
RATE = 5  # a bucket's steepest descent
PLACE = 6  # the variable that has it

# The rows of Y, which has an entry for each variable on the face.
SOLVED = 0  # L^-1 times the slopes
SOLVED_ROW = 1  # L^-1 times the equality row
STEP = 2  # the Newton step
PIVOT = 3  # one over L's diagonal
AT = 4  # the variable's value
SYNCED = 5  # its value when V's slopes were last exact
FLOOR = 6  # the nearest bound or kink below it
CEILING = 7  # the nearest above it
PULL = 8  # the slope of its penalty between those two


@helper
def release(V: Array, j: int) -> None:
    """Let variable j be priced from where it is."""
    x = V[X, j]
    lam = V[LAM, j]
    up = lam if x >= 0 else -lam
    down = -lam if x <= 0 else lam
    V[UP, j] = up if x < V[HIGH, j] else np.inf
    V[DOWN, j] = down if x > V[LOW, j] else -np.inf


@helper
def admit(Y: Array, V: Array, j: int, m: int, way: float) -> None:
    """Make variable j the face's entry m. From zero, it goes this way."""
    x = V[X, j]
    lam = V[LAM, j]
    low = V[LOW, j]
    high = V[HIGH, j]
    is_positive = x + way * (x == 0) > 0
    Y[AT, m] = Y[SYNCED, m] = x
    Y[PULL, m] = lam if is_positive else -lam
    Y[FLOOR, m] = 0.0 if (lam > 0) & is_positive & (low < 0) else low
    Y[CEILING, m] = 0.0 if (lam > 0) & ~is_positive & (high > 0) else high
    V[UP, j] = np.inf
    V[DOWN, j] = -np.inf


@helper
def append(L: Array, Y: Array, V: Array, face: Array, m: int, G: Array, slope: float) -> None:
    """Extend the factor by the variable face[m]."""
    j = face[m]
    whole = V[SQUARE, j] + V[L2, j]
    square = whole
    slope -= Y[PULL, m]
    row = V[ROW, j]
    for i in range(m):
        total = G[j, face[i]]
        for c in range(i):
            total -= L[i, c] * L[m, c]
        total *= Y[PIVOT, i]
        L[m, i] = total
        square -= total * total
        slope -= total * Y[SOLVED, i]
        row -= total * Y[SOLVED_ROW, i]
    root = np.sqrt(square * (square > 0) + RIDGE * whole)
    L[m, m] = root
    Y[PIVOT, m] = 1 / root
    Y[SOLVED, m] = slope * Y[PIVOT, m]
    Y[SOLVED_ROW, m] = row * Y[PIVOT, m]


@helper
def remove(L: Array, Y: Array, face: Array, m: int, out: int) -> None:
    """Drop face[out] from a face of m + 1, and restore the triangle by Givens rotations."""
    for i in range(out, m):
        face[i] = face[i + 1]
        for c in range(AT, PULL + 1):
            Y[c, i] = Y[c, i + 1]
        for c in range(i + 2):
            L[i, c] = L[i + 1, c]
    for c in range(out, m):
        u = L[c, c]
        v = L[c, c + 1]
        scale = 1 / np.sqrt(u * u + v * v)
        cos = u * scale
        sin = v * scale
        Y[PIVOT, c] = scale
        for i in range(c, m):
            u = L[i, c]
            v = L[i, c + 1]
            L[i, c] = cos * u + sin * v
            L[i, c + 1] = cos * v - sin * u
        for i in range(2):
            u = Y[i, c]
            v = Y[i, c + 1]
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
def advance(Y: Array, m: int, nu: float) -> tuple[float, int]:
    """Step as far as the nearest bound or kink; return the length, and the entry that blocks."""
    alpha = 1.0
    out = m
    stop = 0.0

    # Most steps meet no bound, and a vector pass finds that out.
    is_blocked = False
    store(Y, STEP, m, spread(0.0))
    for i in range(0, m, WIDTH):
        end = load(Y, AT, i) + load(Y, STEP, i)
        is_blocked |= any_above(end, load(Y, CEILING, i)) | any_above(load(Y, FLOOR, i), end)
    for i in range(m * is_blocked):
        e = Y[STEP, i]
        wall = Y[CEILING if e > 0 else FLOOR, i]
        room = (wall - Y[AT, i]) / e
        if (e != 0) & (room < alpha):
            alpha = room * (room > 0)
            out = i
            stop = wall
    length = spread(alpha)
    for i in range(0, m, WIDTH):
        solved = load(Y, SOLVED, i)
        store(Y, AT, i, load(Y, AT, i) + length * load(Y, STEP, i))
        store(Y, SOLVED, i, solved - length * (solved - spread(nu) * load(Y, SOLVED_ROW, i)))
    if out < m:
        Y[AT, out] = stop
    return alpha, out


@helper
def refresh(V: Array, Y: Array, face: Array, first: int, stop: int, G: Array) -> None:
    """Put the moves of these entries of the face into all the slopes, four rows of G at a time."""
    n = G.shape[0]
    for i in range(first, stop, 4):
        last = stop - 1
        a = face[i]
        b = face[min(i + 1, last)]
        c = face[min(i + 2, last)]
        d = face[min(i + 3, last)]
        p = Y[AT, i] - Y[SYNCED, i]
        q = (Y[AT, i + 1] - Y[SYNCED, i + 1]) * (i + 1 < stop)
        r = (Y[AT, i + 2] - Y[SYNCED, i + 2]) * (i + 2 < stop)
        s = (Y[AT, i + 3] - Y[SYNCED, i + 3]) * (i + 3 < stop)
        for j in range(0, n - WIDTH + 1, WIDTH):
            slope = load(V, SLOPE, j) - spread(p) * load(G, a, j) - spread(q) * load(G, b, j)
            store(V, SLOPE, j, slope - spread(r) * load(G, c, j) - spread(s) * load(G, d, j))
        for j in range(np.uint64(n - n % WIDTH), np.uint64(n)):
            V[SLOPE, j] -= p * G[a, j] + q * G[b, j] + r * G[c, j] + s * G[d, j]
    for i in range(np.uint64(first), np.uint64(stop)):
        V[SLOPE, face[i]] -= V[L2, face[i]] * (Y[AT, i] - Y[SYNCED, i])
        V[X, face[i]] = Y[SYNCED, i] = Y[AT, i]


@helper
def price(V: Array, count: int, C: Array, buckets: int, nu: float, noise: float) -> int:
    """Find the steepest of every `buckets`th variable of V, and return the best such bucket."""
    for c in range(0, buckets, WIDTH):
        best = spread(noise)
        place = spread(float(c))
        for j in range(c, count, buckets):
            slope = load(V, SLOPE, j) - spread(nu) * load(V, ROW, j)
            up = slope - load(V, UP, j)
            down = load(V, DOWN, j) - slope
            rate = if_above(up, down, up, down) * load(V, UNIT, j)
            place = if_above(rate, best, spread(float(j)), place)
            best = if_above(rate, best, rate, best)
        store(C, RATE, c, best)
        store(C, PLACE, c, place)
    winner = -1
    for c in range(buckets):
        is_steeper = C[RATE, c] > noise
        winner = c if is_steeper else winner
        noise = C[RATE, c] if is_steeper else noise
    return winner


@helper
def shortlist(V: Array, listed: Array, C: Array, buckets: int, least: float) -> int:
    """Copy to C the best of each bucket that is steep enough, and return how many those are."""
    count = 0
    for c in range(buckets):
        listed[count] = int(C[PLACE, c]) + c % WIDTH
        count += C[RATE, c] > least
    for c in range(count):
        for i in range(ROW + 1):
            C[i, c] = V[i, listed[c]]
    store(C, UNIT, count, spread(0.0))
    return count


@helper
def gather(K: Array, listed: Array, count: int, face: Array, first: int, m: int, G: Array) -> None:
    """Copy G's entries for the candidates to K, so that no step has to hunt for them in G."""
    for i in range(np.uint64(first), np.uint64(m * (count > 0))):
        for c in range(count):
            K[i, c] = G[face[i], listed[c]]


@helper
def follow(C: Array, count: int, Y: Array, m: int, K: Array, alpha: float) -> None:
    """Update the candidates' slopes after a step."""
    for c in range(0, count, 2 * WIDTH):
        left = right = spread(0.0)
        for i in range(m):
            e = spread(Y[STEP, i])
            left = left + e * load(K, i, c)
            right = right + e * load(K, i, c + WIDTH)
        store(C, SLOPE, c, load(C, SLOPE, c) - spread(alpha) * left)
        store(C, SLOPE, c + WIDTH, load(C, SLOPE, c + WIDTH) - spread(alpha) * right)


@helper
def resolve(L: Array, Y: Array, V: Array, face: Array, m: int, nu: float, noise: float) -> bool:
    """Return whether rounding and the ridge left the face any slopes, and then take them afresh."""
    is_left = False
    for i in range(m):
        j = face[i]
        is_left |= abs(V[SLOPE, j] - Y[PULL, i] - nu * V[ROW, j]) * V[UNIT, j] > noise
    for i in range(m * is_left):
        total = V[SLOPE, face[i]] - Y[PULL, i]
        for c in range(i):
            total -= L[i, c] * Y[SOLVED, c]
        Y[SOLVED, i] = total * Y[PIVOT, i]
    return is_left


@helper
def fetch(V: Array, place: int, data: Array, k: int, n: int, factor: float) -> None:
    """Copy problem k's row of (1 or k, 1 or n) data to V."""
    i = min(k, data.shape[0] - 1)
    if data.shape[1] == 1:
        for j in range(n):
            V[place, j] = factor * data[i, 0]
    else:
        for j in range(n):
            V[place, j] = factor * data[i, j]


@helper
def begin(V: Array, face: Array, x: Array, g: Array) -> int:
    """Put one problem's start in V, and list the variables that start on the face."""
    for j in range(x.size):
        V[X, j] = x[j]
        V[SLOPE, j] = g[j]
    for j in range(x.size):
        release(V, j)
    m = 0
    for j in range(x.size):
        if x[j] != 0 and (V[LOW, j] < x[j]) & (x[j] < V[HIGH, j]) & (V[UNIT, j] > 0):
            face[m] = j
            m += 1
    return m


@helper
def list_samples(sample_weight: Array, samples: Array) -> int:
    """List the rows of A that have a weight, and return how many those are."""
    count = 0
    for i in range(sample_weight.size):
        samples[count] = i
        count += sample_weight[i] > 0
    return count


@helper
def gram_row(G: Array, j: int, A: Array, weight: Array, samples: Array, count: int) -> None:
    """Compute row j of A' diag(weight) A, from four of the listed rows of A at a time."""
    n = G.shape[0]
    last = count - 1
    for e in range(n):
        G[j, e] = 0.0
    for i in range(0, count, 4):
        a = samples[i]
        b = samples[min(i + 1, last)]
        c = samples[min(i + 2, last)]
        d = samples[min(i + 3, last)]
        p = weight[a] * A[a, j]
        q = weight[b] * A[b, j] * (i + 1 < count)
        r = weight[c] * A[c, j] * (i + 2 < count)
        s = weight[d] * A[d, j] * (i + 3 < count)
        for e in range(0, n - WIDTH + 1, WIDTH):
            total = load(G, j, e) + spread(p) * load(A, a, e) + spread(q) * load(A, b, e)
            store(G, j, e, total + spread(r) * load(A, c, e) + spread(s) * load(A, d, e))
        for e in range(np.uint64(n - n % WIDTH), np.uint64(n)):
            G[j, e] += p * A[a, e] + q * A[b, e] + r * A[c, e] + s * A[d, e]


@unaliased
def pivot(
    start: int,
    stop: int,
    Gs: Array,
    lam: Array,
    w: Array,
    l2: Array,
    lb: Array,
    ub: Array,
    squares: Array,
    As: Array,
    sample_weights: Array,
    x: Array,
    g: Array,
    noise: Array,
    limit: int,
    pivots: Array,
    V: Array,
    L: Array,
    Y: Array,
    C: Array,
    K: Array,
    face: Array,
    listed: Array,
    samples: Array,
    buckets: int,
) -> int:
    """Solve problems start:stop in place; return the first one whose face outgrew L, or stop.

    If `As` has any rows, Gs is only room for the rows of the Gram matrix that a problem needs.
    """
    n = x.shape[1]
    # Numba compiles a helper again for each literal that it is given, so this zero is a variable.
    zero = 0 * n
    for k in range(start, stop):
        G = Gs[k % Gs.shape[0]]
        A = As[k % As.shape[0]]
        sample_weight = sample_weights[k % sample_weights.shape[0]]
        sampled = list_samples(sample_weight, samples)
        fetch(V, LAM, w, k, n, lam[k])
        if (k == start) | (lb.shape[0] > 1) | (ub.shape[0] > 1):
            fetch(V, LOW, lb, k, n, 1.0)
            fetch(V, HIGH, ub, k, n, 1.0)
        if (k == start) | (l2.shape[0] > 1) | (squares.shape[0] > 1):
            fetch(V, L2, l2, k, n, 1.0)
            fetch(V, SQUARE, squares, k, n, 1.0)
            for j in range(n):
                square = V[SQUARE, j] + V[L2, j]
                V[UNIT, j] = 1 / np.sqrt(square if square > 0 else np.inf)
        starting = begin(V, face, x[k], g[k])
        m = zero  # The face has this many variables,
        count = zero  # the short list has this many,
        known = zero  # and K is up to date for this many of the face.
        steps = zero
        quiet = zero  # Two passes in a row with nothing to do end the solve.
        least = 0.0
        while (limit > 0) & (quiet < 2):
            if m < starting:
                slope = V[SLOPE, face[m]]
            else:
                starting = zero
                gather(K, listed, count, face, known, m, G)
                known = m

                # Step towards the minimizer on the face.
                nu = newton(L, Y, m)
                alpha, out = advance(Y, m, nu)
                if steps == limit:
                    break
                follow(C, count, Y, m, K, alpha)

                # A variable that has met a bound or a kink leaves the face.
                if out < m:
                    refresh(V, Y, face, out, out + 1, G)
                    m -= 1
                    # One that is thrown out as it enters was let in by rounding, and stays out.
                    if (alpha > 0) | (out < m):
                        release(V, face[out])
                    remove(L, Y, face, m, out)
                    known = min(known, out)
                    steps += 1
                    continue

                # The steepest candidate enters. If there is none, all the variables are priced.
                best = price(C, count, C, WIDTH + zero, nu, least)
                if best >= 0:
                    best += int(C[PLACE, best])
                    face[m] = listed[best]
                    slope = C[SLOPE, best]
                    C[UNIT, best] = 0.0
                else:
                    refresh(V, Y, face, zero, m, G)
                    best = price(V, n, C, buckets, nu, noise[k])
                    count = zero
                    known = zero
                    if best < 0:
                        quiet += 2 - resolve(L, Y, V, face, m, nu, noise[k])
                        continue
                    face[m] = int(C[PLACE, best]) + best % WIDTH
                    slope = V[SLOPE, face[m]]
                    least = max(noise[k], STEEP * C[RATE, best])
                    C[RATE, best] = 0.0
                    count = shortlist(V, listed, C, buckets * (buckets > WIDTH), least)
                steps += 1
                quiet = zero

            # Add the variable face[m] to the factor.
            if m == L.shape[0]:
                return k
            if (A.shape[0] > 0) & (V[OWNER, face[m]] != k + 1):
                gram_row(G, face[m], A, sample_weight, samples, sampled)
                V[OWNER, face[m]] = k + 1
            admit(Y, V, face[m], m, slope - nu * V[ROW, face[m]])
            append(L, Y, V, face, m, G, slope)
            m += 1
        for i in range(m):
            V[X, face[i]] = Y[AT, i]
        for j in range(n):
            x[k, j] = min(max(V[X, j], V[LOW, j]), V[HIGH, j])
        pivots[k] = steps
    return stop


def workspace(row: Array, p: int, n: int, capacity: int) -> tuple[Array, ...]:
    """Rows are padded with zeros, for the lanes that reach past their ends."""
    V = np.zeros((OWNER + 1, n + WIDTH))
    V[ROW, :n] = row
    Y = np.zeros((PULL + 1, capacity + WIDTH))
    buckets = min(-(-n // (SHARE * WIDTH)) * WIDTH, BUCKETS) if n > FULL_PRICING else WIDTH
    C = np.zeros((PLACE + 1, buckets + 2 * WIDTH))
    K = np.zeros((capacity, buckets + WIDTH))
    # An odd row length keeps a column of L out of one cache set.
    L = np.empty((capacity, capacity | 1))
    face = np.empty(n + BUCKETS, np.uint32)
    listed = np.empty(n + BUCKETS, np.uint32)
    samples = np.empty(p + 1, np.uint32)
    return V, L, Y, C, K, face, listed, samples, buckets
