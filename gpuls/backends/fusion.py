"""Vector work that is written once, as array code, and runs as one kernel.

A function marked `@fused` takes a `Vocabulary` and its arguments, and is called with a backend in
the vocabulary's place. On any namespace it runs as it stands, which is its definition. The CPU and
CUDA backends trace it instead, and compile the trace.

Its arguments are numbers, scalars, vectors (n,), batches (k or 1, n) and scalars for each row
(k, 1). None, booleans and strings are constants: each value gets a kernel of its own. Sums run
along the last axis. Arithmetic is in the working precision, and no argument is changed.
Arguments and results may be grouped in named tuples and lists, to any depth.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from gpuls.backends.arithmetic import Arithmetic
from gpuls.backends.records import Layout, flatten, rebuild
from gpuls.typing import Array

# It takes a `Vocabulary`, and returns arrays, alone or in records.
Function = Callable[..., Array]


def fused(function: Function) -> Function:
    @functools.wraps(function)
    def call(backend: Any, *args: Any) -> Any:
        leaves: list[Any] = []
        layout = flatten(args, leaves)
        return backend.run_fused(_on_leaves(function, layout), leaves)

    return call


def unfused(function: Any, backend: Arithmetic, *args: Any) -> Any:
    """Run a fused function as it stands, for arguments that no kernel can take."""
    leaves: list[Any] = []
    layout = flatten(args, leaves)
    return Portable(backend).run(_on_leaves(function.__wrapped__, layout), leaves)


@functools.cache
def _on_leaves(function: Function, layout: Layout) -> Function:
    """The function with flat arguments. There is one for each layout, as kernels are kept by it."""

    assert layout is not None
    if not any(layout[1:]):
        return function

    @functools.wraps(function)
    def flat(xp: Vocabulary, *leaves: Any) -> Any:
        return function(xp, *rebuild(layout, iter(leaves)))

    return flat


class Vocabulary:
    """All that a fused function may use besides operators. `Portable` defines the rest."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a fused function cannot use {name}")

    @property
    def xp(self) -> Vocabulary:
        """So that a helper which is written for a backend serves a fused function too."""
        return self

    def dot(self, a: Array, b: Array) -> Array:
        return self.sum(self.inner(a, b))

    def norm(self, a: Array) -> Array:
        return self.sqrt(self.dot(a, a))

    def mean(self, a: Array) -> Array:
        return self.sum(a) / self.size(a)

    def run_fused(self, function: Function, args: Sequence[Any]) -> Any:
        """One fused function may call another, which then becomes part of it."""
        return function(self, *args)

    def ratio(self, a: Array, b: Array) -> Array:
        """a / b where b is positive, and 0 elsewhere."""
        return a / self.where(b > 0, b, math.inf)

    def clip(self, a: Array, low: Array, high: Array) -> Array:
        return self.minimum(self.maximum(a, low), high)

    def sign(self, a: Array) -> Array:
        return self.as_real(a > 0) - self.as_real(a < 0)


class Portable(Vocabulary):
    def __init__(self, backend: Arithmetic) -> None:
        self._backend = backend
        self._xp = backend.xp
        self.as_real = backend.as_real
        self.conj = backend.conj
        for name in ("abs", "sqrt", "maximum", "minimum", "isfinite"):
            setattr(self, name, getattr(backend.xp, name))

    def run(self, function: Function, args: Sequence[Any]) -> Any:
        backend = self._backend

        def widened(a: Any) -> Any:
            if isinstance(a, float):
                return backend.full((), a)
            is_narrow = hasattr(a, "dtype") and backend.is_single(a.dtype)
            return backend.widen(a) if is_narrow else a

        return function(self, *map(widened, args))

    def where(self, condition: Array, a: Array, b: Array) -> Array:
        return self._xp.where(
            condition, self._backend.full((), a) if isinstance(a, float) else a, b
        )

    def real(self, a: Array) -> Array:
        return self._xp.real(a) if self._backend.is_complex(a) else a

    def inner(self, a: Array, b: Array) -> Array:
        """The real part of conj(a) b, entry by entry."""
        return self.real(self.conj(a) * b)

    def single(self, a: Array) -> Array:
        """An output that is to be stored in single precision."""
        return self._xp.astype(a, self._backend.single(a))

    def size(self, a: Array) -> int:
        return a.shape[-1]

    def sum(self, a: Array) -> Array:
        return self._xp.sum(a, axis=-1, keepdims=a.ndim == 2)

    def largest(self, a: Array) -> Array:
        """The maximum, or 0 if that is larger."""
        top = self._backend.largest(a)
        return top[:, None] if a.ndim == 2 else top

    def concat(self, parts: Sequence[Array]) -> Array:
        return self._xp.concat(list(parts), axis=-1)

    def cut(self, a: Array, like: Array) -> tuple[Array, Array]:
        """As many entries as `like` has, and the rest."""
        size = like.shape[-1]
        return a[..., :size], a[..., size:] if size < a.shape[-1] else a[..., :0]

    def take(self, a: Array, index: Array) -> Array:
        """a at each index, and 0 for one past its end."""
        padded = self.concat([a, self._backend.zeros((*a.shape[:-1], 1), a.dtype)])
        return self._xp.take(padded, self._xp.minimum(index, a.shape[-1]), axis=-1)

    def shifted(self, a: Array, offset: int) -> Array:
        """Entry j is a's entry j + offset, or 0 if there is none."""
        index = self._backend.arange(a.shape[-1]) + offset
        return self.take(a, self._xp.where(index < 0, a.shape[-1], index))
