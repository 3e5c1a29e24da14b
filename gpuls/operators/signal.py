"""Transforms of 1-D and N-D signals. A signal is flattened in row-major order."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.generic import Backend
from gpuls.maps.base import Functions, LinearMap, Selection
from gpuls.maps.sparse import sparse_map
from gpuls.maps.transforms import dct_map
from gpuls.operators.base import Planned, combined, product
from gpuls.options import check_choice
from gpuls.typing import Array, Product

Shape = int | Sequence[int]


def signal_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise ValueError(f"shape must be one or more positive integers, not {shape!r}")
    return sizes


def _row_indices(rows: Any, n: int) -> np.ndarray:
    rows = to_numpy(rows)
    if rows.dtype == bool and rows.size == n:
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"rows must be a vector of integers, or a mask of {n} booleans")
    if rows.size and not 0 <= rows.min() <= rows.max() < n:
        raise ValueError(f"rows must lie between 0 and {n - 1}")
    return rows.astype(np.int64)


def _chosen_axes(axes: Any, count: int) -> tuple[int, ...] | None:
    """In rising order, or None for all."""
    if axes is None:
        return None
    given = np.atleast_1d(axes)
    is_valid = (
        given.size and given.dtype.kind in "iu" and -count <= given.min() <= given.max() < count
    )
    if not is_valid or len(chosen := sorted(set((given % count).tolist()))) != given.size:
        raise ValueError(f"axes must be distinct axes of a shape that has {count}, not {axes!r}")
    return None if len(chosen) == count else tuple(chosen)


def _sampled(square: LinearMap, rows: np.ndarray | None) -> LinearMap:
    backend = square.backend
    if rows is None:
        return square
    return product(Selection(backend, backend.upload(rows), square.shape[0]), square)


class _Sampled(Planned):
    """Some rows of a square transform."""

    _axes: tuple[int, ...] | None = None

    def __init__(
        self, shape: Shape, rows: Any = None, is_complex: bool = False, axes: Any = None
    ) -> None:
        self._signal = signal_shape(shape)
        self._axes, self._is_unitary = _chosen_axes(axes, len(self._signal)), rows is None
        n = math.prod(self._signal)
        self._rows = None if rows is None else _row_indices(rows, n)
        super().__init__((n if self._rows is None else self._rows.size, n), is_complex)

    def _distinct(self, backend: Backend, rows: np.ndarray | None) -> LinearMap:
        raise NotImplementedError

    def _plan(self, backend: Backend) -> LinearMap:
        rows = self._rows
        if rows is None or (np.diff(np.sort(rows)) > 0).all():
            return self._distinct(backend, rows)
        distinct, source = np.unique(rows, return_inverse=True)
        A = self._distinct(backend, distinct)
        entries = (
            backend.arange(rows.size + 1),
            backend.upload(source),
            backend.full(rows.size, 1.0),
        )
        R = sparse_map(backend, *entries, (rows.size, distinct.size))
        return combined(
            self.shape, [A], lambda x: R.forward(A.forward(x)), lambda y: A.adjoint(R.adjoint(y))
        )


class Sampling(_Sampled):
    """Keeps `rows` of a signal: indices into the flattened signal, or a boolean mask.

    Parameters
    ----------
    shape : int or tuple
        The shape of the signal.
    rows : integers or a boolean mask
        The entries of the flattened output to keep.

    Examples
    --------
    >>> (Sampling(3, [2, 0]) @ [5, 6, 7]).tolist()
    [7.0, 5.0]
    """

    def __init__(self, shape: Shape, rows: Any) -> None:
        super().__init__(shape, np.asarray(None) if rows is None else rows)

    def _distinct(self, backend: Backend, rows: Any) -> LinearMap:
        return Selection(backend, backend.upload(rows), self.shape[1])


class DCT(_Sampled):
    """The orthonormal DCT-II of a 1-D or N-D signal, flattened, keeping `rows`.

    Parameters
    ----------
    shape : int or tuple
        The shape of the signal.
    rows : integers or a boolean mask
        The entries of the flattened output to keep; None for all.
    axes : int or tuple
        The axes to transform; None for all.

    Examples
    --------
    >>> (DCT(4, rows=[0]) @ [1, 1, 1, 1]).round(6).tolist()
    [2.0]
    """

    def __init__(self, shape: Shape, rows: Any = None, *, axes: Any = None) -> None:
        super().__init__(shape, rows, axes=axes)

    def _distinct(self, backend: Backend, rows: np.ndarray | None) -> LinearMap:
        if (axes := self._axes) is None:
            return dct_map(backend, self._signal, rows)
        xp, signal = backend.xp, self._signal
        C = dct_map(backend, tuple(signal[axis] for axis in axes), None)
        there, last = tuple(axis + 1 for axis in axes), tuple(range(-len(axes), 0))

        def along(transform: Product, x: Array) -> Array:
            moved = xp.moveaxis(xp.reshape(x, (-1, *signal)), there, last)
            done = xp.reshape(transform(xp.reshape(moved, (-1, C.shape[1]))), moved.shape)
            return xp.reshape(xp.moveaxis(done, last, there), x.shape)

        products = functools.partial(along, C.forward), functools.partial(along, C.adjoint)
        return _sampled(combined((self.shape[1],) * 2, [C], *products), rows)


class FFT(_Sampled):
    """The unitary discrete Fourier transform of a 1-D or N-D signal, flattened, keeping `rows`.

    Parameters
    ----------
    shape : int or tuple
        The shape of the signal.
    rows : integers or a boolean mask
        The entries of the flattened output to keep; None for all.
    axes : int or tuple
        The axes to transform; None for all.

    Examples
    --------
    >>> abs(FFT(4) @ [2, 0, 0, 0]).round(6).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def __init__(self, shape: Shape, rows: Any = None, *, axes: Any = None) -> None:
        super().__init__(shape, rows, is_complex=True, axes=axes)

    def _distinct(self, backend: Backend, rows: np.ndarray | None) -> LinearMap:
        xp, n, signal = backend.xp, self.shape[1], self._signal
        axes = tuple(axis + 1 for axis in self._axes or range(len(signal)))

        def apply(name: str, x: Array) -> Array:
            waves = getattr(backend.fft, name)(
                xp.reshape(x, (-1, *signal)), axes=axes, norm="ortho"
            )
            return xp.reshape(waves, x.shape)

        F = Functions(
            backend, (n, n), functools.partial(apply, "fftn"), functools.partial(apply, "ifftn")
        )
        F.is_complex = F.has_single = True
        return _sampled(F, rows)


