"""The transforms under which pictures are sparse."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.generic import Backend
from gpuls.backends.placement import Home
from gpuls.maps.base import LinearMap
from gpuls.maps.forms import form
from gpuls.maps.gradient import GradientMap
from gpuls.maps.wavelet import WaveletMap
from gpuls.operators.base import Planned
from gpuls.operators.signal import Shape, chosen_axes, signal_shape

FAMILIES = ("haar", "db", "sym", "coif")


def checked_axes(axes: Any, signal: tuple[int, ...]) -> tuple[int, ...]:
    """The axes in the caller's order, none negative; by default all."""
    if chosen_axes(axes, len(signal)) is None and axes is None:
        return tuple(range(len(signal)))
    return tuple((np.atleast_1d(axes) % len(signal)).tolist())


def checked_spacing(spacing: Any, axes: tuple[int, ...], ndim: int) -> tuple[float, ...]:
    """One for each of `axes`, from one for them all, for each, or for each axis of the signal."""
    steps = to_numpy(arrays.as_numeric("spacing", 1.0 if spacing is None else spacing))
    if steps.shape == (ndim,) and ndim != len(axes):
        steps = steps[list(axes)]
    if steps.shape not in ((), (len(axes),)):
        raise ValueError(
            f"spacing must be a number, or one for each of the {len(axes)} axes of the "
            f"differences, not of shape {steps.shape}"
        )
    if steps.dtype.kind == "c" or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"spacing must be positive and finite, not {spacing!r}")
    return tuple(np.broadcast_to(steps, len(axes)).astype(float).tolist())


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


class _Fixed(Planned):
    """An operator with no data of its own, so that all those of one make are the same."""

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        return members[0]._bind(backend, home)


class Wavelet(_Fixed):
    """The orthonormal wavelet transform of a signal, with periodic edges.

    The output is PyWavelets's `coeffs_to_array(wavedecn(x, wavelet, "periodization", levels))`,
    flattened, wherever 2^levels divides the shape. W.T @ W is always I.

    Parameters
    ----------
    shape : int or tuple
    wavelet : str
        "haar", or a Daubechies wavelet, symlet or coiflet by its name in PyWavelets.
    levels : int
        By default as many as PyWavelets would take.
    axes : int or tuple
        The axes to transform; None for all.
    pad : bool
        What to do with a shape that 2^levels does not divide. If true, it is padded with zeros.
        If false, the last sample of a level of odd length passes through, and W is square and
        unitary, which makes a solve much faster.

    Examples
    --------
    >>> (Wavelet(4, "haar") @ [4, 2, 3, 1]).round(3).tolist()
    [5.0, 1.0, 1.414, 1.414]
    """

    _axes: tuple[int, ...] | None = None

    def __init__(
        self,
        shape: Shape,
        wavelet: str = "db4",
        levels: int | None = None,
        *,
        axes: Any = None,
        pad: bool = True,
    ) -> None:
        self._signal = signal_shape(shape)
        self._filters = _filters(wavelet)
        self._axes = checked_axes(axes, self._signal)
        lengths = [self._signal[axis] for axis in self._axes]
        if levels is None:
            levels = max((min(lengths) // (self._filters.shape[1] - 1)).bit_length() - 1, 0)
        most = (max(lengths) - 1).bit_length()
        if not isinstance(levels, Integral) or not 0 <= int(levels) <= most:
            raise ValueError(f"levels must be an integer from 0 to {most}, not {levels!r}")
        self._levels = int(levels)
        self._padded = self._output = tuple(
            n + -n % 2**self._levels if pad and axis in self._axes else n
            for axis, n in enumerate(self._signal)
        )
        super().__init__((math.prod(self._padded), math.prod(self._signal)))
        self._is_unitary = self._padded == self._signal

    def _make(self) -> object:
        return self._signal, self._padded, self._axes, self._levels, self._filters.tobytes()

    def _plan(self, backend: Backend) -> LinearMap:
        axes = checked_axes(self._axes, self._signal)
        make = form(backend.kind, "wavelet", WaveletMap)
        return make(backend, self._signal, self._padded, axes, self._filters, self._levels)


class Gradient(_Fixed):
    """Forward differences along each axis, zero at the far edge, one axis after another.

    Parameters
    ----------
    shape : int or tuple
    axes : int or tuple
        The axes to take differences along; None for all.
    spacing : scalar or tuple
        What the differences along each of `axes` are divided by.

    Examples
    --------
    >>> (Gradient(3) @ [1, 4, 9]).astype(int).tolist()
    [3, 5, 0]
    """

    _axes: tuple[int, ...] | None = None
    _spacing: tuple[float, ...] | None = None

    def __init__(self, shape: Shape, *, axes: Any = None, spacing: Any = None) -> None:
        self._signal = signal_shape(shape)
        self._axes = checked_axes(axes, self._signal)
        self._spacing = checked_spacing(spacing, self._axes, len(self._signal))
        self._output = (len(self._axes), *self._signal)
        super().__init__((math.prod(self._output), math.prod(self._signal)))

    def _make(self) -> object:
        return self._signal, self._axes, self._spacing

    def _plan(self, backend: Backend) -> GradientMap:
        axes = checked_axes(self._axes, self._signal)
        return GradientMap(backend, self._signal, axes, self._spacing or (1.0,) * len(axes))
