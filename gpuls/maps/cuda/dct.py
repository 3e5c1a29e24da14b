"""The sampled DCT on a GPU: one real FFT between two kernels.

CuPy's own DCT takes a complex FFT of full length along each axis, and recomputes its twiddles on
every call. Here the twiddles are kept, and CuPy's plan cache keeps the cuFFT plans.
"""

from __future__ import annotations

import math
from typing import Any

import cupy
import cupyx.scipy.fft
import numpy as np

from gpuls.backends.cuda.launch import C_TYPES, module
from gpuls.backends.generic import Backend
from gpuls.maps.transforms import Dct, PortableDct, twiddles
from gpuls.typing import Array


class CudaDct(Dct):
    def __init__(self, backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> None:
        super().__init__(backend, shape, rows)
        p, n = self.shape
        kept = np.arange(n, dtype=np.int32) if rows is None else rows.astype(np.int32)
        slots = np.full(n, -1, np.int32)
        slots[kept] = np.arange(p)
        self._rows, self._slots = backend.upload(kept), backend.upload(slots)
        w = backend.upload(np.concatenate([twiddles(size, np.arange(size)) for size in shape]))
        self._twiddles = {"float64": w, "float32": w.astype(cupy.complex64)}
        self._axes = tuple(range(1, len(shape) + 1))
        self._spectrum = (*shape[:-1], shape[-1] // 2 + 1)

    def _run(self, name: str, out: Array, *args: Any) -> Array:
        """Fill `out`, whose first axis is the batch's."""
        real = C_TYPES["float32" if self.backend.is_single(out.dtype) else "float64"]
        kernels = module(self.backend.device.id, "dct.cu", REAL=real, AXES=len(self.signal))
        k, sizes = out.shape[0], (*self.signal, 1, 1)[:3]
        kernels.over_rows(name, k, out.size // k, *sizes, *args, out)
        return out

    def _forward(self, x: Array) -> Array:
        contiguous, (p, n) = self.backend.contiguous, self.shape
        k, w = x.size // n, self._twiddles[x.dtype.name]
        v = self._run("reorder", cupy.empty((k, *self.signal), x.dtype), contiguous(x))
        V = contiguous(cupyx.scipy.fft.rfftn(v, axes=self._axes))
        y = self._run("sample", cupy.empty((k, p), x.dtype), self._rows, w, V, V.size // k)
        return y.reshape((*x.shape[:-1], p))

    def _adjoint(self, y: Array) -> Array:
        contiguous, (p, n) = self.backend.contiguous, self.shape
        k, w = y.size // p, self._twiddles[y.dtype.name]
        V = cupy.empty((k, *self._spectrum), w.dtype)
        self._run("spread", V, self._slots, w, contiguous(y), p)
        # These keywords spare a copy of V and a pass that scales v.
        v = cupyx.scipy.fft.irfftn(V, self.signal, self._axes, norm="forward", overwrite_x=True)
        x = self._run("unreorder", cupy.empty((k, n), y.dtype), contiguous(v))
        return x.reshape((*y.shape[:-1], n))


def make_dct(backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> Dct:
    axes = tuple(n for n in shape if n > 1)
    # cuFFT plans have up to three axes, and the kernels index a signal with 32 bits.
    if 1 <= len(axes) <= 3 and math.prod(axes) < 1 << 31:
        return CudaDct(backend, axes, rows)
    return PortableDct(backend, shape, rows)
