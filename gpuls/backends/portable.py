"""The fused kernels in the array API: the fallback for their compiled forms, and their oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuls.backends import orthogonal, simplex, sweeps
from gpuls.backends.arithmetic import Arithmetic
from gpuls.backends.scanning import ScanningKernels
from gpuls.backends.state import (
    ASTRAY,
    MAX_ONSAGER,
    REFRESH,
    RELAX,
    RIDGE,
    TIGHTEN,
    AmpIterate,
    FistaIterate,
    Gram,
    Penalty,
    Sums,
    Watch,
)
from gpuls.typing import Array


class Kernels(ScanningKernels):
    """Kernels update their state argument; compiled forms do so in place."""

    def __init__(self, backend: Arithmetic) -> None:
        self.backend = backend
        self.xp: Any = backend.xp

    def prox(self, penalty: Penalty, v: Array, step: Array) -> Array:
        """The minimizer of |x - v|^2 / 2 + step * penalty(x). Complex entries keep their phase."""
        backend, xp = self.backend, self.xp
        threshold = step * penalty.levels
        if backend.is_complex(v):
            kept = xp.maximum(1 - backend.ratio(threshold, xp.abs(v)), 0.0)
            return v * (kept / (1 + step * penalty.l2))
        soft = v - backend.clip(v, -threshold, threshold)
        return backend.clip(soft / (1 + step * penalty.l2), penalty.lb, penalty.ub)

    def amp(self, penalty: Penalty, s: AmpIterate, image: Array | None, p: int | None) -> None:
        """Given the image A'A step, bring the gradient up to date. Then, given the number of rows,
        take a message-passing step, and set beta to the divergence of the prox over p."""
        if p is None:
            moved, slope = self._descend(s, image)
        else:
            s.t = 1 + s.beta * s.t
            moved, slope, divergence = self._descend_and_move(penalty, s, image)
            s.beta = self.xp.minimum(divergence / p, MAX_ONSAGER)
        if image is not None:
            s.moved = moved
            s.rr = self.xp.maximum(s.rr - 2 * slope + moved, 0.0)

    def _descend_and_move(
        self, penalty: Penalty, s: AmpIterate, image: Array | None
    ) -> tuple[Array, Array, Array]:
        moved, slope = self._descend(s, image)
        return moved, slope, self._amp_move(penalty, s)

    def _amp_move(self, penalty: Penalty, s: AmpIterate) -> Array:
        backend, xp = self.backend, self.xp
        s.h = s.g + s.beta[:, None] * s.h
        v, step = s.x + s.h / s.L[:, None], (s.t / s.L)[:, None]
        x = self.prox(penalty, v, step)
        s.x, s.step = x, xp.astype(x - s.x, s.step.dtype)
        if backend.is_complex(v):
            cut = backend.ratio(step * penalty.levels, xp.abs(v))
            shares = xp.where(x != 0, 1 - cut / 2, 0.0)
        else:
            shares = backend.as_real((x != 0) & (x > penalty.lb) & (x < penalty.ub))
        return xp.sum(shares / (1 + step * penalty.l2), axis=-1)

    def _descend(self, s: AmpIterate, image: Array | None) -> tuple[Array, Array]:
        """Returns |A step|^2 and step'g."""
        if image is None:
            return None, None
        backend = self.backend
        step, image, g = backend.widen(s.step), backend.widen(image), s.g
        s.g = g - image
        return backend.dot(step, image), backend.dot(step, g)

    def fista_propose(self, penalty: Penalty, metric: Array, s: FistaIterate) -> None:
        """Find the proximal gradient step from the extrapolated point."""
        widen, beta = self.backend.widen, s.beta[:, None]
        step = 1 / (s.L[:, None] * metric)
        y = s.x + beta * widen(s.last_step)
        s.trial = self.prox(penalty, y + step * (s.g - beta * widen(s.last_image)), step)
        s.step = self.xp.astype(s.trial - s.x, s.step.dtype)

    def fista_commit(self, metric: Array, s: FistaIterate, image: Array) -> None:
        """Take the step if L bounded the curvature along it; restart if it opposed the momentum."""
        xp = self.xp
        s.moved, slope, bend, length, along = self._fista_sums(metric, s, image)
        curvature = self.backend.ratio(bend, length)
        accept = curvature <= s.L
        t = xp.where(along < 0, 1.0, s.t)
        t_next = (1 + xp.sqrt(1 + 4 * t * t)) / 2
        s.rr = xp.where(accept, xp.maximum(s.rr - 2 * slope + s.moved, 0.0), s.rr)
        s.L = xp.where(accept, xp.maximum(RELAX * s.L, 1e-3), xp.maximum(TIGHTEN * s.L, curvature))
        s.beta, s.t = xp.where(accept, (t - 1) / t_next, s.beta), xp.where(accept, t_next, s.t)
        self._fista_accept(s, image, accept)

    def _fista_sums(self, metric: Array, s: FistaIterate, image: Array) -> tuple[Array, ...]:
        widen, dot, beta = self.backend.widen, self.backend.dot, s.beta[:, None]
        step, u = widen(s.step), widen(image)
        e = step - beta * widen(s.last_step)
        bend = dot(e, u - beta * widen(s.last_image))
        return dot(step, u), dot(step, s.g), bend, dot(e, metric * e), dot(e, metric * step)

    def _fista_accept(self, s: FistaIterate, image: Array, accept: Array) -> None:
        xp, rows = self.xp, accept[:, None]
        s.x = xp.where(rows, s.trial, s.x)
        s.g = xp.where(rows, s.g - self.backend.widen(image), s.g)
        s.last_step = xp.where(rows, s.step, s.last_step)
        s.last_image = xp.where(rows, image, s.last_image)

    def fenchel_sums(
        self, penalty: Penalty, metric: Array, x: Array, g: Array, rr: Array, noise: Array
    ) -> Sums:
        """The duality gap at x for the dual points alpha * r, given g = A'r and rr = |r|^2.

        It is summed as (1 - alpha)^2 rr / 2 plus a Fenchel-Young term for each variable, all
        non-negative, so nothing cancels. alpha is the better of 1 and the largest value that
        meets every threshold. No alpha helps an unpenalised variable: its slope beyond the
        rounding level `noise` is returned apart.
        """
        backend, xp, l2 = self.backend, self.xp, penalty.l2
        lam = penalty.levels
        size = xp.abs(x)
        pull = g - l2 * x
        if not backend.is_complex(x):
            held = ((x >= penalty.ub) & (pull > 0)) | ((x <= penalty.lb) & (pull < 0))
            pull = xp.where(held, 0.0, pull)
        pull, norms = xp.abs(pull), xp.sqrt(metric)
        excess = xp.max(backend.ratio(pull, lam), axis=-1, keepdims=True)
        alpha = 1 / xp.maximum(excess * (1 + 4 * backend.eps), 1.0)
        loose = xp.where(lam > 0, 0.0, xp.maximum(pull - noise[:, None] * norms, 0.0))
        value = lam * size + l2 / 2 * size * size
        gaps = [
            (1 - a[:, 0]) ** 2 * rr / 2
            + xp.sum(
                xp.where(lam > 0, self._fenchel_young(penalty, lam, x, a * g), loose * size),
                axis=-1,
            )
            for a in (alpha, xp.ones_like(alpha))
        ]
        objective = rr / 2 + xp.sum(value, axis=-1)
        return Sums(objective, xp.minimum(*gaps), xp.max(loose / norms, axis=-1))

    def _fenchel_young(self, penalty: Penalty, lam: Array, x: Array, v: Array) -> Array:
        """h(x) + h*(v) - v x for each variable's penalty h."""
        backend, xp, l2 = self.backend, self.xp, penalty.l2
        over = xp.maximum(xp.abs(v) - lam, 0.0)
        reach = xp.where(over > 0, over / l2, 0.0)  # infinite where there is no ridge
        size = xp.abs(x)
        if backend.is_complex(x):
            conjugate = over * reach / 2
            return lam * size + l2 / 2 * size * size - xp.real(xp.conj(v) * x) + conjugate
        t = backend.clip(xp.where(v > 0, reach, -reach), penalty.lb, penalty.ub)
        finite = xp.isfinite(t)
        t = xp.where(finite, t, 0.0)
        term = lam * (size - xp.abs(t)) + (l2 / 2 * (x + t) - v) * (x - t)
        return xp.where(finite, term, math.inf)

    def watch(
        self,
        w: Watch,
        sums: Sums,
        moved: Array,
        count: int,
        patience: int,
        tol: float,
        margin: float,
    ) -> list[float]:
        """Mark the problems that leave at iteration `count`, with one synchronization.

        The error is an estimate, in which a relative slope counts `margin` times. Returns how many
        leave, whether a gradient is stale, and the largest objective and error.
        """
        backend, xp, (objective, gap, slope) = self.backend, self.xp, sums
        gap = backend.clip(backend.ratio(gap, objective), 0.0, 1.0)
        error = xp.maximum(gap, margin * backend.ratio(slope, xp.sqrt(2 * objective)))
        better = (error < 0.9 * w.best) | (objective < (1 - 1e-3 * w.best - 1e-14) * w.lowest)
        w.best, w.lowest = xp.where(better, error, w.best), xp.minimum(w.lowest, objective)
        w.improved = xp.where(better, float(count), w.improved)
        lost = ~(objective <= ASTRAY * w.lowest) | (w.improved < count - patience)
        w.leaves = backend.as_real(lost | (error <= tol))
        is_stale = xp.any(moved < REFRESH**2 * w.stride)
        return backend.read(xp.sum(w.leaves), is_stale, xp.max(objective), xp.max(error))

    def gram_sweeps(
        self, penalty: Penalty, G: Array, x: Array, g: Array, count: int, tol: float
    ) -> tuple[Array, Array, bool]:
        """Cyclic coordinate descent on one problem, from x with g = A'(d - A x) and G = A'A.

        Returns the new x and g, and whether a sweep moved no slope by more than tol.
        """
        backend, xp, m = self.backend, self.xp, x.shape[0]
        every, G = backend.arange(m), backend.widen(G)
        for _ in range(count):
            largest = 0.0
            for j in range(m):
                step = 1 / G[j, j] if float(G[j, j]) > 0 else G[j, j]
                change = self.prox(penalty, (x + step * g)[None, :], step)[0, j] - x[j]
                x, g = xp.where(every == j, x + change, x), g - change * G[j, :]
                largest = max(largest, float(xp.abs(change) * G[j, j]))
            if largest <= tol:
                return x, g, True
        return x, g, False

    def column_sweeps(
        self, penalty: Penalty, At: Any, x: Array, r: Array, count: int, tol: float
    ) -> tuple[Array, Array, bool]:
        """`gram_sweeps` for the sparse columns in the rows of At, keeping r = d - A x instead."""
        new, _, settled = self.gram_sweeps(penalty, At.T.gram(), x, At.forward(r), count, tol)
        return new, r - At.adjoint(new - x), settled

    def pivot(
        self,
        penalty: Penalty,
        gram: Gram,
        x: Array,
        g: Array,
        noise: Array,
        limit: int,
        row: Array | None = None,
    ) -> tuple[Array, Array]:
        """Minimize e'(G + diag(l2))e / 2 - g'e + sum(levels |x + e|) in the box, by single pivots.

        So g already holds the slope of the l2 term. With `row`, row'e = 0. A slope under `noise`
        times the column's norm counts as zero. Returns x + e and the number of pivots, at most
        `limit`, of each problem. The last pivot still gets its step.
        """
        backend, xp, (k, n) = self.backend, self.xp, x.shape
        every, eye = backend.arange(n), backend.eye(n)
        lam, lb, ub = penalty.levels, penalty.lb, penalty.ub
        G = gram.whole() + eye * penalty.l2[:, None, :]
        diagonal = xp.sum(G * eye, axis=-1)
        H = G + eye * (max(RIDGE, 8 * backend.eps) * diagonal[:, None, :])
        free = (x != 0) & (x > lb) & (x < ub) & (diagonal > 0)
        barred, sign = xp.broadcast_to(diagonal <= 0, (k, n)), backend.sign(x)
        a = backend.zeros(n) if row is None else row
        pivots, calm = backend.zeros(k), backend.full(k, 0.0 if limit else 2.0)
        for _ in range(limit + 2):
            face = xp.where(free[:, :, None] & free[:, None, :], H, eye)
            sides = [xp.where(free, g - lam * sign, 0.0), xp.where(free, a, 0.0)]
            solved = xp.linalg.solve(face, xp.stack(sides, axis=-1))
            nu = backend.ratio(backend.dot(solved[..., 0], a), backend.dot(solved[..., 1], a))
            busy, may_pivot = (calm < 2)[:, None], pivots < limit
            e = xp.where(free & busy, solved[..., 0] - nu[:, None] * solved[..., 1], 0.0)
            low = xp.where((lam > 0) & (sign > 0), xp.maximum(lb, 0.0), lb)
            high = xp.where((lam > 0) & (sign < 0), xp.minimum(ub, 0.0), ub)
            wall = xp.where(e > 0, high, low)
            room = xp.where(e != 0, (wall - x) / xp.where(e != 0, e, 1.0), math.inf)
            alpha = xp.minimum(xp.min(room, axis=-1, keepdims=True), 1.0)
            leaves = (every == xp.argmin(room, axis=-1, keepdims=True)) & (alpha < 1)
            new = xp.where(leaves, wall, xp.where(free, backend.clip(x + alpha * e, low, high), x))
            x, g = new, g - (G @ (new - x)[..., None])[..., 0]
            free, barred = free & ~leaves, barred | (leaves & (alpha <= 0))
            slope = g - nu[:, None] * a
            up = xp.where(x < ub, slope - xp.where(x >= 0, lam, -lam), 0.0)
            down = xp.where(x > lb, -slope - xp.where(x <= 0, lam, -lam), 0.0)
            gain = xp.where(
                free | barred, 0.0, backend.ratio(xp.maximum(up, down), xp.sqrt(diagonal))
            )
            enters = (every == xp.argmax(gain, axis=-1, keepdims=True)) & (gain > noise[:, None])
            enters = enters & (alpha >= 1) & busy
            sign = xp.where(
                enters, xp.where(x != 0, backend.sign(x), backend.sign(up - down)), sign
            )
            free, changed = free | enters, xp.any(enters | leaves, axis=-1) & may_pivot
            pivots = pivots + backend.as_real(changed)
            calm = xp.where(changed, 0.0, xp.where(may_pivot, calm + 1, 2.0))
            if backend.read(xp.min(calm))[0] >= 2:
                break
        return x, pivots

    def l1_vertex(
        self, columns: Array, d: Array, low: Array, high: Array, limit: int
    ) -> simplex.Vertex:
        return simplex.l1_vertex(self.backend, columns, d, low, high, limit)

    def orthonormalize(self, columns: Array, are_exact: bool) -> tuple[Array, Array]:
        return orthogonal.orthonormalize(self.backend, columns, are_exact)

    def invert(self, stack: Array) -> Array:
        """The inverses of a stack of positive definite matrices."""
        xp = self.xp
        return xp.linalg.solve(
            stack, xp.broadcast_to(self.backend.eye(stack.shape[-1]), stack.shape)
        )

    def combine(self, factors: Array, blocks: Array) -> Array:
        """The sum over the middle axis of (1 or k, m, n) factors times (k, m, n) blocks."""
        return self.xp.sum(factors * blocks, axis=1)

    def filter_bank(self, x: Array, taps: Array, first: int, merges: bool) -> Array:
        """Two periodic sequences to two others, along the middle axis of x (lines, n, inner).

        Output a at place i is the sum of taps[t, a, b] times input b at i + first + t. The inputs
        are the even and the odd entries and the outputs the two halves; if `merges`, the reverse.
        If n is odd, the last of the interleaved entries is the one between the halves.
        """
        xp, (lines, n, inner) = self.xp, x.shape
        half, taps = n // 2, xp.astype(taps, x.dtype)
        if merges:
            p, q = x[:, :half, :], x[:, n - half :, :]
        else:
            p, q = x[:, : 2 * half : 2, :], x[:, 1::2, :]
        u = v = xp.zeros_like(p)
        for t in range(taps.shape[0]):
            a, b = (xp.roll(part, -(first + t), axis=1) for part in (p, q))
            u = u + taps[t, 0, 0] * a + taps[t, 0, 1] * b
            v = v + taps[t, 1, 0] * a + taps[t, 1, 1] * b
        if merges:
            interleaved = xp.reshape(xp.stack([u, v], axis=2), (lines, 2 * half, inner))
            return xp.concat([interleaved, x[:, half : n - half, :]], axis=1)
        return xp.concat([u, x[:, n - 1 : n - 1 + n % 2, :], v], axis=1)

    def denoise_lines(
        self, centre: Array, curvature: Array, levels: Array, lb: Array, ub: Array
    ) -> tuple[Array, Array]:
        """x and u, as in `sweeps.denoise_lines`."""
        x, u = self._sweep(sweeps.denoise_lines, [centre, curvature, levels, lb, ub], outputs=2)
        return x, u

    def pool_decays(self, pull: Array, curvature: Array, rates: Array) -> Array:
        """x, as in `sweeps.pool_decays`."""
        return self._sweep(sweeps.pool_decays, [pull, curvature, rates], outputs=1)[0]

    def _sweep(self, loop: Callable[..., None], tables: list[Array], outputs: int) -> list[Array]:
        k, n = tables[0].shape
        answers = np.empty((outputs, k, n))
        on_host = (self.backend.download(table).astype(float) for table in tables)
        loop(0, k, *on_host, *answers, np.empty((sweeps.WORK_ROWS, 2 * n + 2)))
        return [self.backend.upload(answer) for answer in answers]
