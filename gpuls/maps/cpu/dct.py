"""The DCT on the CPU."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft

from gpuls.backends.cpu.threads import split, thread_count
from gpuls.backends.generic import Backend
from gpuls.maps.transforms import Dct, twiddles
from gpuls.typing import Array

LONG = 1 << 16  # From this length, a transform is split into a grid, and threads share the work.
# The height of that grid. Its rows should be short enough for a few to stay in the fastest cache.
GRID = 128
TALL_GRID = 512
VERY_LONG = 1 << 20


def make_dct(backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> Dct:
    is_long = len(shape) == 1 and shape[0] >= LONG and shape[0] % 32 == 0
    return (SplitDct if is_long else ScipyDct)(backend, shape, rows)


class ScipyDct(Dct):
    def _transform(self, x: Array, kind: int, overwrites: bool = False) -> Array:
        signals = x.reshape(-1, *self.signal)
        workers = thread_count() if x.size >= LONG else 1
        axes = range(1, signals.ndim)
        how = {"axes": axes, "norm": "ortho", "workers": workers, "overwrite_x": overwrites}
        return scipy.fft.dctn(signals, kind, **how).reshape(x.shape)

    def _forward(self, x: Array) -> Array:
        y = self._transform(x, 2)
        return y if self.rows is None else y.take(self.rows, axis=-1)

    def _adjoint(self, y: Array) -> Array:
        if self.rows is not None:
            coefficients = np.zeros((*y.shape[:-1], self.shape[1]), y.dtype)
            coefficients[..., self.rows] = y
            y = coefficients
        return self._transform(y, 3)

    def _normal(self, x: Array) -> Array:
        if (rows := self.rows) is None:
            return super()._normal(x)
        y = self._transform(x, 2)
        y *= self.remember(x.dtype, lambda: np.bincount(rows, None, y.shape[-1]).astype(x.dtype))
        return self._transform(y, 3, overwrites=True)


class SplitDct(Dct):
    """A long 1-D transform as a complex FFT of half the length, split into height x width.

    SciPy runs one long transform on one thread and without vector instructions, but gives many
    short ones both. The spectrum is left transposed, since only the sampled rows are read from it.
    """

    def __init__(self, backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> None:
        super().__init__(backend, shape, rows)
        [n] = shape
        self._height = math.gcd(n // 2, TALL_GRID if n >= VERY_LONG else GRID)
        self._width = n // 2 // self._height
        # Padding keeps the entries of a column out of one cache set.
        self._stride = self._width + 8
        # The twiddles are products of a coarse and a fine table, which both stay in cache.
        angle = -4j * np.pi / n * np.arange(self._height)[:, None]
        fine = 1 << (self._width.bit_length() // 2)
        self._turns = (
            np.exp(angle * np.arange(0, self._width, fine)),
            np.exp(angle * np.arange(fine)),
        )
        self._plan_rows(np.arange(n) if rows is None else rows)

    def _plan_rows(self, k: np.ndarray) -> None:
        """Coefficient k is Re(alpha Z[k] + beta conj(Z[-k])), for Z the half-length FFT.

        Z[k] and Z[-k] lie in mirrored rows of the grid. The coefficients are grouped by that pair
        of rows, so that the grid is walked in order and threads never write to the same row.
        """
        n = self.shape[1]
        height = self._height
        pair = np.minimum(k % height, -k % height).astype(np.uint16)
        order = np.argsort(pair, kind="stable")
        k = k[order]
        self._starts = np.searchsorted(pair[order], np.arange(height // 2 + 2))
        self._places = np.empty((k.size, 3), np.uint32 if n < 1 << 31 else np.uint64)
        self._places[:, 0] = order
        for column, entry in ((1, k % (n // 2)), (2, -k % (n // 2))):
            self._places[:, column] = entry % height * self._stride + entry // height
        half = twiddles(n, k) / 2
        odd = 1j * half * np.exp(-2j * np.pi / n * k)
        self._weights = np.stack([(half - odd).conj(), half + odd], axis=1).view(np.float64)

    def _grid(self, dtype: np.dtype) -> Array:
        return np.empty((self._height, self._stride), np.result_type(dtype, np.complex64))

    def _tables(self, dtype: np.dtype) -> tuple[Array, Array]:
        return self._places, self.remember(dtype, lambda: self._weights.astype(dtype, copy=False))

    def _fft(self, grid: Array, inverse: bool) -> None:
        from gpuls.backends.cpu.dct_loops import turn

        transform = scipy.fft.ifft if inverse else scipy.fft.fft
        norm = "forward" if inverse else "backward"
        coarse, fine = self.remember(
            (grid.dtype, inverse),
            lambda: [(t.conj() if inverse else t).astype(grid.dtype) for t in self._turns],
        )

        def run(part: Array, axis: int) -> None:
            done = transform(part, axis=axis, norm=norm, overwrite_x=True)
            if not np.may_share_memory(done, part):
                part[...] = done

        def columns(start: int, stop: int) -> None:
            run(grid[:, start:stop], 0)

        def rows(start: int, stop: int) -> None:
            # This many rows go at a time, while they are in cache.
            count = max(LONG // self._width, 8)
            for i in range(start, stop, count):
                end = min(i + count, stop)
                if not inverse:
                    turn(i, end, grid, self._width, coarse, fine)
                run(grid[i:end, : self._width], 1)
                if inverse:
                    turn(i, end, grid, self._width, coarse, fine)

        passes = [(columns, self._width), (rows, self._height)]
        for work, size in reversed(passes) if inverse else passes:
            split(work, size, self.shape[1] > LONG)

    def _forward_one(self, x: Array, y: Array) -> None:
        from gpuls.backends.cpu.dct_loops import reorder, sample

        grid = self._grid(x.dtype)
        threaded = self.shape[1] > LONG
        split(lambda i, j: reorder(i, j, x, grid.view(x.dtype)), self._height // 2, threaded)
        self._fft(grid, inverse=False)
        tables = self._tables(x.dtype)
        split(lambda i, j: sample(i, j, grid.ravel(), y, *tables), y.size, threaded)

    def _adjoint_one(self, y: Array, x: Array) -> None:
        from gpuls.backends.cpu.dct_loops import spread, unreorder

        grid = self._grid(y.dtype)
        threaded = self.shape[1] > LONG
        pairs = grid.view(y.dtype).reshape(-1, 2)
        tables = self._tables(y.dtype)

        def fill(start: int, stop: int) -> None:
            for rows in (
                slice(start, stop),
                slice(self._height + 1 - stop, self._height + 1 - start),
            ):
                grid[rows].view(np.uint8).fill(0)
            spread(self._starts[start], self._starts[stop], pairs, y, *tables)

        split(fill, self._height // 2 + 1, threaded)
        self._fft(grid, inverse=True)
        split(lambda i, j: unreorder(i, j, x, grid.view(x.dtype)), self._height // 2, threaded)

    def _forward(self, x: Array) -> Array:
        return _row_by_row(self._forward_one, x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return _row_by_row(self._adjoint_one, y, self.shape[1])


def _row_by_row(transform: Array, v: Array, size: int) -> Array:
    out = np.empty((*v.shape[:-1], size), v.dtype)
    for source, target in zip(np.atleast_2d(v), np.atleast_2d(out), strict=True):
        transform(np.require(source, requirements=["C", "W"]), target)
    return out
