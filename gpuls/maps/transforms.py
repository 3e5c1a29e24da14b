"""The DCT-II in the array API, by Makhoul's reordering and an FFT along each axis."""

from __future__ import annotations

import math

import numpy as np

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap, Selection
from gpuls.maps.forms import form
from gpuls.typing import Array


def makhoul_order(n: int) -> np.ndarray:
    """The even entries, then the odd ones backwards."""
    return np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]])


def twiddles(n: int, k: np.ndarray) -> np.ndarray:
    """Coefficient k is the real part of this times entry k of the reordered signal's FFT."""
    return np.exp(-0.5j * np.pi / n * k) * np.sqrt(np.where(k == 0, 1, 2) / n)


class Dct(LinearMap):
    """What all forms of the sampled orthonormal DCT share."""

    has_single = True

    def __init__(self, backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> None:
        n = math.prod(shape)
        super().__init__(backend, (n if rows is None else rows.size, n))
        self.signal = shape

    def _column_squares(self) -> Array:
        p, n = self.shape
        if n <= 256:
            return super()._column_squares()
        return self.backend.full(1, p / n)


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
        backend, xp = self.backend, self.backend.xp
        for axis, n in enumerate(self.signal, start=1):
            order, unorder, twiddle = self._tables(n)
            x = backend.as_complex(x)
            twiddle = xp.astype(twiddle[:, None], x.dtype)
            x = xp.reshape(x, (-1, n, math.prod(self.signal[axis:])))
            if inverse:
                x = xp.take(xp.real(backend.fft.fft(twiddle * x, axis=1)), unorder, axis=1)
            else:
                x = xp.real(twiddle * backend.fft.fft(xp.take(x, order, axis=1), axis=1))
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
