"""The problem of `Kernels.pivot`, by steps that change many variables and use the whole device.

Each step factors the face's Gram matrix and searches along the projected Newton path. Its shortest
trial stops at the first wall, as a single pivot does, so the objective always falls.
"""

from __future__ import annotations

import math

from gpuls.backends.generic import Backend
from gpuls.backends.pivots import QUIET_ROUNDS, descents
from gpuls.backends.state import RIDGE, Gram, Penalty
from gpuls.progress import Monitor
from gpuls.typing import Array

# At first this many variables enter at once. That doubles while they stay, and halves if not.
FIRST_BLOCK = 32

TRIALS = 8  # This many step lengths are tried, halving from 1.

# The ridge on a face that will not factor grows up to this share of the diagonal.
MOST_RIDGE = 1e-6


def block_pivots(
    backend: Backend,
    monitor: Monitor,
    penalty: Penalty,
    gram: Gram,
    x: Array,
    g: Array,
    noise: Array,
    limit: int,
    row: Array | None,
) -> tuple[Array, Array]:
    """For a batch of one."""
    xp = backend.xp
    n = x.shape[1]
    x = x[0, :]
    g = g[0, :]
    lam, l2, lb, ub = (backend.zeros(n) + v[0, :] for v in (penalty.levels, *penalty[2:]))
    G = backend.add_diagonal(gram.whole()[0, ...], l2)
    norms = xp.sqrt(xp.linalg.diagonal(G))
    sign = backend.sign(x)
    may_enter = norms > 0
    is_free = (x != 0) & (x > lb) & (x < ub) & may_enter
    block = FIRST_BLOCK  # This many variables enter at once.
    blocked = 0  # This many steps have met a bound since the last ones entered.
    quiet = 0
    steps = 0
    while steps < limit and quiet < QUIET_ROUNDS and not monitor.interrupted:
        # Step towards the minimizer on the face.
        low = xp.where((lam > 0) & (sign > 0), xp.maximum(lb, 0.0), lb)
        high = xp.where((lam > 0) & (sign < 0), xp.minimum(ub, 0.0), ub)
        e, nu = _newton(backend, G, g - lam * sign, backend.nonzero(is_free), row)
        new, change = _search(backend, G, g - lam * sign, x, e, low, high, row is None)
        leaves = is_free & (e != 0) & (new == xp.where(e > 0, high, low))
        any_left, has_moved = backend.read(xp.any(leaves), xp.any(new != x))
        if any_left and not has_moved and block == 1:
            # That variable was let in by rounding, and stays out.
            may_enter = may_enter & ~leaves
        x = new
        g = g - change
        is_free = is_free & ~leaves
        steps += 1
        if any_left:
            blocked += 1
            quiet = 0
            continue

        # The steepest variables enter. The block grows while few of them leave again.
        descent, way = descents(backend, lam, lb, ub, x, g if row is None else g - nu * row)
        rate = xp.where(may_enter & ~is_free, backend.ratio(descent, norms), 0.0)
        block = min(2 * block, n) if has_moved and 4 * blocked <= block else max(block // 2, 1)
        chosen = backend.top(rate, block)
        enters = backend.put(xp.zeros_like(is_free), chosen, xp.take(rate, chosen) > noise)
        sign = xp.where(enters, way, sign)
        is_free = is_free | enters
        blocked = 0
        quiet = 0 if backend.read(xp.any(enters))[0] else quiet + 1
    return x[None, :], backend.full(1, float(steps))


def _newton(
    backend: Backend, G: Array, slope: Array, face: Array, row: Array | None
) -> tuple[Array, Array | float]:
    """The step to the face's minimizer, and the multiplier of row'e = 0."""
    xp = backend.xp
    nu = 0.0
    ridge = max(RIDGE, 8 * backend.eps)
    if face.shape[0] == 0:
        return xp.zeros_like(slope), nu
    H = xp.take(xp.take(G, face, axis=0), face, axis=1)
    while True:
        factor = backend.cholesky(backend.add_diagonal(H, ridge * xp.linalg.diagonal(H)))
        if backend.read(factor.ok)[0] or (ridge := 100 * ridge) > MOST_RIDGE:
            break
    e = factor.solve(xp.take(slope, face))
    if row is not None:
        a = xp.take(row, face)
        q = factor.solve(a)
        nu = backend.ratio(backend.dot(a, e), backend.dot(a, q))
        e = e - nu * q
    return backend.put(xp.zeros_like(slope), face, xp.where(xp.isfinite(e), e, 0.0)), nu


def _search(
    backend: Backend,
    G: Array,
    slope: Array,
    x: Array,
    e: Array,
    low: Array,
    high: Array,
    may_project: bool,
) -> tuple[Array, Array]:
    """The lowest of some points on the path, and the fall of the gradient there."""
    xp = backend.xp
    wall = xp.where(e > 0, high, low)
    room = xp.where(e != 0, (wall - x) / xp.where(e != 0, e, 1.0), math.inf)
    first = xp.minimum(xp.min(room, keepdims=True), 1.0)
    halves = 0.5 ** backend.as_real(backend.arange(TRIALS if may_project else 0))
    lengths = xp.concat([first, xp.maximum(halves, first)])[:, None]
    points = xp.where(room <= lengths, wall, backend.clip(x + lengths * e, low, high))
    changes = (points - x) @ G
    best = xp.argmin(backend.dot(points - x, changes / 2 - slope), keepdims=True)
    return xp.take(points, best, axis=0)[0, :], xp.take(changes, best, axis=0)[0, :]
