"""The portable definitions of the kernels behind `Radon` and `NUFFT`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuls.backends.arithmetic import Arithmetic
from gpuls.backends.state import Stencils
from gpuls.typing import Array


class ScanningKernels:
    backend: Arithmetic
    xp: Any

    def project(self, pictures: Array, directions: Array, detectors: int) -> Array:
        """(k, side, side) to (k, angles, detectors), for rows (cos, sin) of `directions`.

        The pixel at x across and y down, both from the middle, lies at t = cos x - sin y on the
        detector. Its weight there is a triangle of area 1 and half-width max(|cos|, |sin|).
        """
        backend = self.backend
        xp = self.xp
        side = pictures.shape[1]
        t = backend.as_real(backend.arange(detectors)) - detectors // 2
        across = backend.as_real(backend.arange(side))[:, None] - side // 2
        views = []
        for cos, sin in backend.download(directions).tolist():
            # A ray crosses every line of pixels along the axis that it is nearer to.
            if abs(cos) >= abs(sin):
                lines = pictures
                places = (t + sin * across) / cos
            else:
                lines = pictures.mT
                places = (cos * across - t) / sin
            pace = max(abs(cos), abs(sin))
            views.append(xp.sum(self._sampled(lines, places + side // 2, 1.0), axis=1) / pace)
        return xp.stack(views, axis=1)

    def back_project(self, views: Array, directions: Array, side: int) -> Array:
        """The adjoint of `project`."""
        backend = self.backend
        xp = self.xp
        detectors = views.shape[2]
        along = backend.as_real(backend.arange(side)) - side // 2
        total = backend.zeros((views.shape[0], 1, side * side), views.dtype)
        for i, (cos, sin) in enumerate(backend.download(directions).tolist()):
            t = xp.reshape(cos * along - sin * along[:, None], (1, -1)) + detectors // 2
            pace = max(abs(cos), abs(sin))
            total = total + self._sampled(views[:, i : i + 1, :], t, pace) / pace
        return xp.reshape(total, (-1, side, side))

    def _sampled(self, lines: Array, places: Array, reach: float) -> Array:
        """Each line's entries near its own row of places, by triangles of this half-width."""
        backend = self.backend
        xp = self.xp
        k, count, length = lines.shape
        total = backend.zeros((k, *places.shape), lines.dtype)
        for neighbour in (xp.floor(places), xp.floor(places) + 1):
            weights = xp.maximum(1 - xp.abs(places - neighbour) / reach, 0.0)
            weights = xp.where((neighbour >= 0) & (neighbour < length), weights, 0.0)
            index = backend.as_index(backend.clip(neighbour, 0.0, length - 1.0))
            index = xp.reshape(index + backend.arange(count)[:, None] * length, (-1,))
            values = xp.reshape(xp.take(xp.reshape(lines, (k, -1)), index, axis=1), total.shape)
            total = total + values * xp.astype(weights, lines.dtype)
        return total

    def interpolate(self, grids: Array, stencils: Stencils) -> Array:
        """Complex grids (k, ...) to their values (k, m) at the points."""
        xp = self.xp
        flat = xp.reshape(grids, (grids.shape[0], -1))
        values = sum(
            xp.take(flat, index, axis=1) * xp.astype(weights, grids.dtype)
            for index, weights in self._corners(stencils, grids.shape[1:])
        )
        return xp.take(values, xp.argsort(stencils.order), axis=1)

    def spread(self, values: Array, stencils: Stencils, grid: tuple[int, ...]) -> Array:
        """The adjoint of `interpolate`. Only the host can add at repeated places."""
        backend = self.backend
        ordered = backend.download(self.xp.take(values, stencils.order, axis=1))
        grids = np.zeros((math.prod(grid), values.shape[0]), ordered.dtype)
        for index, weights in self._corners(stencils, grid):
            np.add.at(grids, backend.download(index), (ordered * backend.download(weights)).T)
        return backend.upload(np.ascontiguousarray(grids.T).reshape(-1, *grid))

    def _corners(self, stencils: Stencils, grid: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
        """For each entry of a block: its place in the flattened grid, and its weight."""
        for offsets in itertools.product(range(stencils.weights.shape[2]), repeat=len(grid)):
            index = 0
            weights = 1.0
            for axis, (offset, size) in enumerate(zip(offsets, grid, strict=True)):
                index = index * size + (stencils.starts[:, axis] + offset) % size
                weights = weights * stencils.weights[:, axis, offset]
            yield index, weights
