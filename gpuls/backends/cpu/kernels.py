"""The fused kernels on the CPU: Numba loops, spread over the cores when the arrays are large."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuls.backends import sweeps
from gpuls.backends.cpu import (
    dense_loops,
    gap_loops,
    pivot_loops,
    simplex_loops,
    sweep_loops,
    vector_loops,
)
from gpuls.backends.cpu.jit import ordered
from gpuls.backends.cpu.lanes import WIDTH
from gpuls.backends.cpu.patience import Patience
from gpuls.backends.cpu.threads import split
from gpuls.backends.portable import Kernels
from gpuls.backends.simplex import Fits, Vertices
from gpuls.backends.state import AmpIterate, FistaIterate, Gram, Penalty, Stencils, Sums
from gpuls.progress import watching
from gpuls.typing import Array

THREADED = 1 << 17  # Below this many entries, waking a thread costs more than it saves.

# Pivots on Gram matrices of this many entries take about a tenth of a second.
TIMED_ENTRIES = 1 << 22

SMALL_INVERSE = 64  # Up to this order, a loop inverts a matrix sooner than LAPACK has begun.

Loop = Callable[..., None]
_compiled = functools.cache(ordered)

# These two are all that a small dense solve needs. The portable pivoting takes a pass over the Gram
# matrix, and a round of NumPy calls, for each pivot.
PIVOTING = Patience(pivot_loops.pivot, weight=100)
GAP = Patience(gap_loops.gap_sums)
PLAIN_GAP = Patience(gap_loops.plain_sums)
BASES = Patience(dense_loops.orthonormalize, weight=10)
INVERSES = Patience(dense_loops.invert)
# The portable simplex sorts all the rows at each pivot.
SIMPLEX = Patience(simplex_loops.l1_vertices, weight=20)
LEAST_FIT = 200  # However small a fit is, it costs the portable simplex as much as these entries.


def _blocks(loop: Loop, shape: tuple[int, int], outputs: int, *args: Array) -> list[Array]:
    """Run a loop over blocks of a (k, n) state. Returns each block's figures, by problem."""
    k, n = shape

    def block(start: int, stop: int) -> Array:
        figures = np.zeros((outputs, k))
        loop((0, k, start, stop) if k == 1 else (start, stop, 0, n), figures, *args)
        return figures

    return split(block, n if k == 1 else k, k * n >= THREADED)


def _run(
    loop: Loop, shape: tuple[int, int], outputs: int, *args: Array, merge: np.ufunc = np.add
) -> Array:
    return functools.reduce(merge, _blocks(loop, shape, outputs, *args))


