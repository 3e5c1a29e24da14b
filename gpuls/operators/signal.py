"""Transforms of 1-D and N-D signals. A signal is flattened in row-major order."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.generic import Backend
from gpuls.backends.placement import Home
from gpuls.maps.base import LinearMap, Scaling, Selection
from gpuls.maps.composite import Product
from gpuls.maps.fourier import Filter, Fourier, Window
from gpuls.maps.members import Members
from gpuls.maps.sparse import sparse_map
from gpuls.maps.structure import Decay
from gpuls.maps.transforms import dct_map, whole_dct
from gpuls.operators.base import Planned
from gpuls.options import check_choice

Shape = int | Sequence[int]

# A kernel this near an exponential, beside its height, gets a good start from the exact method.
NEARLY_EXPONENTIAL = 1e-6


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


def chosen_axes(axes: Any, count: int) -> tuple[int, ...] | None:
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


def _has_repeats(rows: np.ndarray) -> bool:
    return bool((np.diff(np.sort(rows)) == 0).any())


class _Sampled(Planned):
    """Some rows of a square transform."""

    _axes: tuple[int, ...] | None = None

    def __init__(
        self, shape: Shape, rows: Any = None, is_complex: bool = False, axes: Any = None
    ) -> None:
        self._signal = signal_shape(shape)
        self._axes = chosen_axes(axes, len(self._signal))
        self._is_unitary = rows is None
        n = math.prod(self._signal)
        self._rows = None if rows is None else _row_indices(rows, n)
        super().__init__((n if self._rows is None else self._rows.size, n), is_complex)
        if rows is None:
            self._output = self._signal

    @property
    def _along(self) -> tuple[int, ...]:
        return self._axes or tuple(range(len(self._signal)))

    def _distinct(self, backend: Backend, rows: np.ndarray | None) -> LinearMap:
        """The map of rows that do not repeat. For a stack, they are a matrix."""
        raise NotImplementedError

    def _sampled(self, square: LinearMap, rows: np.ndarray | None) -> LinearMap:
        if rows is None:
            return square
        sample = Selection(square.backend, square.backend.upload(rows), self.shape[1])
        return Product(sample, square, square.acts_as_random)

    def _plan(self, backend: Backend) -> LinearMap:
        rows = self._rows
        if rows is None or not _has_repeats(rows):
            return self._distinct(backend, rows)
        distinct, source = np.unique(rows, return_inverse=True)
        entries = (
            backend.arange(rows.size + 1),
            backend.upload(source),
            backend.full(rows.size, 1.0),
        )
        repeat = sparse_map(backend, *entries, (rows.size, distinct.size))
        return Product(repeat, self._distinct(backend, distinct))

    def _make(self) -> object:
        return self._signal, self._axes, self._rows is None

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        first = members[0]
        if first._rows is None:
            return first._bind(backend, home)
        rows = np.array([member._rows for member in members])
        if (rows == first._rows).all():
            return first._bind(backend, home)
        if _has_repeats(rows):
            return Members([member._bind(backend, home) for member in members])
        return first._distinct(backend, rows)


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
        if self._axes is None and (rows is None or rows.ndim == 1):
            return dct_map(backend, self._signal, rows)
        return self._sampled(whole_dct(backend, self._signal, self._along), rows)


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
    centered : bool
        Whether the signal and its transform both have their origin at `shape // 2`.

    Examples
    --------
    >>> abs(FFT(4) @ [2, 0, 0, 0]).round(6).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    _centered = False

    def __init__(
        self, shape: Shape, rows: Any = None, *, axes: Any = None, centered: bool = False
    ) -> None:
        super().__init__(shape, rows, is_complex=True, axes=axes)
        self._centered = bool(centered)

    def _make(self) -> object:
        return super()._make(), self._centered

    def _distinct(self, backend: Backend, rows: np.ndarray | None) -> LinearMap:
        F = Fourier(backend, self._signal, self._along)
        if not self._centered:
            return self._sampled(F, rows)
        # Moving the transform's origin reorders its rows, and moving the signal's turns them.
        rows = np.arange(self.shape[1]) if rows is None else rows
        index = list(np.unravel_index(rows, self._signal))
        turns = np.zeros(rows.shape)
        for axis in self._along:
            n = self._signal[axis]
            index[axis] = (index[axis] - n // 2) % n
            turns += index[axis] * (n // 2) % n / n
        phases = Scaling(backend, backend.upload(np.exp(2j * np.pi * turns)))
        return Product(phases, self._sampled(F, np.ravel_multi_index(index, self._signal)))


class Convolution(Planned):
    """Convolution of a 1-D or N-D signal with `kernel`, by FFT.

    `mode` is "same" or "full", with zeros beyond the edges as in `scipy.signal.convolve`;
    "circular", which is "same" for a periodic signal; or "causal", the start of "full".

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

    _decay: Decay | None = None

    def __init__(self, shape: Shape, kernel: Any, *, mode: str = "same") -> None:
        from scipy.fft import next_fast_len

        check_choice("mode", mode, ("same", "full", "circular", "causal"))
        signal = signal_shape(shape)
        kernel = to_numpy(arrays.as_numeric("kernel", kernel))
        if kernel.ndim != len(signal) or kernel.size == 0 or not np.isfinite(kernel).all():
            raise ValueError(
                f"kernel must be finite, with {len(signal)} dimensions like the signal"
            )
        if mode == "causal":
            kernel = kernel[tuple(map(slice, signal))]
            self._decay = _decay(kernel, signal[0])
        full = tuple(n + k - 1 for n, k in zip(signal, kernel.shape, strict=True))
        self._signal = signal
        self._output = full if mode == "full" else signal
        self._grid = signal if mode == "circular" else tuple(next_fast_len(n, True) for n in full)
        # The kernel is wrapped so that the wanted outputs start at the grid's origin.
        wrapped = np.zeros(self._grid, np.result_type(kernel, np.float64))
        places = [
            (np.arange(k) - (0 if mode in ("full", "causal") else (k - 1) // 2)) % n
            for k, n in zip(kernel.shape, self._grid, strict=True)
        ]
        np.add.at(wrapped, np.ix_(*places), kernel)
        is_complex = arrays.is_complex(kernel)
        self._spectrum = np.fft.fftn(wrapped) if is_complex else np.fft.rfftn(wrapped)
        super().__init__((math.prod(self._output), math.prod(signal)), is_complex)

    def _plan(self, backend: Backend) -> LinearMap:
        return self._filter(backend, self._spectrum[None], None, [self._decay])

    def _filter(
        self, backend: Backend, spectra: np.ndarray, count: int | None, decays: list[Decay | None]
    ) -> LinearMap:
        window = Window(self._signal, self._grid, self._output)
        A = Filter(backend, window, backend.upload(spectra), arrays.is_complex(self), count)
        if None not in decays:
            A.decay = Decay(*(backend.upload(v[:, None].copy()) for v in np.array(decays).T))
        return A

    def _make(self) -> object:
        return self._signal, self._grid, self._output, self.dtype

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        spectra = np.stack([member._spectrum for member in members])
        decays = [member._decay for member in members]
        return members[0]._filter(backend, spectra, len(members), decays)


def _decay(kernel: np.ndarray, n: int) -> Decay | None:
    """The kernel's height and rate, if it is a decaying exponential all along a signal of n."""
    if kernel.ndim != 1 or kernel.size < 2 or kernel.dtype.kind == "c" or not kernel[0] > 0:
        return None
    height = float(kernel[0])
    rate = float(kernel[1]) / height
    if not 0 < rate <= 1:
        return None
    misfit = height * rate ** np.arange(n) - np.pad(kernel, (0, n - kernel.size))
    return Decay(height, rate) if np.abs(misfit).max() <= NEARLY_EXPONENTIAL * height else None
