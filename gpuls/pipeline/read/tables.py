"""Arguments that the signals of a batch may share, or have each for itself."""

from __future__ import annotations

from typing import Any

from gpuls.backends import arrays
from gpuls.pipeline.read.call import Call
from gpuls.typing import Array


class Table:
    """A number, a vector, or an array that is laid out as x is. An axis of length 1 serves all.

    What each signal has for itself is read a chunk at a time, on the chunk's own thread.
    """

    def __init__(
        self, call: Call, name: str, value: Any, size: int, is_signed: bool = False
    ) -> None:
        self._call = call
        self._name = name
        self._is_signed = is_signed
        self._is_stack = call.layout == "stack"
        self._own = self._shared = None
        if not isinstance(value, float | int):
            value = arrays.as_numeric(name, value)
        if getattr(value, "ndim", 0) != 2 or call.layout == "single":
            self._shared = self._checked(call.vector(name, value, size, compact=True)[None, :])
            return
        self._own = value
        if call.problems_in(name, value, size) == 1:
            self._shared = self.rows(slice(0, 1))

    @property
    def is_shared(self) -> bool:
        return self._shared is not None

    @property
    def width(self) -> int:
        """1 if each problem has one value for all its entries."""
        if self._own is None:
            return self.rows(slice(0, 1)).shape[1]
        return self._own.shape[1 if self._is_stack else 0]

    def rows(self, span: slice) -> Array:
        """For some problems, as (1 or k, 1 or size)."""
        if self._shared is not None:
            return self._shared
        assert self._own is not None
        part = self._own[span, :] if self._is_stack else self._own[:, span]
        part = self._call.array(self._name, part)
        return self._checked(self._call.backend.copy(part if self._is_stack else part.T))

    def _checked(self, table: Array) -> Array:
        if not self._is_signed and self._call.extents[self._name].low < 0:
            raise ValueError(f"{self._name} must not be negative")
        return table
