"""What scanners measure off the grid: scattered frequencies, and sums along beams."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.radon import RadonMap, detectors_for
from gpuls.operators.base import Planned
from gpuls.operators.imaging import checked_axes
from gpuls.operators.signal import Shape, signal_shape

# A float32 pi is this much, relatively, above the true one.
ROUNDED_PI = math.pi * (1 + 1e-7)


def _finite_reals(name: str, values: Any) -> np.ndarray:
    values = to_numpy(arrays.as_numeric(name, values))
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise ValueError(f"{name} must be real and finite")
    return values.astype(float)


class NUFFT(Planned):
    """The Fourier transform at any frequencies, as radial or spiral MRI measures it.

    Entry j is the sum over r of x[r] exp(-i points[j] . (r - N // 2)), over sqrt(prod(N)), where N
    is the shape along `axes`. The other axes, such as coils, come first in the result.

    Parameters
    ----------
    shape : int or tuple
    points : (m, axes)
        In radians for each sample, from -pi to pi.
    axes : int or tuple
        One to three axes to transform, in the order of the columns of `points`; None for all.
    tol : float
        About the relative error of a product. The adjoint is exact whatever it is.

    Examples
    --------
    >>> abs(NUFFT(4, [0.0, np.pi / 2]) @ [1, 1, 1, 1]).round(4).tolist()
    [2.0, 0.0]
    """

    def __init__(self, shape: Shape, points: Any, axes: Any = None, tol: float = 1e-6) -> None:
        self._signal = signal_shape(shape)
        self._axes = checked_axes(axes, self._signal)
        if len(self._axes) > 3:
            raise ValueError(f"axes must name one to three axes of shape {self._signal}")
        points = _finite_reals("points", points)
        self._points = points[:, None] if points.ndim == len(self._axes) == 1 else points
        if self._points.ndim != 2 or self._points.shape[1] != len(self._axes):
            raise ValueError(f"points must have shape (m, {len(self._axes)}), not {points.shape}")
        if (farthest := np.abs(points).max(initial=0)) > ROUNDED_PI:
            raise ValueError(
                f"points must lie between -pi and pi, but reach {farthest:g}: they are in radians "
                "for each sample, so multiply cycles by 2 pi, or grid units by 2 pi / N"
            )
        if not (isinstance(tol, Real) and 0 < tol < 1):
            raise ValueError(f"tol must lie strictly between 0 and 1, not {tol!r}")
        self._tol: float = float(tol)
        others = (n for axis, n in enumerate(self._signal) if axis not in self._axes)
        self._output = (*others, len(self._points))
        super().__init__((math.prod(self._output), math.prod(self._signal)), is_complex=True)

    def _plan(self, backend: Backend) -> LinearMap:
        from gpuls.maps.nufft import NufftMap

        return NufftMap(backend, self._signal, self._axes, self._points, self._tol)


class Radon(Planned):
    """Sums along parallel beams through a square picture, as CT measures them.

    The result is laid out as `skimage.transform.radon(x, angles, circle=False)`, with a row for
    each detector and a column for each angle, and then flattened.

    Parameters
    ----------
    shape : (N, N)
    angles : vector
        In degrees.

    Examples
    --------
    >>> (Radon((2, 2), [0]) @ [1, 2, 3, 4]).tolist()
    [4.0, 6.0, 0.0]
    """

    def __init__(self, shape: Shape, angles: Any) -> None:
        signal = signal_shape(shape)
        if len(signal) != 2 or signal[0] != signal[1]:
            raise ValueError(f"shape must be that of a square picture, not {shape!r}")
        self._side = signal[0]
        self._angles = np.atleast_1d(_finite_reals("angles", angles))
        if self._angles.ndim != 1:
            raise ValueError(f"angles must be a vector, not of shape {self._angles.shape}")
        self._output = detectors_for(self._side), self._angles.size
        super().__init__((math.prod(self._output), math.prod(signal)))

    def _plan(self, backend: Backend) -> LinearMap:
        return RadonMap(backend, self._side, self._angles)
