"""The CUDA runtime. Device memory is host memory, poisoned when it is handed out."""

import ctypes
import functools
import itertools

from tests.rig import machine, streams
from tests.rig.machine import Memory, counts, current
from tests.rig.tables import redirect

ALIGNMENT = 512
POISONED = 1 << 26  # larger blocks are left untouched, so that they take no real memory
OUT_OF_MEMORY, TO_DEVICE, TO_HOST = 2, 1, 2
ATTRIBUTES = {1: 1024, 10: 32, 16: machine.MULTIPROCESSORS, 75: 8, 76: 0}  # by cudaDeviceAttr
PROPERTIES = {
    "name": b"pretend", "major": 8, "minor": 0, "warpSize": 32,
    "multiProcessorCount": machine.MULTIPROCESSORS,
}  # fmt: skip

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes, _libc.free.restype = [ctypes.c_void_p], None
_blocks, _handles = {}, itertools.count(1000)


def _cupy_runtime():
    from cupy_backends.cuda.api import runtime

    return runtime


def _allocate(size):
    return _libc.aligned_alloc(ALIGNMENT, size + -size % ALIGNMENT)


def malloc(size):
    if size > min(Memory.total - Memory.used, Memory.largest):
        raise _cupy_runtime().CUDARuntimeError(OUT_OF_MEMORY)
    start = _allocate(size)
    if size < POISONED:
        ctypes.memset(start, 255, size)  # NaN, or -1
    _blocks[start] = size, current.device
    Memory.used += size
    return start


def free(start):
    size, _ = _blocks.pop(start)
    streams.note_free(start, size)
    Memory.used -= size
    _libc.free(start)


def pin(size, flags):
    counts.pinned += size
    return _allocate(size)


def copy(target, source, size, kind, stream=0):
    if kind in (TO_DEVICE, TO_HOST):
        streams.forbid_in_capture()
        counts.uploads += kind == TO_DEVICE and size > machine.SCALARS
        counts.downloads += kind == TO_HOST and size > machine.SCALARS
        ctypes.memmove(target, source, size)
    else:
        work = functools.partial(ctypes.memmove, target, source, size)
        streams.enqueue(stream, "copy", work, [target, source])


def blocking_copy(target, source, size, kind):
    counts.syncs += kind in (TO_DEVICE, TO_HOST)
    copy(target, source, size, kind)


def copy_between(target, target_device, source, source_device, size, stream=0):
    copy(target, source, size, kind=None, stream=stream)


def fill(start, value, size, stream=0):
    streams.enqueue(stream, "memset", functools.partial(ctypes.memset, start, value, size), [start])


def synchronize(*_):
    streams.forbid_in_capture()
    counts.syncs += 1


def locate(pointer):
    for start, (size, device) in _blocks.items():
        if start <= pointer < start + size:
            return _cupy_runtime().PointerAttributes(device, pointer, 0, 2)
    return _cupy_runtime().PointerAttributes(-2, 0, pointer, 0)


FUNCTIONS = {
    "driverGetVersion runtimeGetVersion": lambda: 13000,
    "_getCUDAMajorVersion": lambda: 13,
    "getDeviceCount": lambda: machine.GPUS,
    "getDevice": lambda: current.device,
    "setDevice": lambda device: setattr(current, "device", device),
    "deviceGetAttribute": lambda attribute, device: ATTRIBUTES.get(attribute, 0),
    "getDeviceProperties": lambda device: PROPERTIES,
    "deviceCanAccessPeer pointerGetMemoryType eventQuery streamQuery": (lambda *_: 0),
    "_deviceEnsurePeerAccess _ensure_context": lambda *_: None,
    "streamDestroy streamWaitEvent eventDestroy eventRecord": lambda *_: None,
    "streamCreate streamCreateWithFlags streamCreateWithPriority eventCreate "
    "eventCreateWithFlags": lambda *_: next(_handles),
    "streamSynchronize deviceSynchronize eventSynchronize": synchronize,
    "malloc": malloc,
    "free": free,
    "hostAlloc": pin,
    "freeHost": _libc.free,
    "memGetInfo": lambda: (Memory.total - Memory.used, Memory.total),
    "memcpyAsync": copy,
    "memcpy": blocking_copy,
    "memcpyPeer memcpyPeerAsync": copy_between,
    "memset memsetAsync": fill,
    "pointerGetAttributes": locate,
    **streams.FUNCTIONS,
}


def install():
    redirect(_cupy_runtime(), {n: f for names, f in FUNCTIONS.items() for n in names.split()})
