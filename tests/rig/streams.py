"""Stream capture and graphs.

Work on a stream that is capturing is noted and not done, and a replay does it on the same
addresses. As in CUDA, a call that cannot be captured fails, and spoils the whole capture.
"""

import atexit
import itertools
import threading

from tests.rig import machine

NOT_PERMITTED, INVALIDATED = 900, 901  # by cudaError


class Graph:
    def __init__(self):
        self.work = []
        self.addresses = set()
        """Each pointer that its launches were given."""
        self.temporaries = set()
        """The memory that was allocated during its capture."""
        self.is_spoiled = False
        self.fault = None
        """What it names that no longer exists."""


class Capturing(threading.local):
    stream = None
    graph = None


_capturing = Capturing()
_graphs = {}
_handles = itertools.count(1)


def _error(code):
    from cupy_backends.cuda.api import runtime

    return runtime.CUDARuntimeError(code)


def is_capturing(stream):
    return _capturing.graph is not None and stream == _capturing.stream


def forbid_in_capture():
    """For a call that waits for the GPU, crosses the bus, or belongs to a library."""
    if _capturing.graph is not None:
        _capturing.graph.is_spoiled = True
        raise _error(NOT_PERMITTED)


def enqueue(stream, name, work, addresses):
    """Do some work on a stream, or note it if the stream is capturing."""
    machine.launch(name)
    if is_capturing(stream):
        _capturing.graph.work.append(work)
        _capturing.graph.addresses.update(addresses)
        return
    # Work on another stream would run at once, and be missing from the graph.
    forbid_in_capture()
    work()


def note_free(start, size, is_pooled=False):
    """A graph's own temporaries may rest in a pool, as long as no one else is given them."""
    for graph in list(_graphs.values()):
        is_named = any(start <= address < start + size for address in graph.addresses)
        if is_named and not (is_pooled and start in graph.temporaries):
            graph.fault = "memory that was freed"


def note_allocation(start, size):
    note_free(start, size)
    if _capturing.graph is not None:
        _capturing.graph.temporaries.add(start)


def begin_capture(stream, mode=None):
    if not stream or _capturing.graph is not None:
        raise _error(NOT_PERMITTED)
    _capturing.stream = stream
    _capturing.graph = Graph()


def end_capture(stream):
    graph = _capturing.graph
    _capturing.graph = None
    if graph.is_spoiled:
        raise _error(INVALIDATED)
    handle = next(_handles)
    _graphs[handle] = graph
    machine.counts.captures += 1
    return handle


def replay(handle, stream):
    forbid_in_capture()
    graph = _graphs[handle]
    assert graph.fault is None, f"a graph names {graph.fault}"
    machine.launch("graph")
    for work in graph.work:
        work()


def watch_the_pool():
    """CuPy's pool takes memory back without a word to the runtime, so a hook must report it."""
    import cupy

    class Watch(cupy.cuda.MemoryHook):
        name = "rig"

        def free_postprocess(self, mem_size, mem_ptr, **_):
            note_free(mem_ptr, mem_size, is_pooled=True)

        def malloc_postprocess(self, mem_size, mem_ptr, **_):
            note_allocation(mem_ptr, mem_size)

    watch = Watch().__enter__()
    atexit.register(watch.__exit__, None, None, None)


FUNCTIONS = {
    "streamIsCapturing": is_capturing,
    "streamBeginCapture": begin_capture,
    "streamEndCapture": end_capture,
    "graphInstantiate": lambda graph: graph,
    "graphLaunch": replay,
    "graphUpload graphDestroy": lambda *_: None,
    "graphExecDestroy": lambda handle: _graphs.pop(handle, None) and None,
}
