"""The backend protocol, with a definition of each part that runs on any array API namespace."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from gpuls.backends.arithmetic import Arithmetic, Compressed
from gpuls.backends.fusion import Function, Portable
from gpuls.backends.limits import host_memory
from gpuls.backends.loops import Loop, Step
from gpuls.backends.portable import Kernels
from gpuls.typing import Array, Value

# For some problems of a batch, the views of NumPy arrays that their solve will upload.
HostParts = Callable[[slice], list[np.ndarray]]


class Factor(Protocol):
    """A factorization. A failed one raises nothing: its solutions are wrong or not finite."""

    def solve(self, b: Array) -> Array: ...


class DenseFactor(Factor, Protocol):
    ok: Array
    """A device scalar, true if the matrix is definite."""


class SparseFactor(Factor, Protocol):
    """An LDL' factorization without pivoting, whose analysis serves every matrix of its pattern."""

    cost: float
    """About how many operations a factorization takes."""
    size: float
    """The number of entries in L."""

    def refactor(self, data: Array) -> None: ...

    def is_definite(self) -> bool: ...


class Cholesky:
    """Solves with a dense symmetric matrix; `ok` is a device scalar, true if it is definite."""

    def __init__(self, backend: Backend, M: Array) -> None:
        xp = backend.xp
        try:
            # The standard has no triangular solve.
            self._inverse = xp.linalg.inv(xp.linalg.cholesky(M))
        except Exception:  # Each namespace has an error class of its own.
            self._inverse = xp.full_like(M, math.nan)
        self.ok = xp.all(xp.isfinite(self._inverse))

    def solve(self, b: Array) -> Array:
        return (b @ self._inverse.T) @ self._inverse


class Backend(Arithmetic):
    """A device with its factorizations, fused kernels and memory."""

    kind = "generic"
    sequential = False
    """Whether compiled scalar loops, such as coordinate descent, are cheap here."""
    compiled = False
    """Whether the kernels are compiled, so that a batch can pivot problem by problem."""
    has_ldl = False
    analyses_quickly = False
    """Whether ordering a sparse matrix costs about as little as factoring it."""
    patience = 5
    """Iterations of an inner solver between looks at its residual, each a synchronization."""
    lanes = 1
    lane_work = math.inf
    """How many problems a kernel solves side by side, and the most operations for each lane in one
    call, which cannot be interrupted."""
    chunk_bytes = 1 << 28
    block_entries = 1 << 18
    """Of a matrix that is converted a block at a time: here, what a cache holds."""

    def lanes_for(self, n: int) -> int:
        """How many problems of n variables the pivoting kernel solves side by side."""
        return self.lanes

    @functools.cached_property
    def kernels(self) -> Kernels:
        return Kernels(self)

    def run_fused(self, function: Function, args: Sequence[Array]) -> Array:
        """Run a function of `fusion`."""
        return self._portable.run(function, args)

    @functools.cached_property
    def _portable(self) -> Portable:
        return Portable(self)

    def loop(self, step: Step) -> Loop:
        """A loop whose launches may be recorded."""
        return Loop(step)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """The context of a solve. Methods test for overflow and NaN where they matter."""
        return np.errstate(all="ignore")

    # Matrices

    def column_squares(self, matrix: Array) -> Array:
        p, n = matrix.shape[-2:]
        total = self.zeros((*matrix.shape[:-2], n))
        # The rows go a block at a time, so that their squares take little memory.
        count = max((1 << 24) // max(n, 1), 1)
        for i in range(0, p, count):
            rows = self.widen(matrix[..., i : min(i + count, p), :])
            total = total + self.xp.sum(self.power(rows, 2), axis=-2)
        return total

    def gram(self, matrix: Array, weights: Array | None = None) -> Array:
        """matrix' diag(weights) matrix, for non-negative weights."""
        if weights is not None:
            matrix = matrix * self.xp.sqrt(weights)[:, None]
        return self.conj(self.xp.matrix_transpose(matrix)) @ matrix

    def add_diagonal(self, M: Array, values: Array) -> Array:
        return M + self.eye(M.shape[-1]) * (
            values[:, None, :] if getattr(values, "ndim", 0) == 2 else values
        )

    def colour(self, columns: Compressed) -> tuple[Array, int]:
        """A colour for each column, such that no row has two alike; and how many there are.

        Greedy colouring is sequential, so it runs on the host, once, with a bit for each colour.
        """
        indptr = self.download(columns.indptr).tolist()
        rows = self.download(columns.indices).tolist()
        seen = [0] * columns.shape[1]
        colours = []
        for start, stop in itertools.pairwise(indptr):
            taken = 0
            for i in rows[start:stop]:
                taken |= seen[i]
            bit = ~taken & (taken + 1)  # This is the lowest bit that is not taken.
            for i in rows[start:stop]:
                seen[i] |= bit
            colours.append(bit.bit_length() - 1)
        return self.as_index(self.upload(np.array(colours))), max(colours) + 1

    def fft(
        self,
        name: str,
        signals: Array,
        axes: tuple[int, ...],
        shape: tuple[int, ...] | None = None,
        norm: str = "backward",
        overwrites: bool = False,
    ) -> Array:
        """fftn, ifftn, rfftn or irfftn, of signals along a first axis, which it may overwrite."""
        return getattr(self.xp.fft, name)(signals, s=shape, axes=axes, norm=norm)

    def cholesky(self, M: Array) -> DenseFactor:
        return Cholesky(self, M)

    def are_definite(self, stack: Array) -> bool:
        xp = self.xp
        try:
            L = xp.linalg.cholesky(stack)
        except Exception:  # Each namespace has an error class of its own.
            return False
        # Some stop at a bad pivot and say nothing.
        diagonal = xp.linalg.diagonal(stack)
        agrees = xp.abs(self.dot(L, L) - diagonal) <= self.eps**0.5 * diagonal
        return bool(self.read(xp.all(agrees & (xp.linalg.diagonal(L) > 0)))[0])

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        Q, R = self.xp.linalg.qr(matrix, mode="reduced")
        return Q, R

    def ldl(self, upper: Compressed, signs: Array) -> SparseFactor:
        """Factor a quasi-definite matrix from its upper triangle, stored by columns.

        `signs` holds the sign that each pivot has in exact arithmetic.
        """
        raise NotImplementedError

    def ldl_cost(self, rows: Array, columns: Array, size: int) -> float:
        """About the operations that `ldl` needs for a symmetric matrix with these entries."""
        raise NotImplementedError

    # Memory

    def free_bytes(self) -> int:
        """How much more this device can hold."""
        return host_memory()

    def require(self, size: int, what: str) -> None:
        """Refuse at once an allocation that cannot succeed."""
        if size > 1 << 28 and size > (free := self.free_bytes()):
            raise MemoryError(
                f"{what} needs {size / 2**30:.3g} GiB, but {self.name} has {free / 2**30:.3g} GiB"
            )

    def map_chunks(
        self,
        solve: Callable[[slice], Value],
        count: int,
        bytes_each: int,
        threads: bool,
        host_parts: HostParts,
    ) -> Iterator[Value]:
        """Solve a batch in pieces that fit, in order; `threads` allows several at a time."""
        size = max(self.chunk_bytes // max(bytes_each, 1), 1)
        for start in range(0, count, size):
            yield solve(slice(start, min(start + size, count)))
