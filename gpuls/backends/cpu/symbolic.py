"""The pattern of an LDL' factor in a given order, as panels (Liu, 1990)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from gpuls.backends.cpu.jit import ordered
from gpuls.typing import Array

WIDTH = 64  # A panel has at most this many columns.
PADDING = 0.15  # At most this share of its entries are zeros that were added to even it out.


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
    """Find each node's parent in the elimination tree, shortening the paths to the roots."""
    for i in range(parent.size):
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            while j < i:
                above = ancestor[j]
                ancestor[j] = i
                parent[j] = min(parent[j], i)
                j = above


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
                seen[j] = i
                ends[j] += 1
                j = parent[j]


@ordered
def _group(parent: Array, lengths: Array, first: Array) -> int:
    """Mark the first column of each panel. A column joins its parent if few zeros are added."""
    count = padding = 0
    for j in range(parent.size):
        width = j - first[max(count - 1, 0)]
        if j > 0 and width < WIDTH and parent[j - 1] == j:
            padding += width * (lengths[j] + 1 - lengths[j - 1])
            if padding <= PADDING * (width + 1) * (lengths[j] + width) + 2:
                continue
        first[count] = j
        padding = 0
        count += 1
    first[count] = parent.size
    return count


def _postorder(parent: Array) -> Array:
    """Each subtree in one run, so that chains of columns lie side by side."""
    n = parent.size
    tree = scipy.sparse.csr_array((np.ones(n), (n - parent, n - np.arange(n))), (n + 1, n + 1))
    return n - scipy.sparse.csgraph.depth_first_order(tree, 0, return_predecessors=False)[:0:-1]


def panels_of(graph: scipy.sparse.csr_array, order: Array) -> Panels:
    n = order.size

    def pattern(order: Array) -> tuple[Array, Array]:
        rows = graph[order]
        return rows.indptr.astype(np.int64), np.argsort(order)[rows.indices]

    parent = np.full(n, n)
    _tree(*pattern(order), parent, np.full(n, n))
    post = _postorder(parent)
    order = order[post]
    parent = np.append(np.argsort(post), n)[parent[post]]
    indptr, indices = pattern(order)

    # The first walk only counts the entries of each column.
    lengths = np.zeros(n, np.int64)
    _walk(indptr, indices, parent, np.full(n, -1), lengths, np.arange(0))
    first = np.zeros(n + 1, np.int64)
    first = first[: _group(parent, lengths, first) + 1]
    widths = np.diff(first)
    last = first[1:] - 1

    # A panel's rows begin with its own columns.
    rowptr = np.concatenate([[0], np.cumsum(widths + lengths[last])])
    rows = np.empty(rowptr[-1], np.int64)
    rows[np.repeat(rowptr[:-1] - first[:-1], widths) + np.arange(n)] = np.arange(n)

    # The second walk lists the rest. It goes from panel to panel, each known by its last column.
    ends = np.zeros(n, np.int64)
    ends[last] = rowptr[:-1] + widths
    last_of = np.append(np.repeat(last, widths), n)
    _walk(indptr, last_of[indices], last_of[parent], np.full(n, -1), ends, rows)
    return Panels(order, first, rowptr, rows, lengths)
