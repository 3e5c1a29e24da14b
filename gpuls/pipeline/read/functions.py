"""Calling the caller's own functions from a backend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpuls.backends import arrays
from gpuls.maps.base import LinearMap
from gpuls.maps.binding import bind_matrix
from gpuls.maps.dense import dense_map
from gpuls.operators.base import Operator
from gpuls.pipeline.read.call import Call, as_map_source
from gpuls.typing import Array


class Caller:
    """Functions get copies, in the caller's array type unless they are `portable`."""

    def __init__(self, call: Call, portable: bool = False) -> None:
        self.backend = call.backend
        self.home = call.home
        self.portable = portable

    def call(self, function: Callable[..., Any], *vectors: Array) -> Any:
        backend = self.backend
        return function(
            *(v if self.portable else self.home.give(backend, backend.copy(v)) for v in vectors)
        )

    def array(self, name: str, value: Any, shape: tuple[int, ...] | None) -> Array:
        backend = self.backend
        a = arrays.to_backend(backend, arrays.as_numeric(name, value))
        if backend.is_complex(a):
            raise ValueError(f"{name} must be real")
        if shape is not None and tuple(a.shape) != shape:
            raise ValueError(f"{name} must have shape {shape}, not {tuple(a.shape)}")
        # A copy, as functions often reuse their output.
        return backend.xp.astype(a, backend.real, copy=True)

    def matrix(self, name: str, value: Any, shape: tuple[int, int]) -> LinearMap:
        source = as_map_source(name, value)
        if tuple(source.shape) != shape:
            raise ValueError(f"{name} must have shape {shape}, not {tuple(source.shape)}")
        if isinstance(source, Operator):
            return source._bind(self.backend, self.home)
        if arrays.is_sparse(source):
            return bind_matrix(self.backend, source.copy())
        return dense_map(self.backend, self.array(name, source, shape))
