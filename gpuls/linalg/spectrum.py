"""Signals in the basis in which a normal matrix is diagonal."""

from __future__ import annotations

import math

from gpuls.backends.generic import Backend
from gpuls.maps.structure import Basis, NormalForm
from gpuls.maps.transforms import whole_dct
from gpuls.typing import Array


class Spectrum:
    """It takes batches, (k, n). A real signal's FFT keeps only the half that is not redundant."""

    def __init__(self, backend: Backend, form: NormalForm, is_complex: bool) -> None:
        self.backend = backend
        self.basis = Basis.PIXEL if form.is_tight else form.basis
        self.signal = form.signal
        self._axes = tuple(axis + 1 for axis in sorted(form.axes))
        self._lengths = tuple(form.signal[axis] for axis in sorted(form.axes))
        self._is_halved = self.basis is Basis.FOURIER and not is_complex
        self.scale = 1 / math.prod(self._lengths) if self.basis is Basis.FOURIER else 1.0
        """What `signal_of` leaves out. Its caller has gains that can take it in for nothing."""
        self._waves = list(form.signal)
        if self._is_halved:
            self._waves[max(form.axes)] = self._lengths[-1] // 2 + 1
        if self.basis is Basis.COSINE:
            self._dct = whole_dct(backend, form.signal, tuple(sorted(form.axes)))

    def values(self, form: NormalForm) -> Array:
        """A form's eigenvalues, laid out as `of` lays out a signal."""
        if form.is_tight or not self._is_halved:
            return form.values
        xp = self.backend.xp
        kept = xp.reshape(form.values, (-1, *self.signal))[(slice(None), *map(slice, self._waves))]
        return self.backend.contiguous(xp.reshape(kept, (form.values.shape[0], -1)))

    def of(self, x: Array) -> Array:
        if self.basis is not Basis.FOURIER:
            return x if self.basis is Basis.PIXEL else self._dct.forward(x)
        xp = self.backend.xp
        name = "rfftn" if self._is_halved else "fftn"
        waves = self.backend.fft(name, xp.reshape(x, (-1, *self.signal)), self._axes)
        return xp.reshape(waves, (x.shape[0], -1))

    def signal_of(self, waves: Array) -> Array:
        """The inverse of `of`, but for the factor `scale`. It may overwrite the waves."""
        if self.basis is not Basis.FOURIER:
            return waves if self.basis is Basis.PIXEL else self._dct.adjoint(waves)
        xp = self.backend.xp
        name = "irfftn" if self._is_halved else "ifftn"
        x = self.backend.fft(
            name,
            xp.reshape(waves, (-1, *self._waves)),
            self._axes,
            self._lengths,
            norm="forward",
            overwrites=True,
        )
        return xp.reshape(x, (waves.shape[0], -1))

    def filtered(self, x: Array, gains: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        if self.basis is Basis.COSINE and backend.is_complex(x) and gains.shape[0] == 1:
            # The DCT is real, so the two parts go through it as one batch.
            parts = self.filtered(xp.concat([xp.real(x), xp.imag(x)]), gains)
            return parts[: x.shape[0], :] + 1j * backend.as_complex(parts[x.shape[0] :, :])
        return self.signal_of(self.of(x) * (gains if self.scale == 1 else self.scale * gains))
