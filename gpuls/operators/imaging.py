"""The transforms under which pictures are sparse."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import numpy as np

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.gradient import GradientMap
from gpuls.maps.wavelet import WaveletMap
from gpuls.operators.base import Planned
from gpuls.operators.signal import Shape, signal_shape

FAMILIES = ("haar", "db", "sym", "coif")


def picture_shape(shape: Any) -> tuple[int, ...]:
    if len(sizes := signal_shape(shape)) > 3:
        raise ValueError(f"shape must have one to three axes, not {shape!r}")
    return sizes


def _filters(wavelet: Any) -> np.ndarray:
    try:
        import pywt
    except ImportError:
        raise ImportError('Wavelet needs PyWavelets: pip install ".[wavelets]"') from None
    name = getattr(wavelet, "name", wavelet)
    if name not in [known for family in FAMILIES for known in pywt.wavelist(family)]:
        raise ValueError(
            f'wavelet must be "haar" or a name such as "db4", "sym8" or "coif3", not {wavelet!r}'
        )
    low = _orthonormal(np.array(pywt.Wavelet(name).dec_lo))
    return np.stack([low, low[::-1] * (-1.0) ** np.arange(1, low.size + 1)])


def _orthonormal(low: np.ndarray) -> np.ndarray:
    """The symlets' tables have about 11 digits. A Newton step supplies the rest."""
    size = low.size
    shifts = [np.eye(size, k=k) + np.eye(size, k=-k) for k in range(0, size, 2)]
    J = np.stack([shift @ low for shift in shifts])
    miss = J @ low / 2 - (np.arange(size // 2) == 0)
    return low - np.linalg.lstsq(J, miss, rcond=1e-5)[0]


class Wavelet(Planned):
    """The orthonormal wavelet transform of a 1-D to 3-D signal, with periodic edges.

    The output is PyWavelets's `coeffs_to_array(wavedecn(x, wavelet, "periodization", levels))`,
    flattened. A shape that 2^levels does not divide is padded with zeros, so W.T @ W is always I.

    Parameters
    ----------
    shape : int or tuple
    wavelet : str
        "haar", or a Daubechies wavelet, symlet or coiflet by its name in PyWavelets.
    levels : int
        By default as many as PyWavelets would take.

    Examples
    --------
    >>> (Wavelet(4, "haar") @ [4, 2, 3, 1]).round(3).tolist()
    [5.0, 1.0, 1.414, 1.414]
    """

    def __init__(self, shape: Shape, wavelet: str = "db4", levels: int | None = None) -> None:
        self._signal, self._filters = picture_shape(shape), _filters(wavelet)
        if levels is None:
            levels = max((min(self._signal) // (self._filters.shape[1] - 1)).bit_length() - 1, 0)
        most = (max(self._signal) - 1).bit_length()
        if not isinstance(levels, Integral) or not 0 <= int(levels) <= most:
            raise ValueError(f"levels must be an integer from 0 to {most}, not {levels!r}")
        self._levels = int(levels)
        self._padded = tuple(n + -n % 2**self._levels for n in self._signal)
        super().__init__((math.prod(self._padded), math.prod(self._signal)))
        self._is_unitary = self._padded == self._signal

    def _plan(self, backend: Backend) -> LinearMap:
        return WaveletMap(backend, self._signal, self._padded, self._filters, self._levels)


class Gradient(Planned):
    """Forward differences along each axis, zero at the far edge, one axis after another.

    Parameters
    ----------
    shape : int or tuple
        Of one to three axes.

    Examples
    --------
    >>> (Gradient(3) @ [1, 4, 9]).astype(int).tolist()
    [3, 5, 0]
    """

    def __init__(self, shape: Shape) -> None:
        self._signal = picture_shape(shape)
        super().__init__((len(self._signal) * math.prod(self._signal), math.prod(self._signal)))

    def _plan(self, backend: Backend) -> LinearMap:
        return GradientMap(backend, self._signal)
