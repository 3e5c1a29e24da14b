"""The Fourier transform at scattered frequencies: a scaling, an FFT on a finer grid, and an
interpolation by the exponential of a semicircle (Barnett, Magland and af Klinteberg, 2019).

The adjoint is the transpose of those very steps, so it is exact. A' S A is a convolution, which an
FFT on a grid twice as long applies with no interpolation at all.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.fft import next_fast_len

from gpuls.backends.generic import Backend
from gpuls.backends.state import Stencils
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

FINER = 2  # The grid is this many times as long as the signal.
SHARPNESS = 2.30  # For that ratio, the kernel's shape parameter is this many times its width.
# The convolution is A' S A only to the transform's tol, which is close enough from this one down.
CONVOLVES_FROM = 1e-5


def _bump(z: np.ndarray, width: int) -> np.ndarray:
    """The interpolation's weight at z grid points from its centre."""
    inside = np.maximum(1 - (2 * z / width) ** 2, 0)
    return np.exp(SHARPNESS * width * (np.sqrt(inside) - 1))


def _bump_transform(frequencies: np.ndarray, width: int) -> np.ndarray:
    """In cycles for each grid point."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * width + 10)
    z = nodes * width / 2
    return np.cos(2 * np.pi * frequencies[:, None] * z) @ (_bump(z, width) * weights * width / 2)


class Scattered:
    """The transform of a batch of signals, (k, *lengths), without its normalization."""

    def __init__(
        self, backend: Backend, lengths: tuple[int, ...], points: np.ndarray, tol: float
    ) -> None:
        self.backend = backend
        self.lengths = lengths
        width = min(max(math.ceil(math.log10(10 / tol)), 2), 16)
        self.grid = tuple(next_fast_len(max(FINER * n, 2 * width)) for n in lengths)
        places = points * np.array(self.grid) / (2 * np.pi)
        firsts = np.ceil(places - width / 2)

        # Points that are near each other in memory are near each other on the grid.
        order = np.lexsort((firsts % self.grid // 16).T[::-1])
        firsts = firsts[order]
        places = places[order]
        weights = _bump(firsts[..., None] + np.arange(width) - places[..., None], width)
        starts = (firsts % self.grid).astype(np.int64)
        self.stencils = Stencils(*map(backend.upload, (starts, weights, order.astype(np.int64))))

        correction = np.ones(())
        for n, size in zip(lengths, self.grid, strict=True):
            frequencies = (np.arange(n) - n // 2) / size
            correction = correction[..., None] / _bump_transform(frequencies, width)
        self._correction = backend.upload(correction)

    def forward(self, x: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        x = x * xp.astype(self._correction, x.dtype)
        # Each axis is padded only when its turn comes, which spares the FFTs of zeros.
        for axis in range(len(self.lengths), 0, -1):
            n = x.shape[axis]
            lead = (slice(None),) * axis
            left = x[(*lead, slice(n // 2), ...)]
            right = x[(*lead, slice(n // 2, None), ...)]
            padding = (*x.shape[:axis], self.grid[axis - 1] - n, *x.shape[axis + 1 :])
            # The middle of the signal goes to the grid's origin.
            x = xp.concat([right, backend.zeros(padding, x.dtype), left], axis=axis)
            del left, right
            x = backend.fft("fftn", x, (axis,), overwrites=True)
        return backend.kernels.interpolate(x, self.stencils)

    def adjoint(self, y: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        x = backend.kernels.spread(y, self.stencils, self.grid)
        for axis, n in enumerate(self.lengths, start=1):
            x = backend.fft("ifftn", x, (axis,), norm="forward", overwrites=True)
            kept = (backend.arange(n) - n // 2) % x.shape[axis]
            x = xp.take(x, kept, axis=axis)
        return x * xp.astype(self._correction, x.dtype)


class NufftMap(LinearMap):
    is_replayable = has_single = True

    def __init__(
        self,
        backend: Backend,
        signal: tuple[int, ...],
        axes: tuple[int, ...],
        points: np.ndarray,
        tol: float,
    ) -> None:
        self.signal = signal
        self.axes = axes
        self.points = points
        self.tol = tol
        self._axes_in_batch = tuple(axis + 1 for axis in axes)
        self._last_axes = tuple(range(-len(axes), 0))
        self.lengths = tuple(signal[axis] for axis in axes)
        self.others = tuple(n for axis, n in enumerate(signal) if axis not in axes)
        shape = math.prod(self.others) * len(points), math.prod(signal)
        super().__init__(backend, shape, is_complex=True)
        self._scattered = Scattered(backend, self.lengths, points, tol)
        self._scale = 1 / math.sqrt(math.prod(self.lengths))

    def _as_signals(self, x: Array) -> Array:
        """With the transformed axes last, and all the others in the first."""
        xp = self.backend.xp
        moved = xp.moveaxis(xp.reshape(x, (-1, *self.signal)), self._axes_in_batch, self._last_axes)
        return xp.reshape(moved, (-1, *self.lengths))

    def _as_vectors(self, signals: Array, lead: tuple[int, ...]) -> Array:
        xp = self.backend.xp
        whole = xp.reshape(signals, (-1, *self.others, *self.lengths))
        return xp.reshape(xp.moveaxis(whole, self._last_axes, self._axes_in_batch), (*lead, -1))

    def _forward(self, x: Array) -> Array:
        samples = self._scattered.forward(self._as_signals(x))
        return self.backend.xp.reshape(self._scale * samples, (*x.shape[:-1], -1))

    def _adjoint(self, y: Array) -> Array:
        samples = self.backend.xp.reshape(self._scale * y, (-1, len(self.points)))
        return self._as_vectors(self._scattered.adjoint(samples), y.shape[:-1])

    def _typical_squares(self) -> Array:
        return self.backend.full(1, len(self.points) * self._scale**2)

    _column_squares = _typical_squares

    def row_squares(self) -> Array:
        return self.backend.full(1, 1.0)

    def _normal(self, x: Array) -> Array:
        return self._convolved(x, None)

    def _weighted_normal(self, x: Array, weights: LinearMap | None) -> Array:
        is_complex = self.backend.is_complex(x)
        return self._convolved(x if is_complex else self.backend.as_complex(x), weights)

    def _convolved(self, x: Array, weights: LinearMap | None) -> Array:
        backend = self.backend
        xp = backend.xp
        if self.tol > CONVOLVES_FROM:
            samples = self._forward(x)
            return self._adjoint(samples if weights is None else weights.forward(samples))
        # The gains are kept with the weights, and so live no longer than those do.
        owner = weights or self
        key = "gains", self.identity, x.dtype
        gains, _ = owner.remember(key, lambda: (xp.astype(self._gains(weights), x.dtype), self))

        waves = self._as_signals(x)
        for axis in range(len(self.lengths), 0, -1):
            waves = backend.fft("fftn", waves, (axis,), (gains.shape[axis + 1],))
        grid = waves.shape[1:]
        waves = xp.reshape(waves, (-1, math.prod(self.others), *grid)) * gains
        waves = xp.reshape(waves, (-1, *grid))
        for axis, n in enumerate(self.lengths, start=1):
            waves = backend.fft("ifftn", waves, (axis,), overwrites=True)
            waves = waves[(*[slice(None)] * axis, slice(n), ...)]
        return self._as_vectors(waves, x.shape[:-1])

    def _gains(self, weights: LinearMap | None) -> Array:
        """The spectrum of the convolution, as (1 or k, 1 or the other axes, *grid)."""
        backend = self.backend
        xp = backend.xp
        m = len(self.points)
        entries = backend.full((1, 1), 1.0) if weights is None else weights._entries()
        count = entries.shape[0]
        entries = xp.reshape(xp.broadcast_to(entries, (count, self.shape[0])), (count, -1, m))
        if backend.read(xp.all(entries == entries[:, :1, :]))[0]:
            entries = entries[:, :1, :]
        grid = tuple(2 * next_fast_len(n) for n in self.lengths)
        doubled = Scattered(backend, grid, self.points, self.tol / 10)
        kernel = doubled.adjoint(backend.as_complex(xp.reshape(entries, (-1, m)))) * self._scale**2
        axes = tuple(range(1, len(grid) + 1))
        kernel = xp.roll(kernel, tuple(-(n // 2) for n in grid), axis=axes)
        return xp.reshape(xp.real(backend.fft("fftn", kernel, axes)), (*entries.shape[:2], *grid))
