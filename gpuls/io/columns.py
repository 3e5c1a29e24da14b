"""A .npy file too large for memory, read or written a run of signals at a time."""

from __future__ import annotations

import math
from typing import IO

import numpy as np


class Columns:
    """The file as a matrix with a column for each signal, taken in the order of storage.

    It seeks rather than maps, since a map of the whole counts against a cap on the address space.
    """

    def __init__(
        self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, is_fortran: bool, axis: int
    ) -> None:
        """`axis`, 0 or -1, runs along a signal. The file stands at its first value."""
        self.file = file
        self.dtype = dtype
        self.length = shape[axis]
        self.count = math.prod(shape) // self.length
        self._first = file.tell()
        self._signals_are_whole = is_fortran == (axis == 0)

    def _seek(self, entry: int) -> None:
        self.file.seek(self._first + entry * self.dtype.itemsize)

    def _take(self, entry: int, count: int) -> np.ndarray:
        self._seek(entry)
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        if self._signals_are_whole:
            values = self._take(start * self.length, (stop - start) * self.length)
            return values.reshape(-1, self.length).T
        rows = range(self.length)
        return np.stack([self._take(row * self.count + start, stop - start) for row in rows])

    def write(self, start: int, columns: np.ndarray) -> None:
        columns = columns.astype(self.dtype, copy=False)
        if self._signals_are_whole:
            self._seek(start * self.length)
            self.file.write(columns.T.tobytes())
            return
        for row, values in enumerate(columns):
            self._seek(row * self.count + start)
            self.file.write(values.tobytes())


def start_npy(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, is_fortran: bool) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": is_fortran}
    np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
