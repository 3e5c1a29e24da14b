"""The fused kernels on a GPU. They update the state, scalars and all, in place."""

from __future__ import annotations

from typing import Any

import cupy

from gpuls.backends.cuda.launch import C_TYPES, module, threads_for
from gpuls.backends.generic import Backend
from gpuls.backends.portable import Kernels
from gpuls.backends.state import AmpIterate, FistaIterate, Penalty, Sums, Watch
from gpuls.typing import Array


def _penalty(penalty: Penalty) -> list[Any]:
    lam, weights, l2, lb, ub = penalty
    weights, lb, ub = ((v, int(v.size > 1)) for v in (weights, lb, ub))
    return [lam, *weights, float(l2), *lb, *ub]


def _metric(metric: Array) -> list[Any]:
    rows, columns = metric.shape
    return [metric, columns if rows > 1 else 0, int(columns > 1)]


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
        self._run("fista_propose", s.x, s.step, *_penalty(penalty), *_metric(metric), *state)

    def fista_commit(self, metric: Array, s: FistaIterate, image: Array) -> None:
        steps = s.step, self._image(image, s.step), s.last_step, s.last_image
        accepted = cupy.empty(s.L.shape, cupy.float64)
        scalars = s.moved, s.rr, s.L, s.t, s.beta, accepted
        self._run("fista_judge", s.x, s.step, *_metric(metric), s.g, *steps, *scalars)
        self._run("fista_accept", s.x, s.step, accepted, s.x, s.g, s.trial, *steps)

    def fenchel_sums(
        self, penalty: Penalty, metric: Array, x: Array, g: Array, rr: Array, noise: Array
    ) -> Sums:
        x, g, rr, noise = map(self.backend.contiguous, (x, g, rr, noise))
        sums = cupy.empty((4, x.shape[0]), cupy.float64)
        args = *_penalty(penalty), *_metric(metric), x, g, noise, x.shape[0], sums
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
        G: Array,
        x: Array,
        g: Array,
        noise: Array,
        limit: int,
        row: Array | None = None,
    ) -> tuple[Array, Array]:
        backend, (k, n), (lam, weights, _, lb, ub) = self.backend, x.shape, penalty
        capacity = n
        if 0 < limit < n:  # a face grows by at most one variable a pivot
            capacity = min(n, limit + int(backend.read(cupy.max(cupy.sum(x != 0, axis=-1)))[0]))
        # A block solves one problem after another in its own workspace.
        each = capacity * (capacity + 3) + n
        blocks = max(min(k, backend.lanes, backend.free_bytes() // (4 * 8 * each)), 1)
        reals, members = cupy.empty(blocks * each, cupy.float64), cupy.empty(blocks * n, cupy.int64)
        x, g, pivots = backend.copy(x), backend.copy(g), cupy.empty(k, cupy.float64)
        lam, G, noise = map(backend.contiguous, (lam, G, noise))
        vectors = (backend.zeros(n) + v for v in (weights, lb, ub, 0.0 if row is None else row))
        module(backend.device.id, "pivot.cu").launch(
            "pivot", blocks, threads_for(n), k, n, capacity, int(limit), lam, *vectors,
            int(row is not None), G, n * n * (G.shape[0] > 1), x, g, noise, pivots, reals, members,
        )  # fmt: skip
        return x, pivots

    def filter_bank(self, x: Array, taps: Array, first: int, merges: bool) -> Array:
        reals = self.backend.contiguous(x).reshape(-1).view(x.dtype.char.lower())
        (lines, n, _), out = x.shape, cupy.empty_like(reals)
        bank = n // 2, reals.size // (lines * n), taps, taps.shape[0], first, int(merges)
        kernels = module(self.backend.device.id, "filter.cu", REAL=C_TYPES[reals.dtype.name])
        kernels.over_rows("filter_bank", 1, reals.size // 2, *bank, reals, out)
        return out.view(x.dtype).reshape(x.shape)