class Convolution(Planned):
    """Convolution of a 1-D or N-D signal with `kernel`, by FFT.

    `mode` is "same" or "full", with zeros beyond the edges as in `scipy.signal.convolve`, or
    "circular", which is "same" for a periodic signal.

    Parameters
    ----------
    shape : int or tuple
        The shape of the signal.
    kernel : array
        As many dimensions as the signal.
    mode : str

    Examples
    --------
    >>> (Convolution(2, [1, 1], mode="full") @ [1, 2]).round(6).tolist()
    [1.0, 3.0, 2.0]
    """

    def __init__(self, shape: Shape, kernel: Any, *, mode: str = "same") -> None:
        from scipy.fft import next_fast_len

        check_choice("mode", mode, ("same", "full", "circular"))
        signal, kernel = signal_shape(shape), to_numpy(arrays.as_numeric("kernel", kernel))
        if kernel.ndim != len(signal) or kernel.size == 0 or not np.isfinite(kernel).all():
            raise ValueError(
                f"kernel must be finite, with {len(signal)} dimensions like the signal"
            )
        full = tuple(n + k - 1 for n, k in zip(signal, kernel.shape, strict=True))
        self._signal, self._output = signal, full if mode == "full" else signal
        self._grid = signal if mode == "circular" else tuple(next_fast_len(n, True) for n in full)
        # The kernel is wrapped so that the wanted outputs start at the grid's origin.
        wrapped = np.zeros(self._grid, np.result_type(kernel, np.float64))
        places = [
            (np.arange(k) - (0 if mode == "full" else (k - 1) // 2)) % n
            for k, n in zip(kernel.shape, self._grid, strict=True)
        ]
        np.add.at(wrapped, np.ix_(*places), kernel)
        is_complex = arrays.is_complex(kernel)
        self._spectrum = np.fft.fftn(wrapped) if is_complex else np.fft.rfftn(wrapped)
        super().__init__((math.prod(self._output), math.prod(signal)), is_complex)

    def _plan(self, backend: Backend) -> LinearMap:
        xp, fft, is_complex = backend.xp, backend.fft, arrays.is_complex(self)
        there, back = (fft.fftn, fft.ifftn) if is_complex else (fft.rfftn, fft.irfftn)
        over = {"s": self._grid, "axes": tuple(range(1, len(self._grid) + 1))}
        spectrum = backend.upload(self._spectrum)
        is_whole = self._output != self._signal or self._grid == self._signal  # nothing is cut off

        def filtered(gain: Array, source: tuple[int, ...], target: tuple[int, ...]) -> Any:
            typed = functools.cache(lambda dtype: xp.astype(gain, dtype))

            def apply(v: Array) -> Array:
                waves = there(xp.reshape(v, (-1, *source)), **over)
                out = back(waves * typed(waves.dtype), **over)
                return xp.reshape(out[(..., *map(slice, target))], (*v.shape[:-1], -1))

            return apply

        forward = filtered(spectrum, self._signal, self._output)
        A = Functions(
            backend, self.shape, forward, filtered(xp.conj(spectrum), self._output, self._signal),
            normal=filtered(xp.abs(spectrum) ** 2, *[self._signal] * 2) if is_whole else None,
        )  # fmt: skip
        A.is_complex, A.has_single = is_complex, True
        return A
