"""The sampled DCT on a GPU: one real FFT between two kernels.

CuPy's own DCT takes a complex FFT of full length along each axis, and recomputes its twiddles on
every call. Here the twiddles are kept, and CuPy's plan cache keeps the cuFFT plans.
"""

from __future__ import annotations

import math
import weakref
from typing import Any

import cupy
import cupyx.scipy.fft
import numpy as np

from gpuls.backends.cuda.graphs import is_capturing
from gpuls.backends.cuda.launch import C_TYPES, module
from gpuls.backends.cuda.memory import padded_batches
from gpuls.backends.generic import Backend
from gpuls.maps.transforms import Dct, PortableDct, twiddles
from gpuls.typing import Array

# This many entries are transformed in the few milliseconds that a plan is thought to take.
PLAN = 2e8


class CudaDct(Dct):
    def __init__(self, backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> None:
        super().__init__(backend, shape, rows)
        p, n = self.shape
        kept = np.arange(n, dtype=np.int32) if rows is None else rows.astype(np.int32)
        slots = np.full(n, -1, np.int32)
        slots[kept] = np.arange(p)
        self._rows = backend.upload(kept)
        self._slots = backend.upload(slots)
        w = np.concatenate([twiddles(size, np.arange(size)) for size in shape])
        self._twiddles = {"float64": backend.upload(w), "float32": backend.upload(w.astype("F"))}
        self._first = weakref.ref(self)  # Its counted twins share this reference.
        self._axes = tuple(range(1, len(shape) + 1))
        self._spectrum = (*shape[:-1], shape[-1] // 2 + 1)

    def _run(self, name: str, out: Array, *args: Any) -> Array:
        """Fill `out`, whose first axis is the batch's."""
        real = C_TYPES["float32" if self.backend.is_single(out.dtype) else "float64"]
        kernels = module(self.backend.device.id, "dct.cu", REAL=real, AXES=len(self.signal))
        k = out.shape[0]
        sizes = (*self.signal, 1, 1)[:3]
        kernels.over_rows(name, k, out.size // k, *sizes, *args, out)
        return out

    def _planned(self, k: int, dtype: Any) -> int:
        """The batch to transform. Each size needs a plan, so one that shrinks is padded until the
        padding has cost as much as a new plan would."""
        batches = padded_batches.setdefault(self._first() or self, {})
        size, waste = batches.get(dtype, (0, 0))
        if is_capturing() and k <= size:  # A capture can make no plan.
            return size
        waste += (size - k) * self.shape[1]
        batches[dtype] = size, waste = (size, waste) if k < size and waste < PLAN else (k, 0)
        return size

    def _padded_batch(self, k: int, shape: tuple[int, ...], like: Array, dtype: Any) -> Array:
        """An array whose first k rows are to be filled. The others are zero, not stale bits."""
        batch = cupy.empty((self._planned(k, like.dtype), *shape), dtype)
        if len(batch) > k:
            batch[k:].fill(0)
        return batch

    def _spectrum_of(self, x: Array) -> Array:
        k = x.size // self.shape[1]
        v = self._padded_batch(k, self.signal, x, x.dtype)
        self._run("reorder", v[:k], self.backend.contiguous(x))
        return self.backend.contiguous(cupyx.scipy.fft.rfftn(v, axes=self._axes))

    def _signal_of(self, like: Array, kernel: str, *args: Any) -> Array:
        """The signals whose spectra a kernel makes, one for each row of `like`."""
        k = like.size // like.shape[-1]
        n = self.shape[1]
        w = self._twiddles[like.dtype.name]
        V = self._padded_batch(k, self._spectrum, like, w.dtype)
        self._run(kernel, V[:k], self._slots, w, *args)
        # These keywords spare a copy of V and a pass that scales v.
        v = cupyx.scipy.fft.irfftn(V, self.signal, self._axes, norm="forward", overwrite_x=True)
        x = self._run("unreorder", cupy.empty((k, n), like.dtype), self.backend.contiguous(v))
        return x.reshape((*like.shape[:-1], n))

    def _forward(self, x: Array) -> Array:
        p, n = self.shape
        V = self._spectrum_of(x)
        w = self._twiddles[x.dtype.name]
        y = self._run("sample", cupy.empty((x.size // n, p), x.dtype), self._rows, w, V, V[0].size)
        return y.reshape((*x.shape[:-1], p))

    def _adjoint(self, y: Array) -> Array:
        return self._signal_of(y, "spread", self.backend.contiguous(y), self.shape[0])

    def _normal(self, x: Array) -> Array:
        # In three dimensions the joint kernel would read each entry too often.
        if len(self.signal) > 2:
            return super()._normal(x)
        return self._signal_of(x, "mask", self._spectrum_of(x))


def make_dct(backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> Dct:
    axes = tuple(n for n in shape if n > 1)
    # cuFFT plans have up to three axes, and the kernels index a signal with 32 bits.
    if 1 <= len(axes) <= 3 and math.prod(axes) < 1 << 31:
        return CudaDct(backend, axes, rows)
    return PortableDct(backend, shape, rows)
