"""Arrays on one device, and the small operations on them that the array API lacks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from gpuls.typing import Array


class Compressed(Protocol):
    """A sparse matrix in compressed rows."""

    indptr: Array
    indices: Array
    data: Array
    shape: tuple[int, int]


class Arithmetic:
    def __init__(self, xp: Any, device: Any, name: str, has_double: bool = True) -> None:
        self.xp = xp
        self.device = device
        self.name = name
        self.real = xp.float64 if has_double else xp.float32
        self.complex = xp.complex128 if has_double else xp.complex64
        self.eps = 2.0**-52 if has_double else 2.0**-23
        self.tiny = 2.0**-1000 if has_double else 2.0**-120

    @functools.cached_property
    def index(self) -> Any:
        """The type of indices."""
        return self.arange(0).dtype

    # Transfers

    def upload(self, a: np.ndarray) -> Array:
        if a.dtype.kind in "fc" and self.real == self.xp.float32:
            a = a.astype(np.complex64 if a.dtype.kind == "c" else np.float32)
        return self.xp.asarray(np.array(a, order="C"), device=self.device)

    def download(self, a: Array) -> np.ndarray:
        return to_numpy(a)

    def read(self, *scalars: Array) -> list[float]:
        """Device scalars as Python numbers, for the price of one synchronization."""
        xp = self.xp
        packed = xp.stack([xp.reshape(self.as_real(value), ()) for value in scalars])
        return self.download(packed).tolist()

    # Creation and conversion

    def zeros(self, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
        dtype = self.real if dtype is None else dtype
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def full(self, shape: int | tuple[int, ...], value: float, dtype: Any = None) -> Array:
        dtype = self.real if dtype is None else dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def arange(self, n: int) -> Array:
        return self.xp.arange(n, device=self.device)

    def eye(self, n: int) -> Array:
        return self.xp.eye(n, dtype=self.real, device=self.device)

    def stack(self, vectors: Sequence[Array]) -> Array:
        return self.xp.stack(list(vectors))

    def uniform(self, n: int, seed: int) -> Array:
        """Repeatable pseudo-random numbers in [0, 1), made on the device by a hash."""
        xp = self.xp
        return (xp.sin(self.as_real(self.arange(n)) * 12.9898 + 78.233 * seed + 1) * 43758.5453) % 1

    def signs(self, n: int, seed: int) -> Array:
        return 1 - 2 * self.as_real(self.uniform(n, seed) < 0.5)

    def gaussian(self, n: int, seed: int) -> Array:
        """Repeatable standard normal numbers, by Box and Muller's method."""
        xp = self.xp
        radius = xp.sqrt(-2 * xp.log(1 - self.uniform(n, 2 * seed + 1000)))
        return radius * xp.cos(2 * math.pi * self.uniform(n, 2 * seed + 1001))

    def is_complex(self, a: Array) -> bool:
        return a.dtype == self.xp.complex64 or a.dtype == self.complex

    def is_single(self, dtype: Any) -> bool:
        return dtype == self.xp.float32 or dtype == self.xp.complex64

    def single(self, a: Array) -> Any:
        """The single-precision type that matches a."""
        return self.xp.complex64 if self.is_complex(a) else self.xp.float32

    def as_real(self, a: Array) -> Array:
        return self.xp.astype(a, self.real, copy=False)

    def as_index(self, a: Array) -> Array:
        return self.xp.astype(a, self.index, copy=False)

    def as_complex(self, a: Array) -> Array:
        return self.xp.astype(a, self.xp.complex64 if self.is_single(a.dtype) else self.complex)

    def widen(self, a: Array) -> Array:
        """a in the working precision."""
        return self.xp.astype(a, self.complex if self.is_complex(a) else self.real, copy=False)

    def contiguous(self, a: Array) -> Array:
        return a

    def copy(self, a: Array) -> Array:
        """A copy in row order that a kernel may overwrite."""
        return self.contiguous(self.xp.astype(a, a.dtype, copy=True))

    # Small arithmetic

    def conj(self, a: Array) -> Array:
        return self.xp.conj(a) if self.is_complex(a) else a

    def dot(self, a: Array, b: Array) -> Array:
        """The real inner product along the last axis."""
        if self.is_complex(a):
            return self.xp.sum(self.xp.real(self.xp.conj(a) * b), axis=-1)
        return self.xp.sum(a * b, axis=-1)

    def norm(self, a: Array) -> Array:
        return self.xp.sqrt(self.dot(a, a))

    def largest(self, a: Array) -> Array:
        """The maximum along the last axis, or 0 if that is larger or the axis is empty."""
        if a.shape[-1] == 0:
            return self.zeros(a.shape[:-1])
        return self.xp.maximum(self.xp.max(a, axis=-1), 0.0)

    def ratio(self, a: Array, b: Array) -> Array:
        """a / b where b is positive, and 0 elsewhere."""
        return a / self.xp.where(b > 0, b, math.inf)

    def clip(self, a: Array, low: Array, high: Array) -> Array:
        # CuPy's array API clip goes through masks, and each one is a synchronization.
        return self.xp.minimum(self.xp.maximum(a, low), high)

    def sign(self, a: Array) -> Array:
        """The sign of real entries."""
        return self.xp.sign(a)

    def power(self, a: Array, exponent: int) -> Array:
        """abs(a)^exponent for a power of two, by squaring."""
        a = self.xp.abs(a) if exponent == 1 or self.is_complex(a) else a
        for _ in range(exponent.bit_length() - 1):
            a = a * a
        return a

    # Indexing

    def nonzero(self, mask: Array) -> Array:
        return self.xp.nonzero(mask)[0]

    def top(self, scores: Array, count: int) -> Array:
        """Where the `count` highest scores are, in rising order of position."""
        return self.xp.sort(self.xp.argsort(-scores, stable=True)[: min(count, scores.shape[0])])

    def put(self, base: Array, index: Array, values: Array, axis: int = 0) -> Array:
        """A copy of base with `values` at `index`, which has no repeats, along an axis."""
        xp = self.xp
        size = base.shape[axis]
        if index.shape[0] == 0:
            return base

        # The array API has no scatter, so each place looks itself up among the sorted indices.
        every = self.arange(size)
        order = xp.argsort(index)
        ranked = xp.take(self.as_index(index), order)
        place = xp.minimum(xp.searchsorted(ranked, every), index.shape[0] - 1)
        source = xp.where(xp.take(ranked, place) == every, size + xp.take(order, place), every)
        return xp.take(xp.concat([base, values], axis=axis), source, axis=axis)

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        """Vectors of this size, with `values` at `index` along the last axis, and else zeros."""
        return self.put(
            self.zeros((*values.shape[:-1], size), values.dtype), index, values, axis=-1
        )

    def offsets(self, lengths: Array) -> Array:
        """Where each of consecutive runs starts, and where the last one ends."""
        return self.xp.cumulative_sum(lengths, include_initial=True)

    def expand(self, offsets: Array, total: int) -> Array:
        """The run that each position belongs to."""
        return self.xp.searchsorted(self.as_index(offsets), self.arange(total), side="right") - 1

    def ranges(self, starts: Array, lengths: Array) -> tuple[Array, Array, Array]:
        """Ranges laid end to end: their offsets, and each position's range and value."""
        offsets = self.offsets(lengths)
        total = int(self.read(offsets[-1])[0])
        owner = self.expand(offsets, total)
        shift = self.xp.take(self.as_index(starts) - offsets[:-1], owner)
        return offsets, owner, self.arange(total) + shift

    def label_means(self, values: Array, labels: Array, count: int) -> Array:
        """Each value replaced by the mean of those with its label, of which there are few."""
        xp = self.xp
        masks = (self.as_real(labels == label) for label in range(count))
        means = [self.ratio(self.dot(mask, values), xp.sum(mask)) for mask in masks]
        return xp.take(xp.stack(means, axis=-1), labels, axis=-1)

    def take_columns(self, matrix: Array, index: Array) -> Array:
        return self.xp.take(matrix, index, axis=-1)


def to_numpy(a: Array) -> np.ndarray:
    """Any array on the host."""
    if hasattr(a, "detach"):
        return a.detach().resolve_conj().resolve_neg().cpu().numpy()
    if hasattr(a, "__cuda_array_interface__") and hasattr(a, "get"):
        return a.get()
    try:
        return np.asarray(a)
    except (TypeError, RuntimeError):
        return np.from_dlpack(a, device="cpu")
