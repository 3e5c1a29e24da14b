"""The pretend machine: its memory, its current GPU, and the counters."""

import collections
import dataclasses
import threading

GPUS, MULTIPROCESSORS = 2, 108
SCALARS = 128  # a copy of at most this many bytes is not an array crossing the bus


@dataclasses.dataclass
class Counts:
    uploads: int = 0
    downloads: int = 0
    syncs: int = 0
    launches: int = 0
    """A library call counts as one, and so do a copy on the device and a graph's replay. A
    launch that is captured counts once, when it is."""
    captures: int = 0
    plans: int = 0
    analyses: int = 0
    handles: int = 0
    pinned: int = 0

    def __sub__(self, other):
        return Counts(*(value - getattr(other, name) for name, value in vars(self).items()))

    def copy(self):
        return dataclasses.replace(self)


class Memory:
    total = 8 << 30
    largest = 8 << 30
    """The largest allocation that succeeds, as in a fragmented heap."""
    used = 0


class Current(threading.local):
    device = 0


counts, current = Counts(), Current()
launched = collections.Counter()
modules = set()
"""The texts that CuPy has compiled."""


def launch(name):
    counts.launches += 1
    launched[name] += 1
