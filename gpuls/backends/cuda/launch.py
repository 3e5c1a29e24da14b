"""Compiling the kernels in the .cu files, and launching them over the rows of a batch."""

from __future__ import annotations

import functools
import threading
from importlib import resources
from typing import Any

import cupy
import numpy as np

from gpuls.backends import state
from gpuls.typing import Array

MAX_THREADS = 256
MAX_BLOCKS = 1024  # that share rows; enough to fill any current GPU
MAX_FIGURES = 16  # that one reduction sums: 32 KB of shared memory
PER_THREAD = 4  # entries, at least, before a row is split among blocks
OPTIONS = ("--std=c++17",)

C_TYPES = {
    "float32": "float",
    "float64": "double",
    "complex64": "Complex<float>",
    "complex128": "Complex<double>",
}
CONSTANTS = ("RELAX", "TIGHTEN", "MAX_ONSAGER", "RIDGE", "REFRESH", "ASTRAY")


def _text(file: str) -> str:
    return (resources.files(__package__) / file).read_text(encoding="ascii")


def with_common(text: str, **macros: object) -> str:
    """The whole text of a module. Constants come from Python, so that both forms share them."""
    shared = {name: float(getattr(state, name)) for name in CONSTANTS}
    defines = {"MAX_THREADS": MAX_THREADS, **shared, **macros}
    lines = [f"#define {name} {value}" for name, value in defines.items()]
    return "\n".join([*lines, _text("common.cuh"), text])


def source(file: str, **macros: object) -> str:
    return with_common(_text(file), **macros)


class Module:
    """The kernels of one file, for one choice of its macros."""

    def __init__(self, text: str) -> None:
        self._module = cupy.RawModule(code=text, options=OPTIONS)
        self._functions: dict[str, Any] = {}

    def launch(self, name: str, blocks: int, threads: int, *args: Any) -> None:
        if name not in self._functions:
            self._functions[name] = self._module.get_function(name)
        self._functions[name]((blocks,), (threads,), tuple(map(_argument, args)))

    def over_rows(self, name: str, k: int, n: int, *args: Any) -> None:
        """Launch a kernel that starts with the ROWS parameters, on k rows of n entries."""
        threads = threads_for(n)
        parts = max(min(n // (PER_THREAD * threads), MAX_BLOCKS // k), 1)
        self.launch(name, k * parts, threads, n, parts, *_scratch(), *args)


@functools.cache
def module(device: int, file: str, **macros: object) -> Module:
    return Module(source(file, **macros))


def threads_for(n: int) -> int:
    """A power of two, as the reductions need."""
    return min(max(1 << (n - 1).bit_length(), 32), MAX_THREADS)


def _argument(value: Any) -> Any:
    """A kernel gets bare pointers and bytes, so nothing checks them after this."""
    if isinstance(value, int):
        return np.int64(value)
    if isinstance(value, float):
        return np.float64(value)
    if not value.flags.c_contiguous:
        raise ValueError("a kernel was given a strided array")
    return value


_local = threading.local()


def _scratch() -> tuple[Array, Array]:
    """Where blocks meet to reduce. Host threads may use different streams, so each has one."""
    known, device = vars(_local), f"cuda:{cupy.cuda.runtime.getDevice()}"
    if device not in known:
        partials = cupy.empty(MAX_BLOCKS * MAX_FIGURES, cupy.float64)
        known[device] = partials, cupy.zeros(MAX_BLOCKS, cupy.uint32)
    return known[device]
