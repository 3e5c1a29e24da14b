"""A left-looking supernodal LDL' (Ng and Peyton, 1993), for factors with heavy fill.

Its panels are dense and in row order, so that most of the work is matrix products.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse

from gpuls.backends.cpu.jit import helper, jit, ordered
from gpuls.backends.cpu.lanes import WIDTH as LANES
from gpuls.backends.cpu.lanes import load, spread, store
from gpuls.backends.cpu.symbolic import WIDTH, Panels
from gpuls.progress import is_interrupted
from gpuls.typing import Array

SLICE = 1e9  # The clock is read after about this many multiplications.
BLAS_FROM = 600  # An update of this many multiplications repays a call to BLAS.
u = np.uint64  # Numba does not test an unsigned index for its sign.


@ordered
def _locate(rows: Array, starts: Array, ends: Array, wanted: Array, out: Array) -> None:
    """Where each wanted row is in its sorted list."""
    for e in range(wanted.size):
        low = starts[e]
        high = ends[e] - 1
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < wanted[e]:
                low = middle + 1
            else:
                high = middle
        out[e] = low - starts[e]


@helper
def _update(
    values: Array,
    at: int,
    place: Array,
    rows: Array,
    top: int,
    shape: tuple[int, int, int],
    source: int,
    scaled: Array,
) -> None:
    """Subtract a small product from the panel at `at`, entry by entry."""
    height, m, source_width = shape
    for i in range(height):
        base = at + place[u(rows[u(top + i)])]
        for a in range(min(m, i + 1)):
            total = values[u(source + i * source_width)] * scaled[u(a * source_width)]
            for c in range(1, source_width):
                total += values[u(source + i * source_width + c)] * scaled[u(a * source_width + c)]
            values[u(base + rows[u(top + a)])] -= total


@helper
def _scatter(
    values: Array,
    at: int,
    place: Array,
    rows: Array,
    top: int,
    shape: tuple[int, int, int],
    product: Array,
) -> None:
    """Subtract a product that BLAS has formed from the panel at `at`."""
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
def _eliminate(block: Array, w: int, r: int, D: Array, signs: Array, first_column: int) -> int:
    """Factor a panel that is held transposed, so that the loops run down long columns."""
    replaced = 0
    for c in range(w):
        size = abs(block[c, c])
        for b in range(0, c - c % 4, 4):
            p = spread(block[b, c] * D[first_column + b])
            q = spread(block[b + 1, c] * D[first_column + b + 1])
            s = spread(block[b + 2, c] * D[first_column + b + 2])
            t = spread(block[b + 3, c] * D[first_column + b + 3])
            for i in range(c, r, LANES):
                rest = load(block, c, i) - p * load(block, b, i) - q * load(block, b + 1, i)
                store(block, c, i, rest - s * load(block, b + 2, i) - t * load(block, b + 3, i))
        for b in range(c - c % 4, c):
            p = spread(block[b, c] * D[first_column + b])
            for i in range(c, r, LANES):
                store(block, c, i, load(block, c, i) - p * load(block, b, i))
        pivot = block[c, c]
        if not pivot * signs[first_column + c] > 0:
            pivot = signs[first_column + c] * (abs(pivot) + 1e-8 * size + 1e-14)
            replaced += 1
        D[first_column + c] = pivot
        inverse = spread(1 / pivot)
        for i in range(c, r, LANES):
            store(block, c, i, inverse * load(block, c, i))
        store(block, c, r, spread(0.0))
    return replaced


def _numeric(
    start: int,
    stop: int,
    first: Array,
    rowptr: Array,
    rows: Array,
    offset: Array,
    linkptr: Array,
    links: Array,
    values: Array,
    D: Array,
    signs: Array,
    place: Array,
    scaled: Array,
    work: Array,
    block: Array,
) -> int:
    """Factor some panels in place; return how many pivots had the wrong sign and were replaced."""
    replaced = 0
    for t in range(start, stop):
        # Panel t has w columns and r rows, and its entries begin at `at`.
        first_column = first[t]
        w = first[t + 1] - first[t]
        r = rowptr[t + 1] - rowptr[t]
        at = offset[t]
        for i in range(r * (linkptr[t] < linkptr[t + 1])):
            place[u(rows[u(rowptr[t] + i)])] = i * w - first_column
        for link in range(linkptr[t], linkptr[t + 1]):
            # Panel s reaches into these columns with m of its rows, after it has skipped some.
            s = links[link, 0]
            skipped = links[link, 1]
            m = links[link, 2]
            top = rowptr[s] + skipped
            height = rowptr[s + 1] - top
            source_width = first[s + 1] - first[s]
            source = offset[s] + skipped * source_width
            for a in range(m):
                for c in range(source_width):
                    scaled[u(a * source_width + c)] = (
                        values[u(source + a * source_width + c)] * D[u(first[s] + c)]
                    )
            if height * m * source_width >= BLAS_FROM and source_width > 1:
                left = values[source : source + height * source_width].reshape(height, source_width)
                right = scaled[: m * source_width].reshape(m, source_width).T
                np.dot(left, right, work[: height * m].reshape(height, m))
                _scatter(values, at, place, rows, top, (height, m, source_width), work)
            else:
                _update(values, at, place, rows, top, (height, m, source_width), source, scaled)
        for i in range(r):
            for c in range(w):
                block[c, i] = values[u(at + i * w + c)]
        replaced += _eliminate(block, w, r, D, signs, first_column)
        for i in range(r):
            for c in range(w):
                values[u(at + i * w + c)] = block[c, i]
    return replaced


_factor = jit(_numeric, _nrt=True)


@jit
def _solve(
    first: Array, rowptr: Array, rows: Array, offset: Array, values: Array, D: Array, x: Array
) -> None:
    """Overwrite x with (L D L')^-1 x. Panels of one column, which are common, get plain loops."""
    for t in range(first.size - 1):
        first_column = first[t]
        w = first[t + 1] - first[t]
        top = rowptr[t]
        at = offset[t]
        for i in range(1, rowptr[t + 1] - top):
            total = values[u(at + i * w)] * x[u(first_column)] if w == 1 else 0.0
            for c in range(min(i, w) * (w > 1)):
                total += values[u(at + i * w + c)] * x[u(first_column + c)]
            x[u(rows[u(top + i)])] -= total
    for j in range(x.size):
        x[j] /= D[j]
    for t in range(first.size - 2, -1, -1):
        first_column = first[t]
        w = first[t + 1] - first[t]
        top = rowptr[t]
        at = offset[t]
        total = 0.0
        for i in range(1, (rowptr[t + 1] - top) * (w == 1)):
            total += values[u(at + i)] * x[u(rows[u(top + i)])]
        x[u(first_column)] -= total
        for i in range((rowptr[t + 1] - top - 1) * (w > 1), 0, -1):
            value = x[u(rows[u(top + i)])]
            for c in range(min(i, w)):
                x[u(first_column + c)] -= values[u(at + i * w + c)] * value


def _links(panels: Panels, panel_of: Array) -> tuple[Array, Array]:
    """Which panels update which. Returns each link's target, and (source, first row, rows)."""
    widths = np.diff(panels.first)
    owner = np.repeat(np.arange(widths.size), np.diff(panels.rowptr))
    place = np.arange(panels.rowptr[-1]) - panels.rowptr[owner]
    target = panel_of[panels.rows]

    # A link is a run of one panel's rows that all fall in the columns of one later panel.
    runs = np.flatnonzero(np.diff(owner * widths.size + target, prepend=-1))
    lengths = np.diff(runs, append=panels.rows.size)
    links = np.stack([owner[runs], place[runs], lengths], axis=1)
    is_below_diagonal = place[runs] >= widths[owner[runs]]
    return target[runs][is_below_diagonal], links[is_below_diagonal]


class Supernodal:
    def __init__(self, upper: scipy.sparse.csc_array, panels: Panels, signs: Array) -> None:
        order, first, rowptr, rows, _ = panels
        n = order.size
        widths = np.diff(first)
        heights = np.diff(rowptr)
        offset = np.concatenate([[0], np.cumsum(heights * widths)])
        panel_of = np.repeat(np.arange(widths.size), widths)

        target, links = _links(panels, panel_of)
        by_target = np.argsort(target, kind="stable")
        linkptr = np.searchsorted(target[by_target], np.arange(widths.size + 1))
        self._links = (linkptr, links[by_target])

        # The panels are cut into runs of about equal work, between which the clock is read.
        source, top, count = links.T
        work = np.bincount(target, (heights[source] - top) * count * widths[source], widths.size)
        slices = np.cumsum(work + heights * widths**2) // SLICE
        self._cuts = [*np.flatnonzero(np.diff(slices, prepend=-1)).tolist(), widths.size]

        # Each entry of the matrix has a slot in the lower triangle of the permuted factor.
        rank = np.argsort(order)
        i = rank[upper.indices]
        j = rank[np.repeat(np.arange(n), np.diff(upper.indptr))]
        row = np.maximum(i, j)
        column = np.minimum(i, j)
        panel = panel_of[column]
        place = np.empty_like(row)
        _locate(rows, rowptr[panel], rowptr[panel + 1], row, place)
        self._slots = offset[panel] + place * widths[panel] + column - first[panel]

        self._layout = (first, rowptr, rows, offset)
        self._order = order
        self._rank = rank
        self._signs = signs[order]
        self._values = np.empty(offset[-1])
        self._D = np.empty(n)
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
        self.replaced = 0
        self._is_whole = False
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
