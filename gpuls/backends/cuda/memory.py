"""Running out of memory in libraries that allocate outside CuPy's pool."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import cupy

# How the libraries, the runtime and the driver say it.
OUT_OF_MEMORY = ("ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")

padded_batches: weakref.WeakKeyDictionary[Any, dict[Any, tuple[int, int]]]
padded_batches = weakref.WeakKeyDictionary()
"""For each transform and type: the batch size that has a plan, and what padding to it has cost."""


@contextlib.contextmanager
def as_memory_error() -> Iterator[None]:
    """cuDSS, cuFFT and the others each have an error class, and only its text tells the cause."""
    try:
        yield
    except Exception as error:
        if any(sign in str(error) for sign in OUT_OF_MEMORY):
            raise MemoryError(f"the GPU is out of memory: {error}") from error
        raise


def release_memory() -> None:
    """Cached cuFFT plans hold work areas from the pool, so they go first."""
    padded_batches.clear()
    cupy.fft.config.get_plan_cache().clear()
    cupy.get_default_memory_pool().free_all_blocks()
