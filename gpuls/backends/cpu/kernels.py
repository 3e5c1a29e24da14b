"""The fused kernels on the CPU: Numba loops, spread over the cores when the arrays are large."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuls.backends import sweeps
from gpuls.backends.cpu import pivot_loops, sweep_loops, vector_loops
from gpuls.backends.cpu.jit import ordered
from gpuls.backends.cpu.patience import Patience
from gpuls.backends.cpu.threads import split
from gpuls.backends.portable import Kernels
from gpuls.backends.state import AmpIterate, FistaIterate, Gram, Penalty, Stencils, Sums
from gpuls.progress import watching
from gpuls.typing import Array

THREADED = 1 << 17  # entries; below this, waking a thread costs more than it saves
TIMED_ENTRIES = 1 << 22  # of Gram matrices, whose pivots take about a tenth of a second

_compiled = functools.cache(ordered)

# These two are all that a small dense solve needs. The portable pivoting takes a pass over the Gram
# matrix, and a round of NumPy calls, for each pivot.
PIVOTING = Patience(pivot_loops.pivot, weight=100)
GAP = Patience(vector_loops.gap_sums)


def _run(loop: Any, shape: tuple[int, int], outputs: int, *args: Any, merge: Any = np.add) -> Array:
    """Run a loop over blocks of a (k, n) state, and merge the per-problem figures it leaves."""
    k, n = shape

    def block(start: int, stop: int) -> Array:
        figures = np.zeros((outputs, k))
        loop((0, k, start, stop) if k == 1 else (start, stop, 0, n), figures, *args)
        return figures

    parts = split(block, n if k == 1 else k, k * n >= THREADED)
    return parts[0] if len(parts) == 1 else merge.reduce(parts)


def _whole_rows(v: Array, n: int) -> Array:
    return np.ascontiguousarray(v) if v.shape[1] == n else v.repeat(n, axis=1)


def _terms(penalty: Penalty, n: int) -> tuple[Any, ...]:
    """The penalty for a loop. What is constant goes as a number, which is faster than a row.

    Each mix of types is compiled anew, so the weights and bounds are numbers or rows together.
    """
    lam, weights, l2, lb, ub = penalty
    ridge = l2.item() if l2.size == 1 else _whole_rows(l2, n)
    if weights.size == lb.size == ub.size == 1:
        return lam, weights.item(), ridge, lb.item(), ub.item()
    return lam, _whole_rows(weights, n), ridge, _whole_rows(lb, n), _whole_rows(ub, n)


def _metric(metric: Array, n: int) -> Any:
    return metric.item() if metric.size == 1 else _whole_rows(metric, n)


class CpuKernels(Kernels):
    def _amp_move(self, penalty: Penalty, s: AmpIterate) -> Array:
        state = s.x, s.g, s.h, s.step, s.L, s.t, s.beta
        return _run(vector_loops.amp_move, s.x.shape, 1, *_terms(penalty, s.x.shape[1]), *state)[0]

    def _descend(self, s: AmpIterate, image: Array) -> tuple[Array, ...]:
        image = np.ascontiguousarray(image)
        return tuple(_run(vector_loops.descend, s.x.shape, 2, s.g, s.step, image))

    def fista_propose(self, penalty: Penalty, metric: Array, s: FistaIterate) -> None:
        state = s.x, s.g, s.trial, s.step, s.last_step, s.last_image, s.L, s.beta
        n = s.x.shape[1]
        terms = *_terms(penalty, n), _metric(metric, n)
        _run(vector_loops.fista_propose, s.x.shape, 0, *terms, *state)

    def _fista_sums(self, metric: Array, s: FistaIterate, image: Array) -> tuple[Array, ...]:
        state = s.g, s.step, np.ascontiguousarray(image), s.last_step, s.last_image, s.beta
        norms = _metric(metric, s.x.shape[1])
        return tuple(_run(vector_loops.fista_sums, s.x.shape, 5, norms, *state))

    def _fista_accept(self, s: FistaIterate, image: Array, accept: Array) -> None:
        state = s.x, s.g, s.trial, s.step, np.ascontiguousarray(image), s.last_step, s.last_image
        _run(vector_loops.fista_accept, s.x.shape, 0, accept, *state)

    def fenchel_sums(
        self, penalty: Penalty, metric: Array, x: Array, g: Array, rr: Array, noise: Array
    ) -> Sums:
        if GAP.lasts_for(x.size):
            return super().fenchel_sums(penalty, metric, x, g, rr, noise)
        args = (
            *_terms(penalty, x.shape[1]),
            _metric(metric, x.shape[1]),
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
        self, penalty: Penalty, G: Array, x: Array, g: Array, count: int, tol: float
    ) -> tuple[Array, Array, bool]:
        x, g, scratch = x.copy(), g.astype(G.dtype), np.empty(1, G.dtype)
        settled = sweep_loops.gram_sweeps(
            penalty.lam[0],
            *_terms(penalty, x.size)[1:],
            np.ascontiguousarray(G),
            x,
            g,
            scratch,
            count,
            tol,
        )
        return x, g.astype(np.float64), settled

    def column_sweeps(
        self, penalty: Penalty, At: Any, x: Array, r: Array, count: int, tol: float
    ) -> tuple[Array, Array, bool]:
        x, r, columns = x.copy(), r.copy(), (At.indptr, At.indices, self.backend.widen(At.data))
        settled = sweep_loops.column_sweeps(
            penalty.lam[0], *_terms(penalty, x.size)[1:], *columns, x, r, count, tol
        )
        return x, r, settled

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
        k, n = x.shape
        if PIVOTING.lasts_for(k * n * n):
            return super().pivot(penalty, gram, x, g, noise, limit, row)
        x = np.array(x, order="C")
        pivots = np.zeros(k)
        terms = [np.ascontiguousarray(v) for v in penalty]
        squares = np.ascontiguousarray(gram.diagonal)
        is_whole = gram.matrix is not None
        A = np.empty((1, 0, n)) if is_whole else np.ascontiguousarray(gram.A)
        sample_weight = np.empty((1, 0)) if is_whole else np.ascontiguousarray(gram.sample_weight)
        equality = 0.0 if row is None else row
        data = *terms, squares, A, sample_weight, x, np.ascontiguousarray(g), noise, limit, pivots

        # Under a time limit the problems go in short runs, with a look at the clock before each.
        monitor = watching.get()
        if monitor is not None and monitor.display.options.time_limit is None:
            monitor = None
        run = k if monitor is None else max(TIMED_ENTRIES // max(n * n, 1), 1)

        def solve(start: int, stop: int) -> None:
            G = np.ascontiguousarray(gram.matrix) if is_whole else np.empty((1, n, n))
            capacity = min(n, 2048)
            while start < stop:
                end = min(start + run, stop)
                scratch = pivot_loops.workspace(equality, A.shape[1], n, capacity)
                start = pivot_loops.pivot(start, end, G, *data, *scratch)
                if start < end:
                    capacity = min(n, 2 * capacity)
                elif monitor is not None and monitor.interrupted:
                    return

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

    def _sweep(self, loop: Callable[..., None], tables: list[Array], outputs: int) -> list[Array]:
        k, n = tables[0].shape
        answers = [np.empty((k, n)) for _ in range(outputs)]
        tables = [np.ascontiguousarray(table) for table in tables]

        def run(start: int, stop: int) -> None:
            _compiled(loop)(start, stop, *tables, *answers, np.empty((sweeps.WORK_ROWS, 2 * n + 2)))

        split(run, k, 8 * k * n >= THREADED)
        return answers

    def project(self, pictures: Array, directions: Array, detectors: int) -> Array:
        from gpuls.backends.cpu.scanning_loops import project

        lines = [_padded(v, 1, 2) for v in (pictures, pictures.mT)]
        views = np.empty((len(pictures), len(directions), detectors), pictures.dtype)
        is_large = pictures.size * len(directions) >= THREADED
        split(
            lambda *span: project(*span, *lines, directions, views),
            len(views) * len(directions),
            is_large,
        )
        return views

    def back_project(self, views: Array, directions: Array, side: int) -> Array:
        from gpuls.backends.cpu.scanning_loops import back_project

        padded = _padded(views, 2, 2)
        pictures = np.empty((len(views), side, side), views.dtype)
        is_large = pictures.size * len(directions) >= THREADED
        split(
            lambda *span: back_project(*span, padded, directions, pictures),
            len(views) * side,
            is_large,
        )
        return pictures

    def interpolate(self, grids: Array, stencils: Stencils) -> Array:
        from gpuls.backends.cpu.scanning_loops import interpolate

        values = np.empty((len(grids), len(stencils.order)), grids.dtype)
        arguments = (
            _in_three_axes(np.ascontiguousarray(grids)),
            *stencils,
            values.view(values.real.dtype),
        )
        split(
            lambda *span: interpolate(*span, *arguments),
            values.shape[1],
            32 * values.size >= THREADED,
        )
        return values

    def spread(self, values: Array, stencils: Stencils, grid: tuple[int, ...]) -> Array:
        from gpuls.backends.cpu.scanning_loops import spread

        grids = np.zeros((len(values), *grid), values.dtype)
        reals = np.ascontiguousarray(values).view(values.real.dtype)
        arguments = _in_three_axes(grids), *stencils, reals
        split(lambda *span: spread(*span, *arguments), len(values), 32 * values.size >= THREADED)
        return grids


def _padded(lines: Array, before: int, after: int) -> Array:
    padded = np.zeros((*lines.shape[:-1], before + lines.shape[-1] + after), lines.dtype)
    padded[..., before:-after] = lines
    return padded


def _in_three_axes(grids: Array) -> Array:
    """A view of complex grids in real numbers."""
    return grids.reshape(len(grids), *(1, 1, *grids.shape[1:])[-3:]).view(grids.real.dtype)
