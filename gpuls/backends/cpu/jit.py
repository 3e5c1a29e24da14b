"""How the CPU kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {
    "nogil": True,
    # Sums may be reordered, so that they vectorize; infinities and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, and counting references to their arguments triples their time.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def jit(function: Callable[..., Any], **changes: Any) -> Any:
    """Compile a loop that Python calls."""
    try:
        return numba.njit(cache=True, **_OPTIONS | changes)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**_OPTIONS | changes)(function)


def ordered(function: Callable[..., Any]) -> Any:
    """`jit` for a loop that is faster in scalar code: it mostly skips, or it gathers."""
    return jit(function, fastmath={"contract", "nsz"})


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only loops call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
