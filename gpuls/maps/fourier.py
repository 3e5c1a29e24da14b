"""The Fourier transform, and convolutions by way of it."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap, Scaling
from gpuls.maps.structure import Basis, Decay, NormalForm, in_basis
from gpuls.typing import Array, Product


class Fourier(LinearMap):
    """The unitary transform of a flattened signal along some of its axes."""

    is_replayable = has_single = True

    def __init__(self, backend: Backend, signal: tuple[int, ...], axes: tuple[int, ...]) -> None:
        super().__init__(backend, (math.prod(signal),) * 2, is_complex=True)
        self.signal = signal
        self.axes = axes

    def _transform(self, name: str, x: Array, norm: str = "ortho", is_spare: bool = False) -> Array:
        xp = self.backend.xp
        axes = tuple(axis + 1 for axis in self.axes)
        signals = xp.reshape(x, (-1, *self.signal))
        waves = self.backend.fft(name, signals, axes, norm=norm, overwrites=is_spare)
        return xp.reshape(waves, x.shape)

    def _forward(self, x: Array) -> Array:
        return self._transform("fftn", x)

    def _adjoint(self, y: Array) -> Array:
        return self._transform("ifftn", y)

    def _weighted_normal(self, x: Array, weights: LinearMap | None) -> Array:
        if weights is None:
            return x
        # Both transforms are left unscaled, and the weights make up for it, which saves two passes.
        assert isinstance(weights, Scaling)
        scaled = weights.times(1 / math.prod(self.signal[axis] for axis in self.axes))
        x = x if self.backend.is_complex(x) else self.backend.as_complex(x)
        waves = scaled.forward_in_place(self._transform("fftn", x, norm="backward"))
        return self._transform("ifftn", waves, norm="forward", is_spare=True)

    def _normal_form(self, weights: Array) -> NormalForm:
        return in_basis(weights, Basis.FOURIER, self.signal, self.axes)


def mirrored(backend: Backend, spectra: Array, axes: tuple[int, ...]) -> Array:
    """Spectra with the entry for frequency -f in the place of that for f."""
    xp = backend.xp
    return xp.roll(xp.flip(spectra, axis=axes), (1,) * len(axes), axis=axes)


class Window(NamedTuple):
    """The shapes of a convolution. The signal and the output start at the grid's origin."""

    signal: tuple[int, ...]
    grid: tuple[int, ...]
    """Where the convolution is circular."""
    output: tuple[int, ...]


class Filter(LinearMap):
    """Multiplication by a spectrum, which has a first axis of 1 or k.

    The spectrum of a real kernel holds only the half that a real FFT gives.
    """

    is_replayable = has_single = True

    def __init__(
        self, backend: Backend, window: Window, spectrum: Array, is_complex: bool, count: int | None
    ) -> None:
        super().__init__(backend, (math.prod(window.output), math.prod(window.signal)), is_complex)
        self.window = window
        self.spectrum = spectrum
        self.count = count
        self._axes = tuple(range(1, len(window.grid) + 1))

    def _select(self, problems: Array) -> LinearMap:
        return self._some(lambda a: self.backend.xp.take(a, problems, axis=0), problems.shape[0])

    def _member(self, i: int) -> LinearMap:
        return self._some(lambda a: a[i : i + 1, ...], None)

    def _some(self, pick: Product, count: int | None) -> LinearMap:
        part = Filter(self.backend, self.window, pick(self.spectrum), self.is_complex, count)
        part.decay = self.decay and Decay(*map(pick, self.decay))
        return part

    def _gains(self, kind: str, dtype: object) -> Array:
        xp = self.backend.xp
        spectrum = self.spectrum

        def gains() -> Array:
            values = xp.conj(spectrum) if kind == "adjoint" else spectrum
            values = xp.abs(spectrum) ** 2 if kind == "normal" else values
            # They take in the scaling of the inverse transform.
            return xp.astype(values / math.prod(self.window.grid), dtype)

        return self.remember((kind, dtype), gains)

    def _filtered(
        self, kind: str, v: Array, source: tuple[int, ...], target: tuple[int, ...]
    ) -> Array:
        backend = self.backend
        xp = backend.xp
        grid = self.window.grid
        there, back = ("fftn", "ifftn") if self.is_complex else ("rfftn", "irfftn")
        waves = backend.fft(there, xp.reshape(v, (-1, *source)), self._axes, grid)
        waves = waves * self._gains(kind, waves.dtype)
        out = backend.fft(back, waves, self._axes, grid, norm="forward", overwrites=True)
        return xp.reshape(out[(..., *map(slice, target))], (*v.shape[:-1], -1))

    def _forward(self, x: Array) -> Array:
        return self._filtered("forward", x, self.window.signal, self.window.output)

    def _adjoint(self, y: Array) -> Array:
        return self._filtered("adjoint", y, self.window.output, self.window.signal)

    def _normal(self, x: Array) -> Array:
        signal, grid, output = self.window
        cuts_nothing_off = output != signal or grid == signal
        if cuts_nothing_off:
            return self._filtered("normal", x, signal, signal)
        return super()._normal(x)

    def _normal_form(self, weights: Array) -> NormalForm | None:
        backend = self.backend
        xp = backend.xp
        signal, grid, output = self.window
        is_circular = signal == grid == output
        if not is_circular or weights.shape[1] != 1:
            return None
        spectrum = self.spectrum
        if not self.is_complex:
            kernel = backend.fft("irfftn", spectrum, self._axes, grid)
            spectrum = backend.fft("fftn", backend.as_complex(kernel), self._axes)
        values = xp.reshape(xp.abs(spectrum) ** 2, (-1, self.shape[1]))
        return in_basis(values * weights, Basis.FOURIER, signal, tuple(range(len(signal))))
