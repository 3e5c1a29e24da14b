"""How the CPU kernels are compiled."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

_OPTIONS = {
    "nogil": True,
    # Sums may be reordered, so that they vectorize; infinities and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, and counting references to their arguments triples their time.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


class _WithoutAliases(Compiler):
    """Numba sets this flag for its own parallel loops."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


class _QuickCache(FunctionCache):
    """Numba's disk cache, less its first step of loading the whole compiler and scipy.linalg.

    That step is half of a new process's first solve, and cached code needs only the runtime.
    """

    @property
    def _digest(self) -> str:
        # A generated loop is named after its own text, and takes in nothing from other files.
        return _sources_digest(is_generated=self._py_func.__module__.endswith(".fused"))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # These names are not public. If they change, the slow way still works.
        with contextlib.suppress(AttributeError, TypeError, OSError):
            rtsys.initialize(target_context)
            code = self._load_overload(sig, target_context)
            if code is None:
                _announce_compiling()
            return code
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk costs the next process a compilation, and must not end this one's solve.
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)

    def has_any(self) -> bool:
        """Whether some process has compiled this function, from the present sources."""
        with contextlib.suppress(AttributeError, TypeError, OSError):
            return any(key[1] == self._digest for key in self._cache_file._load_index())
        return False

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches only a kernel's own file, but kernels take in helpers and constants too.
        return super()._index_key(sig, codegen), self._digest


@functools.cache
def _announce_compiling() -> None:
    """Once in a process, and only to someone who is waiting at a terminal."""
    if sys.stderr and sys.stderr.isatty():
        print("gpuls: compiling kernels, which are kept for later runs", file=sys.stderr)


@functools.cache
def _sources_digest(is_generated: bool) -> str:
    """Of every file whose code or constants a kernel may hold."""
    folder = Path(__file__).parent
    files = sorted([*folder.glob("*.py"), *folder.parent.glob("*.py")])
    files = [Path(__file__), folder / "fused.py"] if is_generated else files
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def jit(function: Callable[..., Any], **changes: Any) -> Any:
    """Compile a loop that Python calls."""
    loop = numba.njit(**_OPTIONS | changes)(function)
    with contextlib.suppress(RuntimeError):  # There may be nowhere to write the cache.
        loop._cache = _QuickCache(function)
    return loop


def is_cached(loop: Any) -> bool:
    return isinstance(loop._cache, _QuickCache) and loop._cache.has_any()


def ordered(function: Callable[..., Any]) -> Any:
    """`jit` for a loop that is faster in scalar code: it mostly skips, or it gathers."""
    return jit(function, fastmath={"contract", "nsz"})


def unaliased(function: Callable[..., Any], **changes: Any) -> Any:
    """`jit` for a loop that writes only to arrays which overlap no other argument.

    LLVM otherwise tests each pair of arrays as an inner loop starts, and with more than a few pairs
    it does not vectorize at all.
    """
    return jit(function, pipeline_class=_WithoutAliases, **changes)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only loops call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
