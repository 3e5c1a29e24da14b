"""The CPU backend: NumPy, SciPy, qdldl and Numba. All but NumPy are imported when first needed.

Threaded dense work goes through NumPy alone. SciPy ships a second BLAS, and alternating between
the two makes their idle threads fight for the cores, at twice the time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuls.backends.arithmetic import Compressed
from gpuls.backends.cpu.namespace import lean
from gpuls.backends.cpu.threads import LARGE, in_order, split, thread_count
from gpuls.backends.fusion import Function
from gpuls.backends.generic import Backend, HostParts, SparseFactor
from gpuls.backends.portable import Kernels
from gpuls.backends.tracing import EACH, kind_of
from gpuls.typing import Array, Value

SMALL_ORDER = 200
KEPT_BYTES = 31 << 20  # glibc adapts to no block of 32 MiB or more.
THREADED_FFT = 1 << 17  # Below this many entries, waking a thread costs more than it saves.


class LapackCholesky:
    def __init__(self, M: Array) -> None:
        try:
            # M is symmetric, and its transpose is in LAPACK's order.
            self._U = np.linalg.cholesky(M.T).T
        except np.linalg.LinAlgError:
            self._U = np.full_like(M, np.nan).T
        self.ok = np.isfinite(self._U.diagonal()).all()

    def solve(self, b: Array) -> Array:
        from scipy.linalg.blas import dtrsv
        from scipy.linalg.lapack import dpotrs

        if b.size == 0:
            return b
        if b.ndim == 1:
            return dtrsv(self._U, dtrsv(self._U, b, trans=1), overwrite_x=True)
        if len(self._U) <= SMALL_ORDER:
            # Waking SciPy's threads would cost far more than this solve.
            return np.linalg.solve(self._U, np.linalg.solve(self._U.T, b.T)).T
        return dpotrs(self._U, b.T)[0].T


class CpuBackend(Backend):
    kind = "cpu"
    sequential = True
    compiled = True
    has_ldl = True
    analyses_quickly = True
    patience = 1

    def __init__(self) -> None:
        super().__init__(lean, "cpu", "cpu")
        # glibc gives freed memory back to the system, so each iteration would fault its vectors in
        # again, for a fifth of its time. Once it has seen a large block freed, it keeps that much.
        np.empty(KEPT_BYTES, np.uint8)

    @functools.cached_property
    def kernels(self) -> Kernels:
        from gpuls.backends.cpu.kernels import CpuKernels

        return CpuKernels(self)

    def run_fused(self, function: Function, args: Sequence[Array]) -> Array:
        # This is `kind_of`, with the usual case in line: a small solve is mostly calls like this.
        kinds = [
            (a.dtype.char, EACH if a.ndim == 2 and a.shape[1] == 1 else a.ndim)
            if type(a) is np.ndarray
            else kind_of(a)
            for a in args
        ]
        return self._compile(function, tuple(kinds)).run(*args)

    @functools.cached_property
    def _compile(self) -> Any:
        from gpuls.backends.cpu.fused import compiled

        return functools.partial(compiled, self._portable)

    def upload(self, a: np.ndarray) -> Array:
        return a

    def download(self, a: Array) -> np.ndarray:
        return np.asarray(a)

    def read(self, *scalars: Array) -> list[float]:
        # Older NumPy counts with a plain int.
        return [float(a.item() if type(a) is np.ndarray else a) for a in scalars]

    def zeros(self, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
        return np.zeros(shape, dtype)

    def full(self, shape: int | tuple[int, ...], value: float, dtype: Any = None) -> Array:
        out = np.empty(shape, dtype)
        out.fill(value)
        return out

    def stack(self, vectors: Sequence[Array]) -> Array:
        return np.array(vectors)

    def nonzero(self, mask: Array) -> Array:
        return mask.nonzero()[0]

    def widen(self, a: Array) -> Array:
        return a.astype(complex if a.dtype.kind == "c" else float, copy=False)

    def copy(self, a: Array) -> Array:
        return np.array(a, order="C", ndmin=1)

    def is_complex(self, a: Array) -> bool:
        return a.dtype.kind == "c"

    def as_index(self, a: Array) -> Array:
        return a.astype(np.intp, copy=False)

    def contiguous(self, a: Array) -> Array:
        return np.ascontiguousarray(a)

    def dot(self, a: Array, b: Array) -> Array:
        # BLAS would start its threads for a long vector, and they spin long after.
        if a.shape[-1] > 10_000 and a.dtype.kind == "f":
            return np.einsum("...i,...i", a, b)
        return np.vecdot(a, b).real

    def largest(self, a: Array) -> Array:
        return np.maximum.reduce(a, axis=-1, initial=0.0)

    def top(self, scores: Array, count: int) -> Array:
        if count >= scores.size:
            return np.arange(scores.size)
        return np.sort(np.argpartition(-scores, count)[:count])

    def put(self, base: Array, index: Array, values: Array, axis: int = 0) -> Array:
        out = base.copy()
        out[index if axis == 0 else (..., index)] = values
        return out

    def expand(self, offsets: Array, total: int) -> Array:
        return np.repeat(np.arange(offsets.size - 1), np.diff(offsets))

    def label_means(self, values: Array, labels: Array, count: int) -> Array:
        if values.ndim == 2:
            return np.array([self.label_means(row, labels, count) for row in values])
        return self.ratio(np.bincount(labels, values), np.bincount(labels))[labels]

    def take_columns(self, matrix: Array, index: Array) -> Array:
        if matrix.ndim == 2 and not matrix.flags.c_contiguous:
            return matrix.T[index].T
        if matrix.ndim > 2 or matrix.size < LARGE:
            return matrix.take(index, axis=-1)
        out = np.empty((matrix.shape[0], index.size), matrix.dtype)
        split(lambda i, j: matrix[i:j].take(index, 1, out[i:j], "clip"), matrix.shape[0], True)
        return out

    def column_squares(self, matrix: Array) -> Array:
        if matrix.dtype.kind == "c":
            return super().column_squares(matrix)

        def squares(start: int, stop: int) -> Array:
            part = matrix[..., start:stop, :]
            return np.einsum("...ij,...ij->...j", part, part, dtype=np.float64)

        return sum(split(squares, matrix.shape[-2], matrix.size >= LARGE))

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        out = self.zeros((*values.shape[:-1], size), values.dtype)
        if index.size:
            out[..., index] = values
        return out

    def add_diagonal(self, M: Array, values: Array) -> Array:
        out = M.copy()
        out.reshape(*M.shape[:-2], M.shape[-1] ** 2)[..., :: M.shape[-1] + 1] += values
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
        import scipy.fft

        workers = thread_count() if signals.size >= THREADED_FFT else 1
        return getattr(scipy.fft, name)(signals, shape, axes, norm, overwrites, workers)

    def cholesky(self, M: Array) -> LapackCholesky:
        return LapackCholesky(M)

    def ldl(self, upper: Compressed, signs: Array) -> SparseFactor:
        from gpuls.backends.cpu.ldl import CpuLdl

        return CpuLdl(upper, signs)

    def ldl_cost(self, rows: Array, columns: Array, size: int) -> float:
        from gpuls.backends.cpu.fill import Graph

        return Graph(rows, columns, size).ordering().cost

    def map_chunks(
        self,
        solve: Callable[[slice], Value],
        count: int,
        bytes_each: int,
        threads: bool,
        host_parts: HostParts,
    ) -> Iterator[Value]:
        # Small chunks stay in cache and share the cores evenly, but each costs some Python time.
        size = max((1 << 23) // max(bytes_each, 1), 1)
        if not threads or thread_count() == 1 or count <= size:
            return super().map_chunks(solve, count, 8 * bytes_each, threads, host_parts)
        rounds = math.ceil(count / (size * thread_count()))
        size = math.ceil(count / (rounds * thread_count()))

        def guarded(start: int) -> Value:
            with self.active():
                return solve(slice(start, min(start + size, count)))

        return in_order(guarded, range(0, count, size))
