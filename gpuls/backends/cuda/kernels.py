"""The fused kernels on a GPU. They update the state, scalars and all, in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cupy

from gpuls.backends import sweeps
from gpuls.backends.cuda.launch import C_TYPES, module, threads_for
from gpuls.backends.generic import Backend
from gpuls.backends.portable import Kernels
from gpuls.backends.state import AmpIterate, FistaIterate, Gram, Penalty, Stencils, Sums, Watch
from gpuls.typing import Array

WARP = 32  # A block has this many threads where each runs a long loop of its own.


def _table(v: Array) -> list[Any]:
    """The arguments of a TABLE, from an array of shape (1 or k, 1 or n)."""
    rows, columns = v.shape
    entries = v if v.flags.c_contiguous else cupy.ascontiguousarray(v)
    return [entries, columns if rows > 1 else 0, int(columns > 1)]


def _stacked(v: Array) -> list[Any]:
    """An array with a first axis of 1 or k, and the entries between two problems' parts."""
    entries = v if v.flags.c_contiguous else cupy.ascontiguousarray(v)
    return [entries, v.size // v.shape[0] if v.shape[0] > 1 else 0]


def _penalty(penalty: Penalty) -> list[Any]:
    lam, weights, l2, lb, ub = penalty
    return [lam, *_table(weights), *_table(l2), *_table(lb), *_table(ub)]


class CudaKernels(Kernels):
    backend: Backend

    def _run(self, name: str, x: Array, step: Array, *args: Any) -> None:
        types = {"WIDE": C_TYPES[x.dtype.name], "STEP": C_TYPES[step.dtype.name]}
        kernels = module(self.backend.device.id, "proximal.cu", **types)
        kernels.over_rows(name, x.shape[0], x.shape[1], *args)

    def _image(self, image: Array, step: Array) -> Array:
        return self.backend.contiguous(image.astype(step.dtype, copy=False))

    def amp(self, penalty: Penalty, s: AmpIterate, image: Array | None, p: int | None) -> None:
        flags = int(image is not None), int(p is not None)
        image = s.step if image is None else self._image(image, s.step)
        state = s.x, s.g, s.h, s.step, s.L, s.t, s.beta, s.moved, s.rr
        self._run("amp", s.x, s.step, *flags, *_penalty(penalty), float(p or 1), image, *state)

    def fista_propose(self, penalty: Penalty, metric: Array, s: FistaIterate) -> None:
        state = s.x, s.g, s.trial, s.step, s.last_step, s.last_image, s.L, s.beta
        self._run("fista_propose", s.x, s.step, *_penalty(penalty), *_table(metric), *state)

    def fista_commit(self, metric: Array, s: FistaIterate, image: Array) -> None:
        steps = s.step, self._image(image, s.step), s.last_step, s.last_image
        accepted = cupy.empty(s.L.shape, cupy.float64)
        scalars = s.moved, s.rr, s.L, s.t, s.beta, accepted
        self._run("fista_judge", s.x, s.step, *_table(metric), s.g, *steps, *scalars)
        self._run("fista_accept", s.x, s.step, accepted, s.x, s.g, s.trial, *steps)

    def fenchel_sums(
        self, penalty: Penalty, metric: Array, x: Array, g: Array, rr: Array, noise: Array
    ) -> Sums:
        x, g, rr, noise = map(self.backend.contiguous, (x, g, rr, noise))
        sums = cupy.empty((4, x.shape[0]), cupy.float64)
        args = *_penalty(penalty), *_table(metric), x, g, noise, x.shape[0], sums
        self._run("gap_excess", x, x, *args)
        self._run("gap_sums", x, x, *args, rr)
        return Sums(sums[0], sums[1], sums[2])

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
        summary = cupy.empty(4, cupy.float64)
        now = *sums, moved, float(count), float(patience), float(tol), float(margin)
        state = w.best, w.lowest, w.improved, w.stride, w.leaves
        kernels = module(self.backend.device.id, "watch.cu")
        kernels.over_rows("watch", 1, moved.size, *now, *state, summary)
        return self.backend.download(summary).tolist()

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
        backend = self.backend
        k, n = x.shape
        capacity = n
        if 0 < limit < n:  # A face grows by at most one variable in a pivot.
            is_free = (x != 0) & (x > penalty.lb) & (x < penalty.ub)
            capacity = min(n, limit + int(backend.read(cupy.max(cupy.sum(is_free, axis=-1)))[0]))

        # A block solves one problem after another in its own workspace.
        threads = threads_for(n)
        workspace = capacity * (capacity + 3) + 2 * n
        room = 0 if gram.matrix is not None else n * n
        affordable = backend.free_bytes() // (4 * 8 * max(workspace + room, 1))
        blocks = max(min(k, backend.lanes_for(n), affordable), 1)
        reals = cupy.empty(blocks * workspace, cupy.float64)
        members = cupy.empty(blocks * n, cupy.int64)
        if gram.matrix is not None:
            source = [*_stacked(gram.matrix), 0, 0, reals, 0, reals, 0]
        else:
            source = [cupy.empty(blocks * room, cupy.float64), 0, room, gram.A.shape[1]]
            source += [*_stacked(gram.A), *_stacked(gram.sample_weight)]

        x = backend.copy(x)
        g = backend.copy(g)
        pivots = cupy.empty(k, cupy.float64)
        terms = [*_penalty(penalty), *_table(gram.diagonal)]
        equality = [reals, 0] if row is None else [backend.contiguous(row), 1]
        state = [x, g, backend.contiguous(noise), pivots, reals, members]
        arguments = [k, n, capacity, int(limit), *terms, *equality, *source, *state]
        module(backend.device.id, "pivot.cu").launch("pivot", blocks, threads, *arguments)
        return x, pivots

    def combine(self, factors: Array, blocks: Array) -> Array:
        k, m, n = blocks.shape
        total = cupy.empty((k, n), blocks.dtype)
        kernels = module(self.backend.device.id, "combine.cu", NUMBER=C_TYPES[blocks.dtype.name])
        kernels.over_rows(
            "combine", k, n, m, *_stacked(factors), self.backend.contiguous(blocks), total
        )
        return total

    def filter_bank(self, x: Array, taps: Array, first: int, merges: bool) -> Array:
        reals = self.backend.contiguous(x).reshape(-1).view(x.dtype.char.lower())
        lines, n, _ = x.shape
        out = cupy.empty_like(reals)
        inner = reals.size // (lines * n)
        bank = n, inner, taps, taps.shape[0], first, int(merges)
        kernels = module(self.backend.device.id, "filter.cu", REAL=C_TYPES[reals.dtype.name])
        kernels.over_rows("filter_bank", 1, lines * (n // 2) * inner, *bank, reals, out)
        return out.view(x.dtype).reshape(x.shape)

    def _sweep(self, loop: Callable[..., None], tables: list[Array], outputs: int) -> list[Array]:
        k, n = tables[0].shape
        answers = [cupy.empty((k, n), cupy.float64) for _ in range(outputs)]
        each = sweeps.WORK_ROWS * (2 * n + 2)
        lanes = max(min(k, self.backend.free_bytes() // (4 * 8 * each)), 1)
        work = cupy.empty(lanes * each, cupy.float64)
        arguments = [
            k,
            n,
            lanes,
            *(part for table in tables for part in _table(table)),
            *answers,
            work,
        ]
        kernels = module(self.backend.device.id, "sweeps.cu")
        kernels.launch(loop.__name__, -(-lanes // WARP), WARP, *arguments)
        return answers

    def _scan(self, name: str, like: Array, count: int, *args: Any) -> None:
        real = C_TYPES["float32" if self.backend.is_single(like.dtype) else "float64"]
        module(self.backend.device.id, "scanning.cu", REAL=real).over_rows(name, 1, count, *args)

    def project(self, pictures: Array, directions: Array, detectors: int) -> Array:
        views = cupy.empty((len(pictures), len(directions), detectors), pictures.dtype)
        geometry = pictures.shape[1], len(directions), detectors, directions
        self._scan(
            "project", views, views.size, *geometry, self.backend.contiguous(pictures), views
        )
        return views

    def back_project(self, views: Array, directions: Array, side: int) -> Array:
        pictures = cupy.empty((len(views), side, side), views.dtype)
        geometry = side, len(directions), views.shape[2], directions
        self._scan(
            "back_project",
            views,
            pictures.size,
            *geometry,
            self.backend.contiguous(views),
            pictures,
        )
        return pictures

    def _resample(self, spreads: bool, grids: Array, values: Array, stencils: Stencils) -> None:
        sizes = (1, 1, *grids.shape[1:])[-3:]
        layout = int(spreads), *stencils.weights.shape, *sizes
        # The kernel adds to real and imaginary parts apart, as atomic additions must.
        pairs = [a.view(a.real.dtype) for a in (grids, values)]
        self._scan("resample", grids, values.size, *layout, *stencils, *pairs)

    def interpolate(self, grids: Array, stencils: Stencils) -> Array:
        values = cupy.empty((len(grids), len(stencils.order)), grids.dtype)
        self._resample(False, self.backend.contiguous(grids), values, stencils)
        return values

    def spread(self, values: Array, stencils: Stencils, grid: tuple[int, ...]) -> Array:
        grids = cupy.zeros((len(values), *grid), values.dtype)
        self._resample(True, grids, self.backend.contiguous(values), stencils)
        return grids
