"""The backend on one GPU: CuPy with cuBLAS, cuSOLVER, cuSPARSE, cuFFT and cuDSS."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator

import array_api_compat.cupy
import cupy
import cupyx
import cupyx.linalg
import numpy as np

from gpuls.backends.arithmetic import Compressed
from gpuls.backends.cpu import CpuBackend
from gpuls.backends.cuda import cudss
from gpuls.backends.cuda.kernels import CudaKernels
from gpuls.backends.generic import Backend, SparseFactor
from gpuls.backends.portable import Kernels
from gpuls.typing import Array, Value

# A chunk is sized to this many times its estimate, for temporaries and library workspace.
HEADROOM = 12


class CusolverCholesky:
    def __init__(self, M: Array) -> None:
        self._L = L = cupy.linalg.cholesky(M)
        # cuSOLVER stops at a bad pivot and CuPy says nothing, so L L' is checked on its diagonal.
        diagonal = cupy.diagonal(M)
        agrees = cupy.abs(cupy.sum(L * L, axis=-1) - diagonal) <= 1e-8 * diagonal
        self.ok = cupy.all(agrees & (cupy.diagonal(L) > 0))

    def solve(self, b: Array) -> Array:
        if b.size == 0:
            return b
        return cupyx.linalg.cho_solve((self._L, True), b.T, check_finite=False).T


class CudaBackend(Backend):
    kind = "cuda"
    compiled = True
    block_entries = 1 << 25  # each block costs launches, and no cache rewards a small one

    def __init__(self, index: int) -> None:
        super().__init__(array_api_compat.cupy, cupy.cuda.Device(index), f"cuda:{index}")

    @functools.cached_property
    def kernels(self) -> Kernels:
        return CudaKernels(self)

    @functools.cached_property
    def has_ldl(self) -> bool:  # type: ignore[override]
        return cudss.works(self)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        # With linalg="raise", which the caller may have set, every cuSOLVER call synchronizes.
        with cupy.cuda.Device(self.device.id), cupyx.errstate(linalg="ignore"), super().active():
            yield

    def upload(self, a: np.ndarray) -> Array:
        # A scalar goes as a kernel's argument, which unlike a copy does not wait for the GPU.
        return cupy.full((), a.item(), a.dtype) if a.ndim == 0 else cupy.asarray(a)

    def download(self, a: Array) -> np.ndarray:
        return a.get(order="A")

    def contiguous(self, a: Array) -> Array:
        return a if a.flags.c_contiguous else cupy.ascontiguousarray(a)

    def copy(self, a: Array) -> Array:
        return a.copy(order="C")

    def sign(self, a: Array) -> Array:
        # The array API wrapper writes through a mask, which synchronizes.
        return cupy.sign(a)

    def put(self, base: Array, index: Array, values: Array, axis: int = 0) -> Array:
        out = self.copy(base)
        if index.size:
            out[index if axis == 0 else (..., index)] = values
        return out

    def add_diagonal(self, M: Array, values: Array) -> Array:
        out, n = self.copy(M), M.shape[-1]
        diagonal = out.reshape((*M.shape[:-2], n * n))[..., :: n + 1]
        diagonal += values
        return out

    def cholesky(self, M: Array) -> CusolverCholesky:
        return CusolverCholesky(M)

    def ldl(self, upper: Compressed, signs: Array) -> SparseFactor:
        return cudss.CudssFactor(upper)

    def ldl_cost(self, rows: Array, columns: Array, size: int) -> float:
        """Like the ordering itself, this is sequential, and runs on the host."""
        return CpuBackend().ldl_cost(self.download(rows), self.download(columns), size)

    def free_bytes(self) -> int:
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        return min(free, limit - pool.used_bytes()) if limit else free

    def map_chunks(
        self, solve: Callable[[slice], Value], count: int, bytes_each: int, threads: bool
    ) -> Iterator[Value]:
        start, size = 0, max(self.free_bytes() // (HEADROOM * max(bytes_each, 1)), 1)
        while start < count:
            size = min(size, count - start)
            try:
                answer = solve(slice(start, start + size))
            except MemoryError:
                if size == 1:
                    raise
            else:
                yield answer
                start += size
                continue
            # Only here, past the handler, has the failed attempt let go of its arrays.
            cupy.get_default_memory_pool().free_all_blocks()
            size //= 2
