"""The fused kernels on the CPU: Numba loops, spread over the cores when the arrays are large."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuls.backends.cpu import pivot_loops, sweep_loops, vector_loops
from gpuls.backends.cpu.threads import split
from gpuls.backends.portable import Kernels
from gpuls.backends.state import AmpIterate, FistaIterate, Penalty, Sums
from gpuls.typing import Array

THREADED = 1 << 17  # entries; below this, waking a thread costs more than it saves


def _run(loop: Any, shape: tuple[int, int], outputs: int, *args: Any, merge: Any = np.add) -> Array:
    """Run a loop over blocks of a (k, n) state, and merge the per-problem figures it leaves."""
    k, n = shape

    def block(start: int, stop: int) -> Array:
        figures = np.zeros((outputs, k))
        loop((0, k, start, stop) if k == 1 else (start, stop, 0, n), figures, *args)
        return figures

    parts = split(block, n if k == 1 else k, k * n >= THREADED)
    return parts[0] if len(parts) == 1 else merge.reduce(parts)


def _terms(penalty: Penalty) -> tuple[Any, ...]:
    """The penalty for a loop: weights and bounds as three numbers, or else three whole vectors."""
    lam, weights, l2, lb, ub = penalty
    if (size := max(weights.size, lb.size, ub.size)) <= 1:
        return lam, weights.item(), l2, lb.item(), ub.item()
    w, lb, ub = (v if v.size == size else np.full(size, v) for v in (weights, lb, ub))
    return lam, w, l2, lb, ub


def _metric(metric: Array) -> Any:
    return metric.item() if metric.size == 1 else metric


class CpuKernels(Kernels):
    def _amp_move(self, penalty: Penalty, s: AmpIterate) -> Array:
        state = s.x, s.g, s.h, s.step, s.L, s.t, s.beta
        return _run(vector_loops.amp_move, s.x.shape, 1, *_terms(penalty), *state)[0]

    def _descend(self, s: AmpIterate, image: Array) -> tuple[Array, ...]:
        image = np.ascontiguousarray(image)
        return tuple(_run(vector_loops.descend, s.x.shape, 2, s.g, s.step, image))

    def fista_propose(self, penalty: Penalty, metric: Array, s: FistaIterate) -> None:
        state = s.x, s.g, s.trial, s.step, s.last_step, s.last_image, s.L, s.beta
        _run(vector_loops.fista_propose, s.x.shape, 0, *_terms(penalty), _metric(metric), *state)

    def _fista_sums(self, metric: Array, s: FistaIterate, image: Array) -> tuple[Array, ...]:
        state = s.g, s.step, np.ascontiguousarray(image), s.last_step, s.last_image, s.beta
        return tuple(_run(vector_loops.fista_sums, s.x.shape, 5, _metric(metric), *state))

    def _fista_accept(self, s: FistaIterate, image: Array, accept: Array) -> None:
        state = s.x, s.g, s.trial, s.step, np.ascontiguousarray(image), s.last_step, s.last_image
        _run(vector_loops.fista_accept, s.x.shape, 0, accept, *state)

    def fenchel_sums(
        self, penalty: Penalty, metric: Array, x: Array, g: Array, rr: Array, noise: Array
    ) -> Sums:
        args = (
            *_terms(penalty),
            _metric(metric),
            np.ascontiguousarray(x),
            np.ascontiguousarray(g),
            noise,
        )
        excess, slope = _run(vector_loops.gap_excess, x.shape, 2, *args, merge=np.maximum)
        alpha = 1 / np.maximum(excess * (1 + 4 * self.backend.eps), 1.0)
        value, scaled, whole = _run(vector_loops.gap_sums, x.shape, 3, *args, alpha)
        gap = np.minimum((1 - alpha) ** 2 * rr / 2 + scaled, whole)
        return Sums(rr / 2 + value, gap, slope)

    def gram_sweeps(
        self, penalty: Penalty, G: Array, x: Array, g: Array, sweeps: int, tol: float
    ) -> tuple[Array, Array, bool]:
        x, g, scratch = x.copy(), g.astype(G.dtype), np.empty(1, G.dtype)
        settled = sweep_loops.gram_sweeps(
            penalty.lam[0],
            *_terms(penalty)[1:],
            np.ascontiguousarray(G),
            x,
            g,
            scratch,
            sweeps,
            tol,
        )
        return x, g.astype(np.float64), settled

    def column_sweeps(
        self, penalty: Penalty, At: Any, x: Array, r: Array, sweeps: int, tol: float
    ) -> tuple[Array, Array, bool]:
        x, r, columns = x.copy(), r.copy(), (At.indptr, At.indices, self.backend.widen(At.data))
        settled = sweep_loops.column_sweeps(
            penalty.lam[0], *_terms(penalty)[1:], *columns, x, r, sweeps, tol
        )
        return x, r, settled

    def pivot(
        self,
        penalty: Penalty,
        G: Array,
        x: Array,
        g: Array,
        noise: Array,
        limit: int,
        row: Array | None = None,
    ) -> tuple[Array, Array]:
        k, n = x.shape
        x, pivots = np.array(x, order="C"), np.zeros(k)
        lam, weights, _, lb, ub = penalty
        G, g = np.ascontiguousarray(G), np.ascontiguousarray(g)
        units = self.backend.ratio(1.0, np.sqrt(G.diagonal(0, 1, 2), order="C"))
        data = lam, np.zeros(n) + weights, G, units, x, g, noise, limit, pivots

        def solve(start: int, stop: int) -> None:
            capacity = min(n, 2048)
            while start < stop:
                scratch = pivot_loops.workspace(lb, ub, 0.0 if row is None else row, n, capacity)
                start = pivot_loops.pivot(start, stop, *data, *scratch)
                capacity = min(n, 2 * capacity)

        split(solve, k, k * n >= 2048)
        return x, pivots

    def filter_bank(self, x: Array, taps: Array, first: int, merges: bool) -> Array:
        from gpuls.backends.cpu.filter_loops import filter_bank

        reals = np.ascontiguousarray(x).view(x.real.dtype)
        (lines, n, inner), out = reals.shape, np.empty_like(reals)
        args = reals.ravel(), out.ravel(), n, inner, taps.astype(reals.dtype), first, merges

        def run(start: int, stop: int) -> None:
            filter_bank(start, stop, *args, *np.empty((4, (n // 2 + len(taps)) * inner), out.dtype))

        split(run, lines, reals.size >= 4 * THREADED)
        return out.view(x.dtype)
