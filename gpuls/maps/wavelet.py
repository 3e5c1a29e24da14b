"""The periodic wavelet transform, as a filter bank along each axis of a shrinking corner."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.structure import NormalForm
from gpuls.typing import Array


class Polyphase(NamedTuple):
    """A pair of filters, as `Kernels.filter_bank` takes them."""

    taps: np.ndarray
    first: int

    def transposed(self) -> Polyphase:
        taps = np.ascontiguousarray(self.taps[::-1].transpose(0, 2, 1))
        return Polyphase(taps, 1 - self.first - len(taps))


def polyphase(filters: np.ndarray) -> Polyphase:
    """From a low-pass and a high-pass filter."""
    places = filters.shape[1] // 2 - np.arange(filters.shape[1])
    first = int(places.min() // 2)
    taps = np.zeros((places.max() // 2 - first + 1, 2, 2))
    taps[places // 2 - first, :, places % 2] = filters.T
    return Polyphase(taps, first)


class WaveletMap(LinearMap):
    """The signal is padded with zeros to the shape `padded`, which is then transformed unitarily.

    Where a level's length is odd, its last sample passes through, and joins the coarse part.
    """

    is_replayable = has_single = takes_complex = True

    def __init__(
        self,
        backend: Backend,
        signal: tuple[int, ...],
        padded: tuple[int, ...],
        axes: tuple[int, ...],
        filters: np.ndarray,
        levels: int,
    ) -> None:
        super().__init__(backend, (math.prod(padded), math.prod(signal)))
        self._signal = signal
        self._padded = padded
        self._axes = axes
        self._corners = [
            tuple(math.ceil(n / 2**level) if axis in axes else n for axis, n in enumerate(padded))
            for level in range(levels)
        ]
        analysis = polyphase(filters)
        self._banks = analysis, analysis.transposed()
        self.row_bands = lambda: self.remember("bands", self._bands)

    def _bands(self) -> tuple[Array, int]:
        """A label for each subband, and how many there may be."""
        labels = np.zeros(self._padded, np.int64)
        for level, corner in enumerate(self._corners):
            band = np.full(corner, level << len(self._axes))
            for bit, axis in enumerate(self._axes):
                is_detail = np.arange(corner[axis]) >= math.ceil(corner[axis] / 2)
                band += (is_detail << bit).reshape(-1, *[1] * (len(corner) - axis - 1))
            labels[tuple(map(slice, corner))] = band
        count = max(len(self._corners), 1) << len(self._axes)
        return self.backend.upload(labels.ravel()), count

    def _levels(self, x: Array, merges: bool) -> Array:
        backend = self.backend
        xp = backend.xp
        bank = self._banks[merges]
        taps = self.remember(("taps", merges), lambda: backend.upload(bank.taps))
        x = backend.copy(x) if merges or not self._corners else x
        for corner in self._corners[:: -1 if merges else 1]:
            part = x[(..., *map(slice, corner))]
            for axis in self._axes:
                lines = xp.reshape(part, (-1, corner[axis], math.prod(corner[axis + 1 :])))
                if corner[axis] == 1:
                    part = backend.copy(lines)
                else:
                    part = backend.kernels.filter_bank(lines, taps, bank.first, merges)
            if corner == self._padded:
                x = xp.reshape(part, x.shape)
            else:
                x[(..., *map(slice, corner))] = xp.reshape(part, (-1, *corner))
        return x

    def _forward(self, x: Array) -> Array:
        xp = self.backend.xp
        signals = xp.reshape(x, (-1, *self._signal))
        if self._signal != self._padded:
            padded = self.backend.zeros((signals.shape[0], *self._padded), x.dtype)
            padded[(..., *map(slice, self._signal))] = signals
            signals = padded
        return xp.reshape(self._levels(signals, merges=False), (*x.shape[:-1], -1))

    def _adjoint(self, y: Array) -> Array:
        xp = self.backend.xp
        signals = self._levels(xp.reshape(y, (-1, *self._padded)), merges=True)
        return xp.reshape(signals[(..., *map(slice, self._signal))], (*y.shape[:-1], -1))

    def _normal_form(self, weights: Array) -> NormalForm | None:
        return NormalForm(weights) if weights.shape[1] == 1 else None
