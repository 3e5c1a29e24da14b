"""The DCT on the CPU."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.fft

from gpuls.backends.cpu import THREADED_FFT
from gpuls.backends.cpu.threads import split, thread_count
from gpuls.backends.generic import Backend
from gpuls.maps.transforms import Dct, twiddles
from gpuls.typing import Array

LONG = 1 << 16  # From this length, a transform is split into a grid, and threads share the work.
# The height of that grid. Its rows should be short enough for a few to stay in the fastest cache.
GRID = 128
TALL_GRID = 512
VERY_LONG = 1 << 20
BLOCK = 40_000  # These entries of the grid and their mirror images fit the second-level cache.
LEAST_ROWS = 8  # SciPy fills its vectors from different rows, so a block has at least this many.


def make_dct(backend: Backend, shape: tuple[int, ...], rows: np.ndarray | None) -> Dct:
    is_long = len(shape) == 1 and shape[0] >= LONG and shape[0] % 32 == 0
    return (SplitDct if is_long else ScipyDct)(backend, shape, rows)


class ScipyDct(Dct):
    def _transform(self, x: Array, kind: int, overwrites: bool = False) -> Array:
        signals = x.reshape(-1, *self.signal)
        workers = thread_count() if x.size >= THREADED_FFT else 1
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

    The columns are transformed first, and then the rows. A thread does all the steps of such a pass
    on its own part, since waking a thread takes as long as a step.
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
        index = np.uint32 if n < 1 << 31 else np.uint64
        self._order = order.astype(index)
        self._in_turn = np.arange(k.size, dtype=index)
        self._places = np.empty((k.size, 2), index)
        for column, entry in enumerate((k % (n // 2), -k % (n // 2))):
            self._places[:, column] = entry % height * self._stride + entry // height
        half = twiddles(n, k) / 2
        odd = 1j * half * np.exp(-2j * np.pi / n * k)
        self._weights = np.stack([(half - odd).conj(), half + odd], axis=1).view(np.float64)

    def _forward(self, x: Array) -> Array:
        return _row_by_row(self._forward_one, x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return _row_by_row(self._adjoint_one, y, self.shape[1])

    def _normal(self, x: Array) -> Array:
        return _row_by_row(self._normal_one, x, self.shape[1])

    def _forward_one(self, x: Array, y: Array) -> None:
        grid = self._grid(x.dtype)
        self._column_pass(lambda columns: self._from_signal(x, grid, columns))
        self._row_pass(lambda block: self._to_coefficients(grid, block, y, self._order))

    def _adjoint_one(self, y: Array, x: Array) -> None:
        grid = self._grid(y.dtype)
        self._row_pass(lambda block: self._from_coefficients(grid, block, y, self._order))
        self._column_pass(lambda columns: self._to_signal(x, grid, columns))

    def _normal_one(self, x: Array, out: Array) -> None:
        grid = self._grid(x.dtype)
        y = np.empty(self.shape[0], x.dtype)

        def there_and_back(block: _Block) -> None:
            # No caller sees these coefficients, so they stay in the order in which they are found.
            self._to_coefficients(grid, block, y, self._in_turn)
            self._from_coefficients(grid, block, y, self._in_turn)

        self._column_pass(lambda columns: self._from_signal(x, grid, columns))
        self._row_pass(there_and_back)
        self._column_pass(lambda columns: self._to_signal(out, grid, columns))

    def _grid(self, dtype: np.dtype) -> Array:
        return np.empty((self._height, self._stride), np.result_type(dtype, np.complex64))

    def _column_pass(self, work: Callable[[list[slice]], None]) -> None:
        """A column goes with its mirror image, as the two hold neighbouring entries of x."""
        width = self._width

        def part(start: int, stop: int) -> None:
            work(_with_mirror(slice(start, stop), slice(width - stop, width - start)))

        split(part, (width + 1) // 2, self.shape[1] > LONG)

    def _row_pass(self, work: Callable[[_Block], None]) -> None:
        """Row i goes with row -i, in blocks that stay in cache."""
        height = self._height

        def part(start: int, stop: int) -> None:
            count = math.ceil((stop - start) * self._width / BLOCK)
            size = max(math.ceil((stop - start) / count), LEAST_ROWS)
            for first in range(start, stop, size):
                end = min(first + size, stop)
                mirror = slice(height + 1 - end, min(height + 1 - first, height))
                coefficients = slice(self._starts[first], self._starts[end])
                work(_Block(_with_mirror(slice(first, end), mirror), coefficients))

        split(part, height // 2 + 1, self.shape[1] > LONG)

    def _from_signal(self, x: Array, grid: Array, columns: list[slice]) -> None:
        for span in columns:
            _loops().reorder(2 * span.start, 2 * span.stop, x, grid.view(x.dtype))
        for span in columns:
            _fft_in_place(grid[:, span], axis=0, inverse=False)

    def _to_signal(self, x: Array, grid: Array, columns: list[slice]) -> None:
        for span in columns:
            _fft_in_place(grid[:, span], axis=0, inverse=True)
        for span in columns:
            _loops().unreorder(2 * span.start, 2 * span.stop, x, grid.view(x.dtype))

    def _to_coefficients(self, grid: Array, block: _Block, y: Array, order: Array) -> None:
        for span in block.rows:
            self._turn(grid, span, inverse=False)
            _fft_in_place(grid[span, : self._width], axis=1, inverse=False)
        pairs = grid.view(y.dtype).reshape(-1, 2)
        _loops().sample(pairs, y, *self._tables(order, block.coefficients, y.dtype))

    def _from_coefficients(self, grid: Array, block: _Block, y: Array, order: Array) -> None:
        for span in block.rows:
            grid[span].view(np.uint8).fill(0)
        pairs = grid.view(y.dtype).reshape(-1, 2)
        _loops().spread(pairs, y, *self._tables(order, block.coefficients, y.dtype))
        for span in block.rows:
            _fft_in_place(grid[span, : self._width], axis=1, inverse=True)
            self._turn(grid, span, inverse=True)

    def _tables(self, order: Array, span: slice, dtype: np.dtype) -> tuple[Array, Array, Array]:
        weights = self.remember(dtype, lambda: self._weights.astype(dtype, copy=False))
        return order[span], self._places[span], weights[span]

    def _turn(self, grid: Array, rows: slice, inverse: bool) -> None:
        real = grid.real.dtype

        def tables() -> list[Array]:
            return [(t.conj() if inverse else t).astype(grid.dtype).view(real) for t in self._turns]

        coarse, fine = self.remember((real, inverse), tables)
        _loops().turn(rows.start, rows.stop, grid.view(real), self._width, coarse, fine)


class _Block(NamedTuple):
    """Some rows of the grid, and the coefficients that they hold."""

    rows: list[slice]
    coefficients: slice


@functools.cache
def _loops() -> ModuleType:
    """Numba is imported only once a long transform runs."""
    from gpuls.backends.cpu import dct_loops

    return dct_loops


def _with_mirror(span: slice, mirror: slice) -> list[slice]:
    """The two as one, where they meet in the middle."""
    if mirror.start <= span.stop:
        return [slice(span.start, max(span.stop, mirror.stop))]
    return [span, mirror] if mirror.start < mirror.stop else [span]


def _fft_in_place(part: Array, axis: int, inverse: bool) -> None:
    """Unscaled, in both directions."""
    if inverse:
        done = scipy.fft.ifft(part, axis=axis, norm="forward", overwrite_x=True)
    else:
        done = scipy.fft.fft(part, axis=axis, overwrite_x=True)
    if not np.may_share_memory(done, part):
        part[...] = done


def _row_by_row(transform: Callable[[Array, Array], None], v: Array, size: int) -> Array:
    out = np.empty((*v.shape[:-1], size), v.dtype)
    for source, target in zip(np.atleast_2d(v), np.atleast_2d(out), strict=True):
        transform(np.require(source, requirements=["C", "W"]), target)
    return out
