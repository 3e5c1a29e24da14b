"""The wavelet transform on a GPU, along one or two axes: one kernel for each level."""

from __future__ import annotations

import math
from typing import NamedTuple

import cupy
import numpy as np

from gpuls.backends.cuda.launch import C_TYPES, module
from gpuls.maps.wavelet import WaveletMap
from gpuls.typing import Array

# The kernel's work grows as the square of a filter's length. Past this, a pass for each axis wins.
LONGEST_FILTER = 12


class Bank(NamedTuple):
    """The tables of wavelet.cu for one axis."""

    pairs: int
    places: Array
    weights: Array


def bank_tables(
    n: int, taps: np.ndarray, first: int, merges: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The places and the weights that do what `Kernels.filter_bank` does to a line of n."""
    half = n // 2
    inputs = 2 * len(taps) if half else 1
    places = np.zeros((half + n % 2, inputs + 2), np.int32)
    weights = np.zeros((half + n % 2, inputs, 2))
    if half:
        pairs = np.arange(half)
        interleaved = np.stack([2 * pairs, 2 * pairs + 1], axis=1)
        halves = np.stack([pairs, n - half + pairs], axis=1)
        sources = halves if merges else interleaved
        shifted = (pairs[:, None] + first + np.arange(len(taps))) % half
        places[:half, :inputs] = sources[shifted].reshape(half, inputs)
        places[:half, inputs:] = interleaved if merges else halves
        weights[:half] = taps.transpose(0, 2, 1).reshape(inputs, 2)
    if n % 2:
        # The odd sample passes through, as a pair with one output.
        places[half, :inputs] = half if merges else n - 1
        places[half, inputs:] = n - 1 if merges else half, -1
        weights[half, 0, 0] = 1
    return places, weights


class CudaWavelet(WaveletMap):
    def _bank(self, n: int, merges: bool, real: np.dtype) -> Bank:
        def uploaded() -> Bank:
            taps, first = self._banks[merges]
            places, weights = bank_tables(n, taps, first, merges)
            upload = self.backend.upload
            return Bank(len(places), upload(places), upload(weights.astype(real)))

        return self.remember(("bank", n, merges, real), uploaded)

    def _levels(self, x: Array, merges: bool) -> Array:
        is_long = 2 * len(self._banks[0].taps) > LONGEST_FILTER
        if len(self._axes) > 2 or not self._corners or (is_long and len(self._axes) == 2):
            return super()._levels(x, merges)

        # Each level hands its corner to the next in one of two spare arrays.
        x = self.backend.contiguous(x)
        out = cupy.empty_like(x)
        spares = [cupy.empty_like(x), cupy.empty_like(x)]
        corners = self._corners[::-1] if merges else self._corners
        source = x
        for count, corner in enumerate(corners):
            target = out if count + 1 == len(corners) else spares[count % 2]
            self._level(corner, merges, (source, x), (target, out))
            source = target
        return out

    def _level(
        self,
        corner: tuple[int, ...],
        merges: bool,
        source: tuple[Array, Array],
        target: tuple[Array, Array],
    ) -> None:
        """The source and the target are each the array of a corner, and that of all the rest."""
        x = source[0]
        real = np.dtype(x.dtype.char.lower())

        # Along one axis, the rows are an axis of length 1 that is put in front.
        shape = (1, *self._padded)
        row_axis, column_axis = ([0] + [axis + 1 for axis in sorted(self._axes)])[-2:]
        height = (1, *corner)[row_axis]
        width = (1, *corner)[column_axis]
        outer = len(x) * math.prod(shape[:row_axis])
        middle = math.prod(shape[row_axis + 1 : column_axis])
        inner = math.prod(shape[column_axis + 1 :]) * x.itemsize // real.itemsize

        down = self._bank(height, merges, real)
        across = self._bank(width, merges, real)
        whole = height, width
        coarse = math.ceil(height / 2), math.ceil(width / 2)
        kernels = module(
            self.backend.device.id,
            "wavelet.cu",
            REAL=C_TYPES[real.name],
            DOWN=down.weights.shape[1],
            ACROSS=across.weights.shape[1],
        )
        kernels.over_rows(
            "wavelet_level",
            1,
            outer * down.pairs * middle * across.pairs * inner,
            *(shape[row_axis], middle, shape[column_axis], inner),
            *down,
            *across,
            *source,
            *(coarse if merges else whole),
            *target,
            *(whole if merges else coarse),
        )
