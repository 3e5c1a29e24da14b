"""The pattern of an LDL' factor in a given order, as panels (Liu, 1990)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.csgraph

from gpuls.backends.cpu.jit import ordered
from gpuls.typing import Array

WIDTH = 64  # of a panel, at most


class Panels(NamedTuple):
    """Runs of columns with nearly one pattern: their own columns, then the last one's rows."""

    order: Array
    first: Array
    rowptr: Array
    rows: Array
    lengths: Array
    """Of each column, below the diagonal."""


@ordered
def _tree(indptr: Array, indices: Array, parent: Array, ancestor: Array) -> None:
    for i in range(parent.size):
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            while j < i:
                ancestor[j], j, node = i, ancestor[j], j
                parent[node] = min(parent[node], i)


@ordered
def _walk(
    indptr: Array, indices: Array, parent: Array, seen: Array, ends: Array, rows: Array
) -> None:
    """Row i of L has the nodes between its entries and i. Count them, and list i under each."""
    for i in range(parent.size):
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            while j < i and seen[j] != i:
                if rows.size:
                    rows[ends[j]] = i
                seen[j], ends[j], j = i, ends[j] + 1, parent[j]


@ordered
def _group(parent: Array, lengths: Array, first: Array) -> int:
    """Mark the first column of each panel. A column joins its parent if few zeros are added."""
    count = padding = 0
    for j in range(parent.size):
        width = j - first[max(count - 1, 0)]
        if j > 0 and width < WIDTH and parent[j - 1] == j:
            padding += width * (lengths[j] + 1 - lengths[j - 1])
            if padding <= 0.15 * (width + 1) * (lengths[j] + width) + 2:
                continue
        first[count], padding = j, 0
        count += 1
    first[count] = parent.size
    return count


def _postorder(parent: Array) -> Array:
    """Each subtree in one run, so that chains of columns lie side by side."""
    n = parent.size
    tree = scipy.sparse.csr_array((np.ones(n), (n - parent, n - np.arange(n))), (n + 1, n + 1))
    return n - scipy.sparse.csgraph.depth_first_order(tree, 0, return_predecessors=False)[:0:-1]


def panels_of(graph: Any, order: Array) -> Panels:
    n = order.size

    def pattern(order: Array) -> tuple[Array, Array]:
        rows = graph[order]
        return rows.indptr.astype(np.int64), np.argsort(order)[rows.indices]

    _tree(*pattern(order), parent := np.full(n, n), np.full(n, n))
    order = order[post := _postorder(parent)]
    parent, (indptr, indices) = np.append(np.argsort(post), n)[parent[post]], pattern(order)
    lengths, first = np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    _walk(indptr, indices, parent, np.full(n, -1), lengths, np.arange(0))
    first = first[: _group(parent, lengths, first) + 1]
    widths, last = np.diff(first), first[1:] - 1
    rowptr = np.concatenate([[0], np.cumsum(widths + lengths[last])])
    rows, ends = np.empty(rowptr[-1], np.int64), np.zeros(n, np.int64)
    rows[np.repeat(rowptr[:-1] - first[:-1], widths) + np.arange(n)] = np.arange(n)
    # The second walk goes from panel to panel, each known by its last column.
    ends[last], last_of = rowptr[:-1] + widths, np.append(np.repeat(last, widths), n)
    _walk(indptr, last_of[indices], last_of[parent], np.full(n, -1), ends, rows)
    return Panels(order, first, rowptr, rows, lengths)
