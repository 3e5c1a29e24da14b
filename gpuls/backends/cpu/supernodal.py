"""A left-looking supernodal LDL' (Ng and Peyton, 1993), for factors with heavy fill.

Its panels are dense and in row order, so that most of the work is matrix products.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from gpuls.backends.cpu.jit import helper, jit, ordered
from gpuls.backends.cpu.lanes import WIDTH as LANES
from gpuls.backends.cpu.lanes import load, spread, store
from gpuls.backends.cpu.symbolic import WIDTH, Panels
from gpuls.progress import is_interrupted
from gpuls.typing import Array

SLICE = 1e9  # multiplications between looks at the clock
BLAS_FROM = 600  # multiplications in an update
u = np.uint64  # an index that needs no test for its sign


@ordered
def _locate(rows: Array, starts: Array, ends: Array, wanted: Array, out: Array) -> None:
    """Where each wanted row is in its sorted list."""
    for e in range(wanted.size):
        low, high = starts[e], ends[e] - 1
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < wanted[e]:
                low = middle + 1
            else:
                high = middle
        out[e] = low - starts[e]


@helper
def _update(values: Array, at: int, place: Array, rows: Array, top: int, shape: Any, source: int,
            scaled: Array) -> None:  # fmt: skip
    """Subtract a small product from the panel at `at`, entry by entry."""
    height, m, ws = shape
    for i in range(height):
        base = at + place[u(rows[u(top + i)])]
        for a in range(min(m, i + 1)):
            total = values[u(source + i * ws)] * scaled[u(a * ws)]
            for c in range(1, ws):
                total += values[u(source + i * ws + c)] * scaled[u(a * ws + c)]
            values[u(base + rows[u(top + a)])] -= total


@helper
def _scatter(values: Array, at: int, place: Array, rows: Array, top: int, shape: Any,
             product: Array) -> None:  # fmt: skip
    height, m, _ = shape
    for i in range(height):
        base = at + place[u(rows[u(top + i)])]
        if rows[top + m - 1] - rows[top] == m - 1:
            base += rows[top]
            for a in range(m):
                values[u(base + a)] -= product[u(i * m + a)]
        else:
            for a in range(m):
                values[u(base + rows[u(top + a)])] -= product[u(i * m + a)]


@helper
def _eliminate(block: Array, w: int, r: int, D: Array, signs: Array, j0: int) -> int:
    """Factor a panel that is held transposed, so that the loops run down long columns."""
    replaced = 0
    for c in range(w):
        size = abs(block[c, c])
        for b in range(0, c - c % 4, 4):
            p, q = spread(block[b, c] * D[j0 + b]), spread(block[b + 1, c] * D[j0 + b + 1])
            s, t = spread(block[b + 2, c] * D[j0 + b + 2]), spread(block[b + 3, c] * D[j0 + b + 3])
            for i in range(c, r, LANES):
                rest = load(block, c, i) - p * load(block, b, i) - q * load(block, b + 1, i)
                store(block, c, i, rest - s * load(block, b + 2, i) - t * load(block, b + 3, i))
        for b in range(c - c % 4, c):
            p = spread(block[b, c] * D[j0 + b])
            for i in range(c, r, LANES):
                store(block, c, i, load(block, c, i) - p * load(block, b, i))
        pivot = block[c, c]
        if not pivot * signs[j0 + c] > 0:
            pivot = signs[j0 + c] * (abs(pivot) + 1e-8 * size + 1e-14)
            replaced += 1
        D[j0 + c], p = pivot, spread(1 / pivot)
        for i in range(c, r, LANES):
            store(block, c, i, p * load(block, c, i))
        store(block, c, r, spread(0.0))
    return replaced


def _numeric(
    start: int, stop: int, first: Array, rowptr: Array, rows: Array, offset: Array, linkptr: Array,
    links: Array, values: Array, D: Array, signs: Array, place: Array, scaled: Array, work: Array,
    block: Array,
) -> int:  # fmt: skip
    """Factor some panels in place; return how many pivots had the wrong sign and were replaced."""
    replaced = 0
    for t in range(start, stop):
        j0, w, r, at = first[t], first[t + 1] - first[t], rowptr[t + 1] - rowptr[t], offset[t]
        for i in range(r * (linkptr[t] < linkptr[t + 1])):
            place[u(rows[u(rowptr[t] + i)])] = i * w - j0
        for link in range(linkptr[t], linkptr[t + 1]):
            # Panel s reaches into these columns with its rows p0:p0 + m.
            s, p0, m = links[link, 0], links[link, 1], links[link, 2]
            top, ws = rowptr[s] + p0, first[s + 1] - first[s]
            source, height = offset[s] + p0 * ws, rowptr[s + 1] - top
            for a in range(m):
                for c in range(ws):
                    scaled[u(a * ws + c)] = values[u(source + a * ws + c)] * D[u(first[s] + c)]
            if height * m * ws >= BLAS_FROM and ws > 1:
                left = values[source : source + height * ws].reshape(height, ws)
                right = scaled[: m * ws].reshape(m, ws).T
                np.dot(left, right, work[: height * m].reshape(height, m))
                _scatter(values, at, place, rows, top, (height, m, ws), work)
            else:
                _update(values, at, place, rows, top, (height, m, ws), source, scaled)
        for i in range(r):
            for c in range(w):
                block[c, i] = values[u(at + i * w + c)]
        replaced += _eliminate(block, w, r, D, signs, j0)
        for i in range(r):
            for c in range(w):
                values[u(at + i * w + c)] = block[c, i]
    return replaced


_factor = jit(_numeric, _nrt=True)


@jit
def _solve(
    first: Array, rowptr: Array, rows: Array, offset: Array, values: Array, D: Array, x: Array
) -> None:
    for t in range(first.size - 1):
        j0, w, top, at = first[t], first[t + 1] - first[t], rowptr[t], offset[t]
        for i in range(1, rowptr[t + 1] - top):
            total = values[u(at + i * w)] * x[u(j0)] if w == 1 else 0.0
            for c in range(min(i, w) * (w > 1)):
                total += values[u(at + i * w + c)] * x[u(j0 + c)]
            x[u(rows[u(top + i)])] -= total
    for j in range(x.size):
        x[j] /= D[j]
    for t in range(first.size - 2, -1, -1):
        j0, w, top, at = first[t], first[t + 1] - first[t], rowptr[t], offset[t]
        total = 0.0
        for i in range(1, (rowptr[t + 1] - top) * (w == 1)):
            total += values[u(at + i)] * x[u(rows[u(top + i)])]
        x[u(j0)] -= total
        for i in range((rowptr[t + 1] - top - 1) * (w > 1), 0, -1):
            value = x[u(rows[u(top + i)])]
            for c in range(min(i, w)):
                x[u(j0 + c)] -= values[u(at + i * w + c)] * value


class Supernodal:
    def __init__(self, upper: Any, panels: Panels, signs: Array) -> None:
        order, first, rowptr, rows, _ = panels
        n, widths, heights = order.size, np.diff(first), np.diff(rowptr)
        offset = np.concatenate([[0], np.cumsum(heights * widths)])
        owner = np.repeat(np.arange(widths.size), heights)
        panel_of = np.repeat(np.arange(widths.size), widths)
        place = np.arange(rowptr[-1]) - rowptr[owner]
        below = place >= widths[owner]
        target = panel_of[rows]
        runs = np.flatnonzero(np.diff(owner * widths.size + target, prepend=-1))
        links = np.stack([owner[runs], place[runs], np.diff(runs, append=rows.size)], axis=1)[
            below[runs]
        ]
        target = target[runs][below[runs]]
        source, top, count = links.T
        work = np.bincount(target, (heights[source] - top) * count * widths[source], widths.size)
        slices = np.cumsum(work + heights * widths**2) // SLICE
        self._cuts = [*np.flatnonzero(np.diff(slices, prepend=-1)).tolist(), widths.size]
        by_target = np.argsort(target, kind="stable")
        self._links = (
            np.searchsorted(target[by_target], np.arange(widths.size + 1)),
            links[by_target],
        )

        rank = np.argsort(order)
        i, j = rank[upper.indices], rank[np.repeat(np.arange(n), np.diff(upper.indptr))]
        i, j = np.maximum(i, j), np.minimum(i, j)
        t, found = panel_of[j], np.empty_like(i)
        _locate(rows, rowptr[t], rowptr[t + 1], i, found)
        self._slots = offset[t] + found * widths[t] + j - first[t]
        self._layout = (first, rowptr, rows, offset)
        self._order, self._rank, self._signs = order, rank, signs[order]
        self._values, self._D = np.empty(offset[-1]), np.empty(n)
        self._scratch = (
            np.empty(n, np.int64),
            np.empty(WIDTH * WIDTH),
            np.empty(WIDTH * heights.max()),
            # An odd row length keeps a column out of one cache set.
            np.zeros((WIDTH, heights.max() + LANES | 1)),
        )

    def factor(self, data: Array) -> None:
        self._values.fill(0)
        self._values[self._slots] = data
        arrays = *self._layout, *self._links, self._values, self._D, self._signs, *self._scratch
        self.replaced, self._is_whole = 0, False
        for span in itertools.pairwise(self._cuts):
            if len(self._cuts) > 2 and is_interrupted():
                self.replaced += 1
                return
            self.replaced += _factor(*span, *arrays)
        self._is_whole = True

    def solve(self, b: Array) -> Array:
        if not self._is_whole:
            return np.zeros_like(b)
        x = b[self._order]
        _solve(*self._layout, self._values, self._D, x)
        return x[self._rank]
