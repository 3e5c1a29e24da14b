"""The pretend machine: two GPUs, their memory, and the counters."""

import contextlib
import dataclasses
import threading

SCALARS = 16  # a copy of at most this many numbers is not an array crossing the bus


@dataclasses.dataclass
class Counts:
    uploads: int = 0
    downloads: int = 0
    syncs: int = 0
    launches: int = 0
    ffts: int = 0
    analyses: int = 0
    handles: int = 0

    def __sub__(self, other):
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return Counts(*(a - b for a, b in pairs))

    def copy(self):
        return dataclasses.replace(self)


counts = Counts()


class Memory:
    free = 8 << 30
    """What the driver reports."""
    largest = 8 << 30
    """The largest allocation that succeeds."""


class OutOfMemoryError(MemoryError):
    pass


class _Current(threading.local):
    def __init__(self):
        self.stack = [0]


_current = _Current()


def current():
    return _current.stack[-1]


class Device:
    def __init__(self, device=None):
        self.id = current() if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __enter__(self):
        _current.stack.append(self.id)
        return self

    def __exit__(self, *args):
        _current.stack.pop()

    def synchronize(self):
        counts.syncs += 1


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def get_limit(self):
        return 0

    def free_all_blocks(self):
        pass


MEMBERS = {
    "cupy": {"get_default_memory_pool": lambda: MemoryPool(), "__version__": "stand-in"},
    "cupy.cuda": {"Device": Device, "MemoryPool": MemoryPool},
    "cupy.cuda.device": {"Device": Device},
    "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
    "cupy.cuda.runtime": {
        "getDevice": lambda: current(),
        "getDeviceCount": lambda: 2,
        "getDeviceProperties": lambda device: {"name": b"stand-in", "major": 8, "minor": 0},
        "driverGetVersion": lambda: 13000,
        "runtimeGetVersion": lambda: 13000,
        "memGetInfo": lambda: (Memory.free, Memory.free),
    },
    "cupy.cublas": {},
    "cupyx": {"errstate": lambda *, linalg=None: contextlib.nullcontext()},
    "cupyx.cusolver": {},
    "cupyx.cusparse": {},
}
