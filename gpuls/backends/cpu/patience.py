"""When to compile a kernel.

Compiling takes from a fraction of a second to several, and a kernel's portable definition answers
a small call in milliseconds. So the definition serves until its calls have cost about as much.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from gpuls.backends.cpu.jit import is_cached

# Work is counted in entries, and NumPy's overhead makes each call worth this many more.
CALL_ENTRIES = 1000
PATIENCE = 5_000_000  # This much work takes about as long as compiling does.

# From this many entries, the temporaries of a portable definition cost too much memory.
LARGE = 1 << 15


class Patience:
    """The account of one kernel."""

    def __init__(self, loop: Any, weight: int = 1) -> None:
        """`weight` is how many times dearer an entry is than in a simple vector kernel."""
        self._loop = loop
        self._weight = weight
        self._work = 0
        self._is_spent: bool | None = None

    def lasts_for(self, entries: int) -> bool:
        """Whether a call of this size is to be left to the definition. A no is final."""
        if self._is_spent is None:
            self._is_spent = is_cached(self._loop)
        if self._is_spent:
            return False
        self._work += self._weight * (entries + CALL_ENTRIES)
        self._is_spent = entries >= LARGE or self._work >= PATIENCE
        return not self._is_spent


@contextlib.contextmanager
def compiling_at_once() -> Iterator[None]:
    """Inside, a kernel is compiled at its next call, however small that is."""
    global PATIENCE
    usual = PATIENCE
    PATIENCE = 0
    try:
        yield
    finally:
        PATIENCE = usual
