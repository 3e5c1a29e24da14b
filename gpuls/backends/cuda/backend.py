"""The backend on one GPU: CuPy with cuBLAS, cuSOLVER, cuSPARSE, cuFFT and cuDSS."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import cupyx.linalg
import numpy as np

from gpuls.backends import fusion
from gpuls.backends.arithmetic import Compressed
from gpuls.backends.cpu import CpuBackend
from gpuls.backends.cuda import cudss, fused, graphs
from gpuls.backends.cuda.copies import copy_all
from gpuls.backends.cuda.kernels import CudaKernels
from gpuls.backends.cuda.launch import MAX_THREADS, module, threads_for
from gpuls.backends.cuda.memory import as_memory_error, release_memory
from gpuls.backends.cuda.staging import Staging, order_of, staged
from gpuls.backends.fusion import Function, Vocabulary
from gpuls.backends.generic import Backend, HostParts, SparseFactor
from gpuls.backends.loops import Loop, Step
from gpuls.backends.portable import Kernels
from gpuls.backends.tracing import EACH, kind_of
from gpuls.typing import Array, Value

# A chunk is sized to this many times its estimate, for temporaries and library workspace.
HEADROOM = 12
# CuPy stages an upload in pinned memory, which it rounds up and keeps. Larger ones go directly.
PINNED = 1 << 22
# A batch with more host data than this goes in chunks, so that uploads and solves overlap. A chunk
# of this size takes tens of milliseconds on the bus, beside which its own launches cost little.
OVERLAPPED = 1 << 28
SMALL_BATCH = 64  # Up to this many signals, an FFT is padded to the next power of two.
GATHERED = 8  # The kernel in scalars.cu takes this many scalars at once.


@fusion.fused
def _dot(xp: Vocabulary, a: Array, b: Array) -> Array:
    return xp.dot(a, b)


@fusion.fused
def _label_mean(xp: Vocabulary, values: Array, labels: Array, label: Array) -> Array:
    is_member = labels == label
    return xp.ratio(xp.sum(xp.where(is_member, values, 0.0)), xp.sum(xp.as_real(is_member)))


@fusion.fused
def _is_factor(xp: Vocabulary, squares: Array, diagonal: Array, pivots: Array) -> Array:
    agrees = (xp.abs(squares - diagonal) <= 1e-8 * diagonal) & (pivots > 0)
    return xp.as_real(xp.largest(xp.as_real(~agrees)) == 0)


def _planned_batch(count: int) -> int:
    """The next power of two. A large batch, whose padding costs more, has eight steps between."""
    power = 1 << max(count - 1, 0).bit_length()
    step = power // 16 if count > SMALL_BATCH else power
    return -(-count // step) * step


class CusolverCholesky:
    def __init__(self, backend: Backend, M: Array) -> None:
        self._L = L = cupy.linalg.cholesky(M)
        # cuSOLVER stops at a bad pivot and CuPy says nothing, so L L' is checked on its diagonal.
        self.ok = _is_factor(backend, backend.dot(L, L), cupy.diagonal(M), cupy.diagonal(L))

    def solve(self, b: Array) -> Array:
        if b.size == 0:
            return b
        return cupyx.linalg.cho_solve((self._L, True), b.T, check_finite=False).T


class CudaBackend(Backend):
    kind = "cuda"
    compiled = True
    block_entries = 1 << 25  # Each block costs launches, and no cache rewards a small one.
    # This takes a thread block tens of milliseconds, which is far from a display's watchdog.
    lane_work = 2e8

    def __init__(self, index: int) -> None:
        super().__init__(array_api_compat.cupy, cupy.cuda.Device(index), f"cuda:{index}")
        # The pivoting kernel's registers let two blocks of the most threads share a multiprocessor.
        self.lanes = 2 * cupy.cuda.runtime.getDeviceProperties(index)["multiProcessorCount"]

    def lanes_for(self, n: int) -> int:
        # Smaller blocks need fewer registers, so more of them fit.
        return self.lanes * (MAX_THREADS // threads_for(n))

    @functools.cached_property
    def kernels(self) -> Kernels:
        return CudaKernels(self)

    @functools.cached_property
    def has_ldl(self) -> bool:  # type: ignore[override]
        return cudss.works(self)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        # With linalg="raise", which the caller may have set, every cuSOLVER call synchronizes.
        device = cupy.cuda.Device(self.device.id)
        quiet = cupyx.errstate(linalg="ignore")
        with device, quiet, as_memory_error(), super().active():
            yield

    def run_fused(self, function: Function, args: Sequence[Array]) -> Array:
        # This is `kind_of`, with the usual case in line, since the host's time is the limit.
        kinds = [
            (a.dtype.char, EACH if a.ndim == 2 and a.shape[1] == 1 else a.ndim)
            if type(a) is cupy.ndarray
            else kind_of(a)
            for a in args
        ]
        return fused.compiled(self.device.id, function, tuple(kinds))(*args)

    def loop(self, step: Step) -> Loop:
        return graphs.GraphLoop(step) if graphs.are_enabled() else Loop(step)

    def read(self, *scalars: Array) -> list[float]:
        if len(scalars) == 1:
            return [float(self.download(scalars[0]).item())]
        scalars = tuple(a if a.dtype.char in "dfli?" else self.as_real(a) for a in scalars)
        kernels = module(self.device.id, "scalars.cu")
        out = cupy.empty(len(scalars))
        for first in range(0, len(scalars), GATHERED):
            some = [(a.data.ptr, ord(a.dtype.char)) for a in scalars[first : first + GATHERED]]
            places = itertools.chain(*some, [0, 0] * (GATHERED - len(some)))
            kernels.launch("gather", 1, GATHERED, len(some), out[first:], *places)
        return self.download(out).tolist()

    def upload(self, a: np.ndarray) -> Array:
        # A scalar goes as a kernel's argument, which unlike a copy does not wait for the GPU.
        if a.ndim == 0:
            return self.full((), a.item(), a.dtype)
        if (early := staged(a)) is not None:
            return early
        if a.nbytes < PINNED:
            return cupy.asarray(a)
        out = cupy.empty(a.shape, a.dtype, order_of(a))
        out.set(np.asarray(a, order=order_of(a)))
        return out

    def full(self, shape: int | tuple[int, ...], value: float, dtype: Any = None) -> Array:
        if dtype is not None and dtype != self.real:
            return super().full(shape, value, dtype)
        return self._generated("fill", cupy.empty(shape), float(value))

    def arange(self, n: int) -> Array:
        return self._generated("count", cupy.empty(max(n, 0), cupy.int64))

    def uniform(self, n: int, seed: int) -> Array:
        return self._generated("uniform", cupy.empty(n), float(seed))

    def signs(self, n: int, seed: int) -> Array:
        return self._generated("signs", cupy.empty(n), float(seed))

    def gaussian(self, n: int, seed: int) -> Array:
        return self._generated("gaussian", cupy.empty(n), float(seed))

    def _generated(self, name: str, out: Array, *args: float) -> Array:
        """CuPy would compile a module for each kind of value."""
        if out.size:
            module(self.device.id, "scalars.cu").over_rows(name, 1, out.size, out, *args)
        return out

    def stack(self, vectors: Sequence[Array]) -> Array:
        first = vectors[0]
        if any(vector.dtype != first.dtype for vector in vectors):
            return super().stack(vectors)
        # CuPy would launch a copy for each, or else upload a table of their addresses.
        out = cupy.empty((len(vectors), *first.shape), first.dtype)
        copy_all(vectors, [out[i] for i in range(len(vectors))])
        return out

    def download(self, a: Array) -> np.ndarray:
        return a.get(order="A")

    def contiguous(self, a: Array) -> Array:
        return a if a.flags.c_contiguous else cupy.ascontiguousarray(a)

    def copy(self, a: Array) -> Array:
        return a.copy(order="C")

    def dot(self, a: Array, b: Array) -> Array:
        if a.shape != b.shape or a.ndim > 2 or a.size == 0:
            return super().dot(a, b)
        # CuPy's own sum would give a row one block, however long it is.
        rows = (-1, a.shape[-1])
        return _dot(self, a.reshape(rows), b.reshape(rows)).reshape(a.shape[:-1])

    def label_means(self, values: Array, labels: Array, count: int) -> Array:
        if values.ndim == 2:
            return super().label_means(values, labels, count)
        means = _label_mean(self, values, labels, self.arange(count)[:, None])
        return means[:, 0].take(labels)

    def sign(self, a: Array) -> Array:
        # The array API wrapper writes through a mask, which synchronizes.
        return cupy.sign(a)

    def put(self, base: Array, index: Array, values: Array, axis: int = 0) -> Array:
        out = self.copy(base)
        if index.size:
            out[index if axis == 0 else (..., index)] = values
        return out

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        out = self.zeros((*values.shape[:-1], size), values.dtype)
        if index.size:
            out[..., index] = values
        return out

    def add_diagonal(self, M: Array, values: Array) -> Array:
        out = self.copy(M)
        n = M.shape[-1]
        diagonal = out.reshape((*M.shape[:-2], n * n))[..., :: n + 1]
        diagonal += values
        return out

    def fft(
        self,
        name: str,
        signals: Array,
        axes: tuple[int, ...],
        shape: tuple[int, ...] | None = None,
        norm: str = "backward",
        overwrites: bool = False,
    ) -> Array:
        # Each size of batch needs a plan of its own, so a batch that shrinks keeps to a few sizes.
        count = signals.shape[0]
        planned = _planned_batch(count)
        # cuFFT wants real input aligned as complex numbers are, and CuPy passes views as they are.
        is_misaligned = signals.data.ptr % (2 * signals.real.itemsize) != 0
        if planned > count or is_misaligned:
            padded = cupy.zeros((planned, *signals.shape[1:]), signals.dtype)
            padded[:count] = signals
            signals = padded
        return super().fft(name, signals, axes, shape, norm)[:count]

    def cholesky(self, M: Array) -> CusolverCholesky:
        return CusolverCholesky(self, M)

    def ldl(self, upper: Compressed, signs: Array) -> SparseFactor:
        return cudss.CudssFactor(self, upper)

    def ldl_cost(self, rows: Array, columns: Array, size: int) -> float:
        """Like the ordering itself, this is sequential, and runs on the host."""
        return CpuBackend().ldl_cost(self.download(rows), self.download(columns), size)

    def free_bytes(self) -> int:
        pool = cupy.get_default_memory_pool()
        free, total = cupy.cuda.runtime.memGetInfo()
        if getattr(cupy.cuda.get_allocator(), "__self__", self) != pool:
            # What another library's pool has free is unknown. Too large a chunk is only retried.
            return total
        free += pool.free_bytes()
        limit = pool.get_limit()
        return min(free, limit - pool.used_bytes()) if limit else free

    def map_chunks(
        self,
        solve: Callable[[slice], Value],
        count: int,
        bytes_each: int,
        threads: bool,
        host_parts: HostParts,
    ) -> Iterator[Value]:
        size = self.free_bytes() // (HEADROOM * max(bytes_each, 1))
        uploaded_each = sum(part.nbytes for part in host_parts(slice(0, 1)))
        size = max(min(size, OVERLAPPED // max(uploaded_each, 1)), 1)
        start = 0
        ready = Staging([])
        while start < count:
            stop = min(start + size, count)
            coming = Staging([])
            try:
                with as_memory_error(), ready:
                    if stop < count:
                        coming = Staging(host_parts(slice(stop, min(stop + size, count))))
                    answer = solve(slice(start, stop))
            except MemoryError:
                if stop - start == 1:
                    raise
                has_fitted = False
            else:
                has_fitted = True
            finally:
                coming.wait()

            if has_fitted:
                yield answer
                start = stop
                ready = coming
            else:
                # Only here, past the handler, has the failed attempt let go of its arrays.
                del coming
                release_memory()
                size = (stop - start) // 2
