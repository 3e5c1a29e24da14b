"""Running GIL-free work on all cores.

Numba's own parallel loops are avoided: they compile slowly, and their fallback thread pool aborts
when two threads enter it.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from gpuls.typing import Value

LARGE = 1 << 20  # From this many entries, a pass over a matrix is worth a second thread.

_local = threading.local()
_blas_lock = threading.Lock()
_blas_holders = 0
_blas_limit: Any = None


def thread_count() -> int:
    """The threads to use here: one inside a worker, else the cores that we may run on."""
    return 1 if getattr(_local, "is_worker", False) else _cores()


@functools.cache
def _cores() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> Executor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(_cores(), "gpuls", lambda: setattr(_local, "is_worker", True))


def _submit(work: Callable[..., Value], *args: Any) -> Future[Value]:
    try:
        return _pool(os.getpid()).submit(work, *args)
    except RuntimeError:
        # Python refuses pools new work once the main thread has ended, though others may go on.
        done: Future[Value] = Future()
        done.set_result(work(*args))
        return done


def split(work: Callable[[int, int], Value], size: int, worthwhile: bool) -> list[Value]:
    """work(start, stop) over equal parts of range(size), the first part on this thread."""
    if not worthwhile or (parts := min(thread_count(), size)) <= 1:
        return [work(0, size)]
    spans = list(itertools.pairwise(size * i // parts for i in range(parts + 1)))
    others = [_submit(work, *span) for span in spans[1:]]
    return [work(*spans[0]), *(future.result() for future in others)]


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its idle threads spin, and would take the cores from ours."""
    global _blas_holders, _blas_limit
    with _blas_lock:
        if _blas_holders == 0:
            _blas_limit = _blas().limit(limits=1)
        _blas_holders += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_holders -= 1
            if _blas_holders == 0:
                _blas_limit.restore_original_limits()


def in_order(work: Callable[[Any], Value], items: Iterable[Any]) -> Iterator[Value]:
    """work(item) on the pool, with only a few results waiting at a time."""
    pending: deque[Future[Value]] = deque()
    with serial_blas():
        try:
            for item in items:
                pending.append(_submit(work, item))
                if len(pending) > 2 * _cores():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
