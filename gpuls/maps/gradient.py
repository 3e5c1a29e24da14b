"""Forward differences of a flattened signal, as a map and as parts of fused functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse, from_entries
from gpuls.maps.transforms import dct_map
from gpuls.typing import Array


def differences(xp: Vocabulary, x: Array, grid: Sequence[Any]) -> list[Array]:
    """D x, for each axis. `grid` has each one's stride, and a mask that is 0 at its far edge."""
    return [(xp.shifted(x, stride) - x) * mask for stride, mask in _axes(grid)]


def gathered(xp: Vocabulary, u: Sequence[Array], grid: Sequence[Any]) -> Array:
    """D' u, for a u that is zero at the far edges."""
    parts = [xp.shifted(v, -stride) - v for v, (stride, _) in zip(u, _axes(grid), strict=True)]
    return sum(parts[1:], parts[0])


def _axes(grid: Sequence[Any]) -> list[tuple[Any, Any]]:
    return list(zip(grid[::2], grid[1::2], strict=True))


@fused
def _forward(xp: Vocabulary, x: Array, *grid: Any) -> Array:
    return xp.concat(differences(xp, x, grid))


@fused
def _adjoint(xp: Vocabulary, *values: Any) -> Array:
    u, grid = values[: len(values) // 3], values[len(values) // 3 :]
    return gathered(xp, [v * mask for v, mask in zip(u, grid[1::2], strict=True)], grid)


class GradientMap(LinearMap):
    has_single = takes_complex = True

    def __init__(self, backend: Backend, signal: tuple[int, ...]) -> None:
        super().__init__(backend, (len(signal) * math.prod(signal), math.prod(signal)))
        self.signal, self.axes = signal, len(signal)
        self.grid: list[Any] = []
        for axis in range(self.axes):
            mask = np.ones(signal, np.float32)
            mask[(slice(None),) * axis + (-1,)] = 0
            self.grid += [math.prod(signal[axis + 1 :]), backend.upload(mask.ravel())]

    def split(self, u: Array) -> list[Array]:
        n = self.shape[1]
        return [u[..., axis * n : (axis + 1) * n] for axis in range(self.axes)]

    def _forward(self, x: Array) -> Array:
        return self.backend.xp.astype(_forward(self.backend, x, *self.grid), x.dtype, copy=False)

    def _adjoint(self, y: Array) -> Array:
        return self.backend.xp.astype(self.adjoint_of_parts(self.split(y)), y.dtype, copy=False)

    def adjoint_of_parts(self, u: Sequence[Array]) -> Array:
        return _adjoint(self.backend, *u, *self.grid)

    def solve_normal(self, b: Array) -> Array:
        """The shortest x with D'D x = b, for a b that sums to zero. The DCT makes D'D diagonal."""
        C, gains = self.remember("spectrum", self._spectrum)
        return C.adjoint(C.forward(b) * gains)

    def _spectrum(self) -> tuple[LinearMap, Array]:
        waves = sum(np.ix_(*(4 * np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in self.signal)))
        gains = 1 / np.where(waves > 0, waves, np.inf).ravel()
        return dct_map(self.backend, self.signal, None), self.backend.upload(gains)

    def as_matrix(self) -> Sparse:
        backend, xp, rows, columns = self.backend, self.backend.xp, [], []
        for axis, (stride, mask) in enumerate(_axes(self.grid)):
            inner = backend.nonzero(mask > 0)
            rows.append(axis * self.shape[1] + inner)
            columns.append((inner, inner + stride))
        i, (left, right) = xp.concat(rows), map(xp.concat, zip(*columns, strict=True))
        ones = backend.full(i.shape, 1.0)
        entries = xp.concat([i, i]), xp.concat([left, right]), xp.concat([-ones, ones])
        return from_entries(backend, *entries, self.shape)[0]
