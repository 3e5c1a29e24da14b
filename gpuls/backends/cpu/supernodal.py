"""A left-looking supernodal LDL' (Ng and Peyton, 1993), for factors with heavy fill.

It takes qdldl's ordering and pattern. Runs of columns with nearly the same pattern are stored as
dense row-major panels, so that most of the work is matrix products.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuls.backends.cpu.jit import jit, ordered
from gpuls.typing import Array

WIDTH = 64  # of a panel, at most
BLAS_FROM = 3000  # multiplications in an update


@ordered
def _group(indptr: Array, indices: Array, first: Array) -> int:
    """Mark the first column of each panel. A column joins its parent if few zeros are added."""
    n, count, padding = indptr.size - 1, 0, 0
    for j in range(n):
        below, width = indptr[j + 1] - indptr[j], j - first[max(count - 1, 0)]
        if j > 0 and width < WIDTH and indptr[j] > indptr[j - 1] and indices[indptr[j - 1]] == j:
            padding += width * (below + 1 - (indptr[j] - indptr[j - 1]))
            if padding <= 0.15 * (width + 1) * (below + width) + 2:
                continue
        first[count], padding = j, 0
        count += 1
    first[count] = n
    return count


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


def _numeric(
    first: Array, rowptr: Array, rows: Array, offset: Array, linkptr: Array, links: Array,
    values: Array, D: Array, signs: Array, place: Array, scaled: Array, work: Array,
) -> int:  # fmt: skip
    """Factor in place; return how many pivots had the wrong sign and were replaced."""
    replaced = 0
    for t in range(first.size - 1):
        j0, w, r = first[t], first[t + 1] - first[t], rowptr[t + 1] - rowptr[t]
        panel = values[offset[t] : offset[t + 1]]
        for i in range(r):
            place[rows[rowptr[t] + i]] = i * w - j0
        for link in range(linkptr[t], linkptr[t + 1]):
            # Panel s reaches into these columns with its rows p0:p0 + m.
            s, p0, m = links[link, 0], links[link, 1], links[link, 2]
            ws, own = first[s + 1] - first[s], rows[rowptr[s] + p0 : rowptr[s + 1]]
            source, ds = values[offset[s] + p0 * ws : offset[s + 1]], D[first[s] : first[s + 1]]
            for a in range(m):
                for c in range(ws):
                    scaled[a * ws + c] = source[a * ws + c] * ds[c]
            if own.size * m * ws >= BLAS_FROM and ws > 1:
                product = work[: own.size * m].reshape(own.size, m)
                np.dot(source.reshape(own.size, ws), scaled[: m * ws].reshape(m, ws).T, product)
                for i in range(own.size):
                    base = place[own[i]]
                    if own[m - 1] - own[0] == m - 1:
                        for a in range(m):
                            panel[np.uint64(base + own[0] + a)] -= product[i, a]
                    else:
                        for a in range(m):
                            panel[np.uint64(base + own[a])] -= product[i, a]
            else:
                for i in range(own.size):
                    base = place[own[i]]
                    for a in range(min(m, i + 1)):
                        total = 0.0
                        for c in range(ws):
                            total += source[np.uint64(i * ws + c)] * scaled[np.uint64(a * ws + c)]
                        panel[np.uint64(base + own[a])] -= total
        # The panel itself is factored transposed, so that the loops run down long columns.
        block = work[: r * w].reshape(w, r)
        for i in range(r):
            for c in range(w):
                block[c, i] = panel[i * w + c]
        for c in range(w):
            column, size = block[c, c:], abs(block[c, c])
            for b in range(c):
                factor, earlier = block[b, c] * D[j0 + b], block[b, c:]
                for i in range(r - c):
                    column[i] -= factor * earlier[i]
            pivot = column[0]
            if not pivot * signs[j0 + c] > 0:
                pivot = signs[j0 + c] * (abs(pivot) + 1e-8 * size + 1e-14)
                replaced += 1
            D[j0 + c] = pivot
            for i in range(r - c):
                column[i] *= 1 / pivot
        for i in range(r):
            for c in range(w):
                panel[i * w + c] = block[c, i]
    return replaced


_factor = jit(_numeric, _nrt=True)


@jit
def _solve(
    first: Array, rowptr: Array, rows: Array, offset: Array, values: Array, D: Array, x: Array
) -> None:
    for t in range(first.size - 1):
        own, w = rows[rowptr[t] : rowptr[t + 1]], first[t + 1] - first[t]
        panel, part = values[offset[t] : offset[t + 1]], x[first[t] : first[t + 1]]
        for i in range(1, own.size):
            total = 0.0
            for c in range(min(i, w)):
                total += panel[np.uint64(i * w + c)] * part[c]
            x[np.uint64(own[i])] -= total
    for j in range(x.size):
        x[j] /= D[j]
    for t in range(first.size - 2, -1, -1):
        own, w = rows[rowptr[t] : rowptr[t + 1]], first[t + 1] - first[t]
        panel, part = values[offset[t] : offset[t + 1]], x[first[t] : first[t + 1]]
        for i in range(own.size - 1, 0, -1):
            value = x[np.uint64(own[i])]
            for c in range(min(i, w)):
                part[c] -= panel[np.uint64(i * w + c)] * value


class Supernodal:
    def __init__(self, upper: Any, L: Any, order: Array, signs: Array) -> None:
        n, indptr, indices = order.size, L.indptr.astype(np.int64), L.indices.astype(np.int64)
        first = np.zeros(n + 1, np.int64)
        first = first[: _group(indptr, indices, first) + 1]
        widths, last = np.diff(first), first[1:] - 1
        heights = widths + indptr[last + 1] - indptr[last]
        rowptr, offset = (np.concatenate([[0], np.cumsum(v)]) for v in (heights, heights * widths))
        # A panel's rows are its own columns, then the pattern of its last one.
        owner = np.repeat(np.arange(widths.size), heights)
        panel_of = np.repeat(np.arange(widths.size), widths)
        place = np.arange(rowptr[-1]) - rowptr[owner]
        rows, below = first[owner] + place, place >= widths[owner]
        rows[below] = indices[(indptr[last] - widths)[owner[below]] + place[below]]

        target = panel_of[rows]
        runs = np.flatnonzero(np.diff(owner * widths.size + target, prepend=-1))
        links = np.stack([owner[runs], place[runs], np.diff(runs, append=rows.size)], axis=1)[
            below[runs]
        ]
        target = target[runs][below[runs]]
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
        )

    def factor(self, data: Array) -> None:
        self._values.fill(0)
        self._values[self._slots] = data
        self.replaced = _factor(
            *self._layout, *self._links, self._values, self._D, self._signs, *self._scratch
        )

    def solve(self, b: Array) -> Array:
        x = b[self._order]
        _solve(*self._layout, self._values, self._D, x)
        return x[self._rank]
