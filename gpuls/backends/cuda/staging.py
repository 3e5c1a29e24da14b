"""Uploading the next chunk of a batch while the present one is solved."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Literal

import cupy
import numpy as np

from gpuls.typing import Array

_local = threading.local()


class Staging:
    """Host arrays on their way to the GPU, by a thread and a stream of their own.

    It is made between two chunks, when no kernel can still be using the memory that it takes.
    """

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self._parts = list(parts)
        self._targets = [cupy.empty(a.shape, a.dtype, order_of(a)) for a in parts]
        self._arrived: dict[object, Array] = {}
        self._thread = None
        if parts:
            device = cupy.cuda.runtime.getDevice()
            self._thread = threading.Thread(target=self._upload, args=(device,), name="gpuls")
            self._thread.start()

    def _upload(self, device: int) -> None:
        try:
            with cupy.cuda.Device(device):
                stream = cupy.cuda.Stream(non_blocking=True)
                for part, target in zip(self._parts, self._targets, strict=True):
                    source = np.asarray(part, order=order_of(part))
                    target.set(source, stream)
                    stream.synchronize()
                    self._arrived[_identity(part)] = target
        except Exception:
            # The solve uploads whatever is missing, and reports the error if it happens again.
            return

    def wait(self) -> None:
        if self._thread is not None:
            self._thread.join()
        self._targets = []

    def __enter__(self) -> None:
        """Inside, `staged` hands out the arrays."""
        self.wait()
        _local.arrived = self._arrived

    def __exit__(self, *error: object) -> None:
        _local.arrived = {}
        self._arrived.clear()


def staged(a: np.ndarray) -> Array | None:
    """The copy of a host array that is on the GPU already, if there is one. It is given once."""
    arrived = getattr(_local, "arrived", None)
    return arrived.pop(_identity(a), None) if arrived else None


def order_of(a: np.ndarray) -> Literal["C", "F"]:
    return "F" if a.flags.f_contiguous and not a.flags.c_contiguous else "C"


def _identity(a: np.ndarray) -> object:
    """What two views of the same entries have in common."""
    return a.ctypes.data, a.shape, a.strides, a.dtype
