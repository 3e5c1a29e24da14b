"""Parallel beams through a square picture, by Joseph's method (1982).

A ray takes one sample from each row that it crosses, or from each column if it is nearer the
horizontal, by linear interpolation. Seen from a pixel those weights are a triangle on the detector,
so the adjoint gathers too, and is exact.
"""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.typing import Array


def detectors_for(side: int) -> int:
    """As many as the picture's diagonal is long."""
    return side + math.ceil((math.sqrt(2) - 1) * side)


class RadonMap(LinearMap):
    is_replayable = has_single = True

    def __init__(self, backend: Backend, side: int, degrees: np.ndarray) -> None:
        self.side = side
        self.detectors = detectors_for(side)
        super().__init__(backend, (self.detectors * degrees.size, side * side))
        radians = np.deg2rad(degrees)
        self._directions = backend.upload(np.stack([np.cos(radians), np.sin(radians)], axis=1))

    def _forward(self, x: Array) -> Array:
        xp = self.backend.xp
        pictures = xp.reshape(x, (-1, self.side, self.side))
        views = self.backend.kernels.project(pictures, self._directions, self.detectors)
        return xp.reshape(views.mT, (*x.shape[:-1], -1))

    def _adjoint(self, y: Array) -> Array:
        xp = self.backend.xp
        views = xp.reshape(y, (-1, self.detectors, self._directions.shape[0])).mT
        pictures = self.backend.kernels.back_project(views, self._directions, self.side)
        return xp.reshape(pictures, (*y.shape[:-1], -1))
