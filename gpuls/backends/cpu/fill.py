"""An order for a sparse LDL', and what that would cost, found before any is attempted.

qdldl orders and factors in one call that cannot be interrupted, and on a random graph that can take
days. This plays the elimination on the pattern alone: minimum degree on the quotient graph, with
Amestoy, Davis and Duff's approximate degrees. An eliminated variable becomes an element, which
stands for the clique of its neighbours. Variables with the same links merge into one.
"""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuls.backends.cpu.jit import helper, ordered
from gpuls.typing import Array

# Once a column is this long, or this share of what is left, the rest is taken to fill in wholly.
LONG, CROWDED = 3000, 0.5
VARIABLE, ABSORBED = -1, -2
# Rows of N, which has an entry for each node. SIZE is an element's, or one of the two above.
# MASS counts the variables that a node stands for, or that an element holds.
START, COUNT, SIZE, PLACE, DEGREE, MARK, OUTSIDE, NEXT, PREVIOUS, MASS = range(10)
HEAD, BUCKET, SEEN, LEADER, ORDER = range(10, 15)


@helper
def file(N: Array, i: int, degree: int) -> None:
    """Put a variable in the list of its degree."""
    head = N[HEAD, degree]
    N[DEGREE, i], N[NEXT, i], N[PREVIOUS, i], N[HEAD, degree] = degree, head, -1, i
    if head >= 0:
        N[PREVIOUS, head] = i


@helper
def unfile(N: Array, i: int) -> None:
    after, before = N[NEXT, i], N[PREVIOUS, i]
    if after >= 0:
        N[PREVIOUS, after] = before
    if before >= 0:
        N[NEXT, before] = after
    else:
        N[HEAD, N[DEGREE, i]] = after


@helper
def compact(N: Array, pool: Array, count: int) -> int:
    """Move the members of the elements that are still alive to the front of the pool."""
    top = 0
    for k in range(count):
        e = N[ORDER, k]
        for c in range(N[SIZE, e]):
            pool[top + c] = pool[N[PLACE, e] + c]
        N[PLACE, e] = top
        top += max(N[SIZE, e], 0)
    return top


@helper
def gather(N: Array, links: Array, pool: Array, top: int, p: int) -> int:
    """Make p an element that absorbs those it touches; return the pool's new top."""
    N[PLACE, p], N[MARK, p], N[MASS, p] = top, p, 0
    for c in range(N[START, p], N[START, p] + N[COUNT, p]):
        j = links[c]
        is_variable = N[SIZE, j] == VARIABLE
        for m in range(1 if is_variable else N[SIZE, j]):
            i = j if is_variable else pool[N[PLACE, j] + m]
            if (N[MARK, i] != p) & (N[SIZE, i] == VARIABLE):
                N[MARK, i], pool[top] = p, i
                N[MASS, p] += N[MASS, i]
                top += 1
        N[SIZE, j] = VARIABLE if is_variable else ABSORBED
    N[SIZE, p] = top - N[PLACE, p]
    return top


@helper
def count_outside(N: Array, links: Array, i: int, p: int) -> None:
    """Member i of p is so much less outside p for each of its other elements."""
    for c in range(N[START, i], N[START, i] + N[COUNT, i]):
        e = links[c]
        if N[SIZE, e] >= 0:
            N[OUTSIDE, e] = (N[OUTSIDE, e] if N[MARK, e] == p else N[MASS, e]) - N[MASS, i]
            N[MARK, e] = p


@helper
def relink(N: Array, links: Array, i: int, p: int) -> int:
    """Replace the links of i that p covers by p itself. Put a bound on what the others reach in
    OUTSIDE, and return a hash of them."""
    reach, end, total = 0, N[START, i], 0
    for c in range(N[START, i], N[START, i] + N[COUNT, i]):
        j = links[c]
        is_variable = N[SIZE, j] == VARIABLE
        beyond = (
            N[MASS, j] * (N[MARK, j] != p) if is_variable else N[OUTSIDE, j] * (N[SIZE, j] >= 0)
        )
        if j != p and beyond > 0:
            reach, total, links[end] = reach + beyond, total + j, j
            end += 1
        elif j != p and N[SIZE, j] >= 0:
            N[SIZE, j] = ABSORBED
    links[end], N[COUNT, i], N[OUTSIDE, i] = p, end + 1 - N[START, i], min(reach, N.shape[1])
    return total % N.shape[1]


