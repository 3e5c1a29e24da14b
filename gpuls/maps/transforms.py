"""The DCT-II in the array API, by Makhoul's reordering and an FFT along each axis."""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap, Selection
from gpuls.maps.forms import form
from gpuls.maps.structure import Basis, NormalForm, in_basis
from gpuls.typing import Array, Product

# In a transform of up to this many points, a few rows can leave the columns quite unlike.
SHORT = 256


def makhoul_order(n: int) -> np.ndarray:
    """The even entries, then the odd ones backwards."""
    return np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]])


def twiddles(n: int, k: np.ndarray) -> np.ndarray:
    """Coefficient k is the real part of this times entry k of the reordered signal's FFT."""
    return np.exp(-0.5j * np.pi / n * k) * np.sqrt(np.where(k == 0, 1, 2) / n)


class Dct(LinearMap):
    """What all forms of the sampled orthonormal DCT share."""

    is_replayable = has_single = acts_as_random = True

    def __init__(self, backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> None:
        n = math.prod(shape)
        super().__init__(backend, (n if rows is None else rows.size, n))
        self.signal = shape
        self.rows = rows

    def _typical_squares(self) -> Array:
        p, n = self.shape
        return self.backend.full(1, p / n) if n > SHORT else super()._typical_squares()

    def _normal_form(self, weights: Array) -> NormalForm | None:
        if self.rows is not None:
            sample = Selection(self.backend, self.backend.upload(self.rows), self.shape[1])
            weights = sample._normal_form(weights).values
        return in_basis(weights, Basis.COSINE, self.signal, tuple(range(len(self.signal))))


class PortableDct(Dct):
    def __init__(self, backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> None:
        super().__init__(backend, shape, rows)
        self._sample = (
            None if rows is None else Selection(backend, backend.upload(rows), self.shape[1])
        )

    def _tables(self, n: int) -> list[Array]:
        order = makhoul_order(n)
        tables = order, np.argsort(order), twiddles(n, np.arange(n))
        return self.remember(n, lambda: [self.backend.upload(table) for table in tables])

    def _transform(self, x: Array, inverse: bool) -> Array:
        backend = self.backend
        xp = backend.xp
        for axis, n in enumerate(self.signal, start=1):
            order, unorder, twiddle = self._tables(n)
            x = backend.as_complex(x)
            twiddle = xp.astype(twiddle[:, None], x.dtype)
            x = xp.reshape(x, (-1, n, math.prod(self.signal[axis:])))
            if inverse:
                x = xp.take(xp.real(backend.fft("fftn", twiddle * x, (1,))), unorder, axis=1)
            else:
                x = xp.real(twiddle * backend.fft("fftn", xp.take(x, order, axis=1), (1,)))
        return x

    def _forward(self, x: Array) -> Array:
        y = self.backend.xp.reshape(self._transform(x, inverse=False), x.shape)
        return y if self._sample is None else self._sample.forward(y)

    def _adjoint(self, y: Array) -> Array:
        y = y if self._sample is None else self._sample.adjoint(y)
        return self.backend.xp.reshape(self._transform(y, inverse=True), y.shape)


def dct_map(backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> Dct:
    """The orthonormal DCT-II of a flattened signal, keeping `rows`."""
    return form(backend.kind, "dct", PortableDct)(backend, shape, rows)


class PartialDct(LinearMap):
    """The whole DCT of a flattened signal along some of its axes."""

    is_replayable = has_single = True

    def __init__(self, backend: Backend, signal: tuple[int, ...], axes: tuple[int, ...]) -> None:
        super().__init__(backend, (math.prod(signal),) * 2)
        self.signal = signal
        self.axes = axes
        self._inner = dct_map(backend, tuple(signal[axis] for axis in axes), None)

    def _along(self, transform: Product, x: Array) -> Array:
        xp = self.backend.xp
        there = tuple(axis + 1 for axis in self.axes)
        last = tuple(range(-len(self.axes), 0))
        moved = xp.moveaxis(xp.reshape(x, (-1, *self.signal)), there, last)
        done = xp.reshape(transform(xp.reshape(moved, (-1, self._inner.shape[1]))), moved.shape)
        return xp.reshape(xp.moveaxis(done, last, there), x.shape)

    def _forward(self, x: Array) -> Array:
        return self._along(self._inner.forward, x)

    def _adjoint(self, y: Array) -> Array:
        return self._along(self._inner.adjoint, y)

    def _normal_form(self, weights: Array) -> NormalForm:
        return in_basis(weights, Basis.COSINE, self.signal, self.axes)


def whole_dct(backend: Backend, signal: tuple[int, ...], axes: tuple[int, ...]) -> LinearMap:
    if len(axes) == len(signal):
        return dct_map(backend, signal, None)
    return PartialDct(backend, signal, axes)
