"""Loops as CUDA graphs: their launches are captured once, and then replayed with one call.

A graph knows only addresses. So it works on buffers of its own, which the state is copied to and
from, and it holds on to all the memory and the cuFFT plans that its launches name. CuPy lets only
kernels and cuFFT into a capture. If anything else is called, the loop goes on without a graph.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence

import cupy

from gpuls.backends.cuda.copies import copy_all
from gpuls.backends.loops import Loop, Step
from gpuls.backends.records import Layout, flatten, rebuild
from gpuls.typing import Array

SWITCH = "GPULS_CUDA_GRAPHS"  # The environment variable that turns graphs off, if it is "0".

_local = threading.local()


def are_enabled() -> bool:
    return os.environ.get(SWITCH) != "0"


def is_capturing() -> bool:
    return getattr(_local, "is_capturing", False)


class GraphLoop(Loop):
    """Its first run is plain. That compiles the kernels, and makes the plans and the tables."""

    def __init__(self, step: Step) -> None:
        super().__init__(step)
        self._is_warm = False
        self._has_failed = False
        self._recording: _Recording | None = None

    def run(self, count: int, *states: object) -> None:
        replays, rest = divmod(count, self.step.per_recording)
        if not self._is_warm and replays > 1:
            super().run(self.step.per_recording, *states)
            self._is_warm = True
            replays -= 1
            count -= self.step.per_recording
        recording = self._recording_for(states) if replays and self._is_warm else None
        if recording is None:
            super().run(count, *states)
            self._is_warm = self._is_warm or count > 0
            return
        recording.replay(replays, states)
        super().run(rest, *states)

    def _recording_for(self, states: Sequence[object]) -> _Recording | None:
        if self._has_failed:
            return None
        if self._recording is not None and self._recording.signature == _signature(states):
            return self._recording

        # A capture runs nothing on the GPU, so putting the fields back undoes a failed one.
        self._recording = None
        fields = _Fields.of(states)
        products = self.step.tally.products
        try:
            self._recording = _Recording(self.step, states)
        except Exception:  # CuPy, its libraries and the driver each have errors of their own.
            self._has_failed = True
        finally:
            fields.write(states, fields.leaves)
            self.step.tally.products = products
        return self._recording


class _Fields:
    """The fields of some dataclasses, as one flat list."""

    def __init__(self, layout: Layout, leaves: list[Array]) -> None:
        self.layout = layout
        self.leaves = leaves

    @classmethod
    def of(cls, states: Sequence[object]) -> _Fields:
        leaves: list[Array] = []
        layout = flatten([list(vars(state).values()) for state in states], leaves)
        return cls(layout, leaves)

    def write(self, states: Sequence[object], leaves: list[Array]) -> None:
        for state, values in zip(states, rebuild(self.layout, iter(leaves)), strict=True):
            vars(state).update(zip(vars(state), values, strict=True))


def _signature(states: Sequence[object]) -> object:
    """All that the launches may depend on: each array's shape and type, and every other value."""
    fields = _Fields.of(states)
    kinds = [(a.shape, a.dtype) if isinstance(a, cupy.ndarray) else a for a in fields.leaves]
    return fields.layout, kinds


class _Recording:
    def __init__(self, step: Step, states: Sequence[object]) -> None:
        self._step = step
        self.signature = _signature(states)
        fields = _Fields.of(states)
        self._arrays = [i for i, a in enumerate(fields.leaves) if isinstance(a, cupy.ndarray)]
        self._buffers = list(fields.leaves)
        for i in self._arrays:
            self._buffers[i] = cupy.empty(fields.leaves[i].shape, fields.leaves[i].dtype)
        self._mirrors: list[Array] = [None] * len(self._buffers)
        """For each buffer, the array whose values it is known to have."""

        # Temporaries come from a pool that no one else draws on, so they stay the graph's own.
        self._pool = cupy.cuda.MemoryPool(cupy.cuda.get_allocator())
        products = step.tally.products
        fields.write(states, self._buffers)
        with cupy.cuda.using_allocator(self._pool.malloc), _capture() as graphs:
            for _ in range(step.per_recording):
                step.function(*states)
            self._changed = self._close_the_loop(states)
        self._graph = graphs[0]
        self._products = step.tally.products - products
        self._plans = [node.plan for _, node in cupy.fft.config.get_plan_cache()]

    def _close_the_loop(self, states: Sequence[object]) -> list[int]:
        """Copy each new array to its field's buffer, and return the places of those fields."""
        if _signature(states) != self.signature:
            raise TypeError("the step changes the shape or the type of its state")
        ends = _Fields.of(states).leaves
        changed = [i for i in self._arrays if ends[i] is not self._buffers[i]]

        # A field may have been given another's old array, which the same launch would overwrite.
        starts = {self._buffers[i].data.mem for i in changed}
        sources = [ends[i].copy() if ends[i].data.mem in starts else ends[i] for i in changed]
        copy_all(sources, [self._buffers[i] for i in changed])
        return changed

    def replay(self, count: int, states: Sequence[object]) -> None:
        fields = _Fields.of(states)
        leaves = fields.leaves
        stale = [i for i in self._arrays if not self._holds(i, leaves[i])]
        copy_all([leaves[i] for i in stale], [self._buffers[i] for i in stale])

        for _ in range(count):
            self._graph.launch()
        self._step.tally.products += count * self._products

        if not self._step.may_overwrite:
            for i in self._changed:
                leaves[i] = cupy.empty_like(self._buffers[i])
            copy_all([self._buffers[i] for i in self._changed], [leaves[i] for i in self._changed])
        for i in self._arrays:
            if leaves[i] is not self._buffers[i]:
                self._mirrors[i] = leaves[i]
        fields.write(states, self._buffers if self._step.may_overwrite else leaves)

    def _holds(self, place: int, a: Array) -> bool:
        """Whether a buffer needs no copy of the array that its field has."""
        return a is self._buffers[place] or a is self._mirrors[place]


@contextlib.contextmanager
def _capture() -> Iterator[list[cupy.cuda.Graph]]:
    """Capture this thread's launches. Afterwards the list holds their graph."""
    # The default stream cannot be captured. CuPy pools memory by stream, so this one is kept.
    name = f"stream of GPU {cupy.cuda.runtime.getDevice()}"
    if name not in vars(_local):
        vars(_local)[name] = cupy.cuda.Stream(non_blocking=True)
    graphs: list[cupy.cuda.Graph] = []
    with vars(_local)[name] as stream:
        stream.begin_capture()
        _local.is_capturing = True
        try:
            yield graphs
        except BaseException:
            # Ending a capture that was broken raises an error too, which says less.
            with contextlib.suppress(Exception):
                stream.end_capture()
            raise
        else:
            graphs.append(stream.end_capture())
        finally:
            _local.is_capturing = False