@helper
def merge(N: Array, links: Array, i: int, stamp: int) -> None:
    """Let i take in those that follow it in its bucket and have its links."""
    for c in range(N[START, i], N[START, i] + N[COUNT, i]):
        N[SEEN, links[c]] = stamp
    j = N[NEXT, i]
    while j >= 0:
        is_same = (N[SIZE, j] == VARIABLE) & (N[COUNT, j] == N[COUNT, i])
        for c in range(N[START, j], N[START, j] + N[COUNT, j] * is_same):
            is_same &= N[SEEN, links[c]] == stamp
        if is_same:
            N[MASS, i] += N[MASS, j]
            N[SIZE, j], N[LEADER, j] = ABSORBED, i
        j = N[NEXT, j]


@ordered
def eliminate(N: Array, links: Array, pool: Array) -> float:
    n, cost = N.shape[1], 0.0
    top = least = stamp = 0 * n
    left = n
    for i in range(n):
        file(N, i, N[COUNT, i])
    for k in range(n):
        while N[HEAD, least] < 0:
            least += 1
        p = N[ORDER, k] = N[HEAD, least]
        unfile(N, p)
        width = N[MASS, p] + 0 * n
        top = gather(N, links, pool, compact(N, pool, k) if top + n > pool.size else top, p)
        if N[MASS, p] > min(LONG, CROWDED * left):
            return cost + float(left) ** 3 / 3
        members = pool[top - N[SIZE, p] : top]
        for i in members:
            count_outside(N, links, i, p)
        for i in members:
            unfile(N, i)
            bucket = N[PLACE, i] = relink(N, links, i, p)
            if N[COUNT, i] == 1:  # p is all that it touches, so it goes with p
                width, N[MASS, p] = width + N[MASS, i], N[MASS, p] - N[MASS, i]
                N[SIZE, i], N[LEADER, i] = ABSORBED, p
            else:
                N[NEXT, i], N[BUCKET, bucket] = N[BUCKET, bucket], i
        for i in members[::-1]:
            N[BUCKET, N[PLACE, i]] = -1
            if (N[SIZE, i] == VARIABLE) & (N[NEXT, i] >= 0):
                merge(N, links, i, stamp := stamp + 1)
        left, size = left - width, float(N[MASS, p])
        cost += width * (size * (size + width - 1) + (width - 1) * (width - 0.5) / 3)
        if left == 0:
            break
        for i in members:
            if N[SIZE, i] == VARIABLE:
                degree = min(min(N[OUTSIDE, i], N[DEGREE, i]) + N[MASS, p], left) - N[MASS, i]
                file(N, i, degree)
                least = min(least, degree)
    return cost


class Ordering(NamedTuple):
    order: Array
    cost: float
    """The sum of the squared lengths of L's columns."""


class Graph:
    """The symmetric pattern of some entries, less the diagonal."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        rows, columns = rows[rows != columns], columns[rows != columns]
        half = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
        self.links = half + half.T
        self.links.sort_indices()
        places = np.concatenate([self.links.indptr, self.links.indices], dtype=np.int64)
        self._digest = hashlib.sha1(places.data, usedforsecurity=False).digest()

    def ordering(self) -> Ordering:
        """The last one is kept, as a factorization follows its estimate."""
        if (known := _last.get(self._digest)) is None:
            known = _minimum_degree(self.links)
            _last.clear()
            _last[self._digest] = known
        return known

    @property
    def is_ordered(self) -> bool:
        return self._digest in _last


_last: dict[bytes, Ordering] = {}


def _minimum_degree(graph: Any) -> Ordering:
    size = graph.shape[0]
    is_sparse = np.diff(graph.indptr) <= 10 * size**0.5  # dense rows are set aside for last
    graph = graph if is_sparse.all() else graph[is_sparse][:, is_sparse]
    # A node's fields lie side by side, as the time goes to cache misses.
    N = np.full((ORDER + 1, graph.shape[0]), -1, np.int32, order="F")
    N[START], N[COUNT] = graph.indptr[:-1], np.diff(graph.indptr)
    N[MASS], N[LEADER] = 1, np.arange(graph.shape[0])
    pool = np.empty(2 * (graph.nnz + size), np.int32)
    cost = eliminate(N, graph.indices.astype(np.int32), pool) + (size - graph.shape[0]) ** 3 / 3
    pivots, leaders = N[ORDER][N[ORDER] >= 0], N[LEADER]
    while (leaders != (higher := leaders[leaders])).any():
        leaders = higher
    turns, own = np.full(size, size), np.full(leaders.size, leaders.size)
    own[pivots] = np.arange(pivots.size)
    turns[is_sparse] = own[leaders]
    return Ordering(np.argsort(turns, kind="stable"), cost)