def _is_plain(penalty: Penalty) -> bool:
    """Whether each problem has one positive level, and neither a ridge nor a bound."""
    lam, weights, l2, lb, ub = penalty
    if not weights.size == l2.size == lb.size == ub.size == 1:
        return False
    is_free = lb.item() == -math.inf and ub.item() == math.inf
    return is_free and l2.item() == 0 and weights.item() * lam.min(initial=1.0) > 0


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
    def _descend_and_move(
        self, penalty: Penalty, s: AmpIterate, image: Array | None
    ) -> tuple[Array, Array, Array]:
        terms = _terms(penalty, s.x.shape[1])
        image = np.zeros_like(s.step) if image is None else np.ascontiguousarray(image)
        state = s.x, s.g, s.h, s.step, image, s.L, s.t, s.beta
        moved, slope, divergence = _run(vector_loops.amp, s.x.shape, 3, terms, *state)
        return moved, slope, divergence

    def _descend(self, s: AmpIterate, image: Array | None) -> tuple[Array, Array]:
        if image is None:
            return None, None
        moved, slope = _run(
            vector_loops.descend, s.x.shape, 2, s.g, s.step, np.ascontiguousarray(image)
        )
        return moved, slope

    def fista_propose(self, penalty: Penalty, metric: Array, s: FistaIterate) -> None:
        state = s.x, s.g, s.trial, s.step, s.last_step, s.last_image, s.L, s.beta
        n = s.x.shape[1]
        terms = _terms(penalty, n), _metric(metric, n)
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
        is_plain = x.dtype.kind == "f" and _is_plain(penalty)
        if (PLAIN_GAP if is_plain else GAP).lasts_for(x.size):
            return super().fenchel_sums(penalty, metric, x, g, rr, noise)
        x = np.ascontiguousarray(x)
        g = np.ascontiguousarray(g)
        if is_plain:
            return self._plain_sums(penalty.lam * penalty.weights[0, 0], x, g, rr)

        n = x.shape[1]
        args = _terms(penalty, n), _metric(metric, n), x, g, noise
        excess, slope = _run(gap_loops.gap_excess, x.shape, 2, *args, merge=np.maximum)
        alpha = self._feasible_share(excess)
        value, scaled, whole = _run(gap_loops.gap_sums, x.shape, 3, *args, alpha)
        gap = np.minimum((1 - alpha) ** 2 * rr / 2 + scaled, whole)
        return Sums(rr / 2 + value, gap, slope)

    def _feasible_share(self, excess: Array) -> Array:
        return 1 / np.maximum(excess * (1 + 4 * self.backend.eps), 1.0)

    def _plain_sums(self, levels: Array, x: Array, g: Array, rr: Array) -> Sums:
        def loop(block: vector_loops.Block, sums: Array) -> None:
            gap_loops.plain_sums(block, sums, levels, x, g, np.empty((3, WIDTH)))

        parts = _blocks(loop, x.shape, 3)
        value, slack, _ = functools.reduce(np.add, parts)
        steepest = functools.reduce(np.maximum, parts)[2]
        rest = 1 - self._feasible_share(steepest / levels)
        # The sum of level |x| - alpha g x has no negative term.
        fenchel_young = np.maximum(slack + rest * (value - slack), 0.0)
        return Sums(rr / 2 + value, rest * rest * rr / 2 + fenchel_young, np.zeros(len(x)))

    def orthonormalize(self, columns: Array, are_exact: bool) -> tuple[Array, Array]:
        # For one basis, BLAS does as well.
        k, m, p = columns.shape
        is_suited = k > 1 and are_exact and columns.dtype == np.float64
        if not is_suited or BASES.lasts_for(columns.size):
            return super().orthonormalize(columns, are_exact)
        Q = np.array(columns, order="C")
        T = np.zeros((k, m, m))
        given = np.require(columns, requirements=["C", "W"])
        dense_loops.orthonormalize(given, Q, T, np.empty(p), self.backend.eps)
        return Q, T

    def invert(self, stack: Array) -> Array:
        n = stack.shape[-1]
        if n > SMALL_INVERSE or INVERSES.lasts_for(stack.size):
            return super().invert(stack)
        inverses = np.array(stack, order="C")
        dense_loops.invert(inverses, np.empty(n))
        return inverses

    def gram_sweeps(
        self, penalty: Penalty, G: Array, x: Array, g: Array, count: int, tol: float
    ) -> tuple[Array, Array, bool]:
        x = x.copy()
        g = g.astype(G.dtype)
        scratch = np.empty(1, G.dtype)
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
        x = x.copy()
        r = r.copy()
        columns = At.indptr, At.indices, self.backend.widen(At.data)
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

    def l1_vertices(self, fits: Fits, limit: int) -> Vertices:
        k = fits.d.shape[0]
        _, n, p = fits.columns.shape
        if SIMPLEX.lasts_for(k * max(n * p, LEAST_FIT)):
            return super().l1_vertices(fits, limit)
        fits = Fits(*(np.require(a, requirements=["C", "W"]) for a in fits))
        found = Vertices(np.zeros((k, n)), np.empty((k, p)), np.empty(k))
        simplex_loops.l1_vertices(fits, limit, found, *simplex_loops.workspace(n, p))
        return found

    def combine(self, factors: Array, blocks: Array) -> Array:
        # A block at a time stays in cache, where the whole product would not.
        total = factors[:, 0] * blocks[:, 0]
        for block in range(1, blocks.shape[1]):
            total += factors[:, block] * blocks[:, block]
        return total

    def filter_bank(self, x: Array, taps: Array, first: int, merges: bool) -> Array:
        from gpuls.backends.cpu.filter_loops import filter_bank

        reals = np.ascontiguousarray(x).view(x.real.dtype)
        lines, n, inner = reals.shape
        out = np.empty_like(reals)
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

        reals = np.ascontiguousarray(values).view(values.real.dtype)
        k, points = values.shape
        is_large = 32 * values.size >= THREADED

        def spread_some(signals: slice, some: slice) -> Array:
            grids = np.zeros((len(reals[signals]), *grid), values.dtype)
            spread(some.start, some.stop, _in_three_axes(grids), *stencils, reals[signals])
            return grids

        if k > 1:
            parts = split(lambda i, j: spread_some(slice(i, j), slice(0, points)), k, is_large)
            return parts[0] if len(parts) == 1 else np.concatenate(parts)
        # Threads cannot add to one grid, so each has its own for its share of the points.
        parts = split(lambda i, j: spread_some(slice(0, 1), slice(i, j)), points, is_large)
        return functools.reduce(operator.iadd, parts)


def _padded(lines: Array, before: int, after: int) -> Array:
    padded = np.zeros((*lines.shape[:-1], before + lines.shape[-1] + after), lines.dtype)
    padded[..., before:-after] = lines
    return padded


def _in_three_axes(grids: Array) -> Array:
    """A view of complex grids in real numbers."""
    return grids.reshape(len(grids), *(1, 1, *grids.shape[1:])[-3:]).view(grids.real.dtype)
