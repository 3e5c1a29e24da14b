"""The fused kernels in the array API: the fallback for their compiled forms, and their oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuls.backends import orthogonal, pivots, simplex, sweeps
from gpuls.backends.arithmetic import Arithmetic
from gpuls.backends.scanning import ScanningKernels
from gpuls.backends.state import (
    ASTRAY,
    MAX_ONSAGER,
    REFRESH,
    RELAX,
    TIGHTEN,
    AmpIterate,
    FistaIterate,
    Gram,
    Penalty,
    Sums,
    Watch,
)
from gpuls.typing import Array

# FISTA's estimate of the curvature, relative to the metric, never falls below this.
LEAST_CURVATURE = 1e-3

# A first-order method has improved if its error has fallen to this share of the best so far.
IMPROVED = 0.9


class FistaSums(NamedTuple):
    """The sums that decide on a FISTA step. `e` is the move from the extrapolated point."""

    moved: Array
    """|A step|^2"""
    slope: Array
    """step'g"""
    bend: Array
    """|A e|^2"""
    length: Array
    """e'e in the metric"""
    along: Array
    """e'step in the metric, which is negative if the gradient opposed the momentum"""


class Kernels(ScanningKernels):
    """Kernels update their state argument; compiled forms do so in place."""

    def __init__(self, backend: Arithmetic) -> None:
        self.backend = backend
        self.xp: Any = backend.xp

    def prox(self, penalty: Penalty, v: Array, step: Array) -> Array:
        """The minimizer of |x - v|^2 / 2 + step * penalty(x). Complex entries keep their phase."""
        backend = self.backend
        xp = self.xp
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
        """Take the step, and return the divergence of the prox."""
        backend = self.backend
        xp = self.xp
        s.h = s.g + s.beta[:, None] * s.h
        v = s.x + s.h / s.L[:, None]
        step = (s.t / s.L)[:, None]
        x = self.prox(penalty, v, step)
        s.step = xp.astype(x - s.x, s.step.dtype)
        s.x = x

        if backend.is_complex(v):
            cut = backend.ratio(step * penalty.levels, xp.abs(v))
            derivatives = xp.where(x != 0, 1 - cut / 2, 0.0)
        else:
            derivatives = backend.as_real((x != 0) & (x > penalty.lb) & (x < penalty.ub))
        return xp.sum(derivatives / (1 + step * penalty.l2), axis=-1)

    def _descend(self, s: AmpIterate, image: Array | None) -> tuple[Array, Array]:
        """Returns |A step|^2 and step'g."""
        if image is None:
            return None, None
        backend = self.backend
        step = backend.widen(s.step)
        image = backend.widen(image)
        slope = backend.dot(step, s.g)
        s.g = s.g - image
        return backend.dot(step, image), slope

    def fista_propose(self, penalty: Penalty, metric: Array, s: FistaIterate) -> None:
        """Find the proximal gradient step from the extrapolated point."""
        widen = self.backend.widen
        beta = s.beta[:, None]
        step = 1 / (s.L[:, None] * metric)
        y = s.x + beta * widen(s.last_step)
        g_at_y = s.g - beta * widen(s.last_image)
        s.trial = self.prox(penalty, y + step * g_at_y, step)
        s.step = self.xp.astype(s.trial - s.x, s.step.dtype)

    def fista_commit(self, metric: Array, s: FistaIterate, image: Array) -> None:
        """Take the step if L bounded the curvature along it; restart if it opposed the momentum."""
        xp = self.xp
        sums = FistaSums(*self._fista_sums(metric, s, image))
        curvature = self.backend.ratio(sums.bend, sums.length)
        accept = curvature <= s.L

        t = xp.where(sums.along < 0, 1.0, s.t)
        t_next = (1 + xp.sqrt(1 + 4 * t * t)) / 2
        s.beta = xp.where(accept, (t - 1) / t_next, s.beta)
        s.t = xp.where(accept, t_next, s.t)

        relaxed = xp.maximum(RELAX * s.L, LEAST_CURVATURE)
        tightened = xp.maximum(TIGHTEN * s.L, curvature)
        s.L = xp.where(accept, relaxed, tightened)

        s.moved = sums.moved
        s.rr = xp.where(accept, xp.maximum(s.rr - 2 * sums.slope + sums.moved, 0.0), s.rr)
        self._fista_accept(s, image, accept)

    def _fista_sums(self, metric: Array, s: FistaIterate, image: Array) -> tuple[Array, ...]:
        widen = self.backend.widen
        dot = self.backend.dot
        beta = s.beta[:, None]
        step = widen(s.step)
        image = widen(image)
        e = step - beta * widen(s.last_step)
        return FistaSums(
            moved=dot(step, image),
            slope=dot(step, s.g),
            bend=dot(e, image - beta * widen(s.last_image)),
            length=dot(e, metric * e),
            along=dot(e, metric * step),
        )

    def _fista_accept(self, s: FistaIterate, image: Array, accept: Array) -> None:
        xp = self.xp
        rows = accept[:, None]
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
        backend = self.backend
        xp = self.xp
        lam = penalty.levels
        size = xp.abs(x)
        norms = xp.sqrt(metric)

        # A slope that only presses x against its bound asks nothing of the dual point.
        slope = g - penalty.l2 * x
        if not backend.is_complex(x):
            is_held = ((x >= penalty.ub) & (slope > 0)) | ((x <= penalty.lb) & (slope < 0))
            slope = xp.where(is_held, 0.0, slope)
        slope = xp.abs(slope)
        excess = xp.max(backend.ratio(slope, lam), axis=-1, keepdims=True)
        feasible = 1 / xp.maximum(excess * (1 + 4 * backend.eps), 1.0)
        free_slope = xp.where(lam > 0, 0.0, xp.maximum(slope - noise[:, None] * norms, 0.0))

        def gap_at(alpha: Array) -> Array:
            penalised = self._fenchel_young(penalty, lam, x, alpha * g)
            terms = xp.where(lam > 0, penalised, free_slope * size)
            return (1 - alpha[:, 0]) ** 2 * rr / 2 + xp.sum(terms, axis=-1)

        objective = rr / 2 + xp.sum(lam * size + penalty.l2 / 2 * size * size, axis=-1)
        gap = xp.minimum(gap_at(feasible), gap_at(xp.ones_like(feasible)))
        return Sums(objective, gap, xp.max(free_slope / norms, axis=-1))

    def _fenchel_young(self, penalty: Penalty, lam: Array, x: Array, v: Array) -> Array:
        """h(x) + h*(v) - v x for each variable's penalty h."""
        backend = self.backend
        xp = self.xp
        l2 = penalty.l2
        over = xp.maximum(xp.abs(v) - lam, 0.0)
        reach = xp.where(over > 0, over / l2, 0.0)  # This is infinite where there is no ridge.
        size = xp.abs(x)
        if backend.is_complex(x):
            conjugate = over * reach / 2
            return lam * size + l2 / 2 * size * size - xp.real(xp.conj(v) * x) + conjugate

        # t is the point at which the conjugate's supremum is reached.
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
        backend = self.backend
        xp = self.xp
        objective, gap, slope = sums
        gap = backend.clip(backend.ratio(gap, objective), 0.0, 1.0)
        error = xp.maximum(gap, margin * backend.ratio(slope, xp.sqrt(2 * objective)))

        # The gap may stand still for long while the objective falls, and that is progress too.
        has_fallen = objective < (1 - 1e-3 * w.best - 1e-14) * w.lowest
        has_improved = (error < IMPROVED * w.best) | has_fallen
        w.best = xp.where(has_improved, error, w.best)
        w.lowest = xp.minimum(w.lowest, objective)
        w.improved = xp.where(has_improved, float(count), w.improved)

        has_diverged = ~(objective <= ASTRAY * w.lowest)
        has_stalled = w.improved < count - patience
        w.leaves = backend.as_real(has_diverged | has_stalled | (error <= tol))
        is_stale = xp.any(moved < REFRESH**2 * w.stride)
        return backend.read(xp.sum(w.leaves), is_stale, xp.max(objective), xp.max(error))

    def gram_sweeps(
        self, penalty: Penalty, G: Array, x: Array, g: Array, count: int, tol: float
    ) -> tuple[Array, Array, bool]:
        """Cyclic coordinate descent on one problem, from x with g = A'(d - A x) and G = A'A.

        Returns the new x and g, and whether a sweep moved no slope by more than tol.
        """
        xp = self.xp
        m = x.shape[0]
        every = self.backend.arange(m)
        G = self.backend.widen(G)
        for _ in range(count):
            largest = 0.0
            for j in range(m):
                step = 1 / G[j, j] if float(G[j, j]) > 0 else G[j, j]
                change = self.prox(penalty, (x + step * g)[None, :], step)[0, j] - x[j]
                x = xp.where(every == j, x + change, x)
                g = g - change * G[j, :]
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
        return pivots.pivot(self.backend, penalty, gram, x, g, noise, limit, row)

    def l1_vertices(self, fits: simplex.Fits, limit: int) -> simplex.Vertices:
        return simplex.l1_vertices(self.backend, fits, limit)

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
        xp = self.xp
        lines, n, inner = x.shape
        half = n // 2
        taps = xp.astype(taps, x.dtype)
        if merges:
            p = x[:, :half, :]
            q = x[:, n - half :, :]
        else:
            p = x[:, : 2 * half : 2, :]
            q = x[:, 1::2, :]
        u = v = xp.zeros_like(p)
        for t in range(taps.shape[0]):
            a = xp.roll(p, -(first + t), axis=1)
            b = xp.roll(q, -(first + t), axis=1)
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
