"""Compiling the kernels in the .cu files, and launching them over the rows of a batch."""

from __future__ import annotations

import functools
import threading
from importlib import resources
from typing import NamedTuple, TypeAlias, cast

import cupy

from gpuls.backends import state
from gpuls.typing import Array

MAX_THREADS = 256
MAX_BLOCKS = 1024  # This many blocks share the rows, which is enough to fill any current GPU.
MAX_FIGURES = 16  # One reduction sums at most this many figures, which take 32 KB of shared memory.
PER_THREAD = 4  # A row is split among blocks only if each thread still gets this many entries.
KEPT_GRIDS = 4096  # A solve uses a few dozen, and a long session must not collect them all.
OPTIONS = ("--std=c++17",)

# CuPy passes an int as a long long, and a float as a double.
Argument: TypeAlias = "Array | int | float"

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


class Grid(NamedTuple):
    """A launch over k rows of n entries, with the values of the kernel's ROWS parameters."""

    blocks: tuple[int]
    threads: tuple[int]
    rows: tuple[int, int, Array, Array]


class Module:
    """The kernels of one file, for one choice of its macros."""

    def __init__(self, text: str) -> None:
        self._module = cupy.RawModule(code=text, options=OPTIONS)
        self.kernel = functools.cache(self._module.get_function)

    def launch(self, name: str, blocks: int, threads: int, *args: Argument) -> None:
        _check(args)
        self.kernel(name)((blocks,), (threads,), args)

    def over_rows(self, name: str, k: int, n: int, *args: Argument) -> None:
        """Launch a kernel that starts with the ROWS parameters, on k rows of n entries."""
        _check(args)
        blocks, threads, rows = grid_for(cupy.cuda.runtime.getDevice(), k, n)
        self.kernel(name)(blocks, threads, rows + args)


@functools.cache
def module(device: int, file: str, **macros: object) -> Module:
    return Module(source(file, **macros))


def threads_for(n: int) -> int:
    """A power of two, as the reductions need."""
    return min(max(1 << (n - 1).bit_length(), 32), MAX_THREADS)


def _check(args: tuple[Argument, ...]) -> None:
    """A kernel gets bare pointers, so nothing checks its arrays after this."""
    for value in args:
        if type(value) is cupy.ndarray and not cast(Array, value).flags.c_contiguous:
            raise ValueError("a kernel was given a strided array")


class _PerThread(threading.local):
    """Host threads may use different streams, so each has its own place for blocks to meet."""

    def __init__(self) -> None:
        self.scratch: dict[int, tuple[Array, Array]] = {}
        self.grids: dict[tuple[int, int, int], Grid] = {}


_local = _PerThread()


def grid_for(device: int, k: int, n: int) -> Grid:
    grids = _local.grids
    grid = grids.get((device, k, n))
    if grid is None:
        if len(grids) >= KEPT_GRIDS:
            grids.clear()
        threads = threads_for(n)
        parts = max(min(n // (PER_THREAD * threads), MAX_BLOCKS // k), 1)
        grid = Grid((k * parts,), (threads,), (n, parts, *_scratch(device)))
        grids[device, k, n] = grid
    return grid


def _scratch(device: int) -> tuple[Array, Array]:
    """The partial sums of a reduction over blocks, and the count of those that have arrived."""
    if device not in _local.scratch:
        partials = cupy.empty(MAX_BLOCKS * MAX_FIGURES, cupy.float64)
        _local.scratch[device] = partials, cupy.zeros(MAX_BLOCKS, cupy.uint32)
    return _local.scratch[device]
