"""An order for a sparse LDL', and what that would cost, found before any is attempted.

qdldl orders and factors in one call that cannot be interrupted, and on a random graph that can take
days. This plays the elimination on the pattern alone: minimum degree on the quotient graph, with
Amestoy, Davis and Duff's approximate degrees. An eliminated variable becomes an element, which
stands for the clique of its neighbours. Variables with the same links merge into one.
"""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpuls.backends.cpu.jit import helper, ordered
from gpuls.typing import Array

# Once a column is this long, or this share of what is left, the rest is taken to fill in wholly.
LONG = 3000
CROWDED = 0.5

# The SIZE of a node that is no element.
VARIABLE = -1
ABSORBED = -2

# The rows of N, which has an entry for each node.
START = 0  # where its links begin
COUNT = 1  # how many links it has
SIZE = 2  # how many members an element has
PLACE = 3  # where an element's members begin in the pool, or a variable's hash
DEGREE = 4
MARK = 5  # the last pivot that reached it
OUTSIDE = 6  # how much of it lies outside that pivot's element
NEXT = 7  # its neighbours in the list of its degree, or of its hash
PREVIOUS = 8
MASS = 9  # how many variables it stands for, or holds
HEAD = 10  # the first variable of each degree
BUCKET = 11  # the first variable of each hash
SEEN = 12  # the last comparison of links that saw it
LEADER = 13  # the node that it has merged into
ORDER = 14  # the pivot of each step


@helper
def file(N: Array, i: int, degree: int) -> None:
    """Put a variable in the list of its degree."""
    head = N[HEAD, degree]
    N[DEGREE, i] = degree
    N[NEXT, i] = head
    N[PREVIOUS, i] = -1
    N[HEAD, degree] = i
    if head >= 0:
        N[PREVIOUS, head] = i


@helper
def unfile(N: Array, i: int) -> None:
    """Take a variable out of the list of its degree."""
    after = N[NEXT, i]
    before = N[PREVIOUS, i]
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
    N[PLACE, p] = top
    N[MARK, p] = p
    N[MASS, p] = 0
    for c in range(N[START, p], N[START, p] + N[COUNT, p]):
        j = links[c]
        is_variable = N[SIZE, j] == VARIABLE
        for m in range(1 if is_variable else N[SIZE, j]):
            i = j if is_variable else pool[N[PLACE, j] + m]
            if (N[MARK, i] != p) & (N[SIZE, i] == VARIABLE):
                N[MARK, i] = p
                pool[top] = i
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
    reach = 0
    total = 0
    end = N[START, i]
    for c in range(N[START, i], N[START, i] + N[COUNT, i]):
        j = links[c]
        is_variable = N[SIZE, j] == VARIABLE
        beyond = (
            N[MASS, j] * (N[MARK, j] != p) if is_variable else N[OUTSIDE, j] * (N[SIZE, j] >= 0)
        )
        if j != p and beyond > 0:
            reach += beyond
            total += j
            links[end] = j
            end += 1
        elif j != p and N[SIZE, j] >= 0:
            N[SIZE, j] = ABSORBED
    links[end] = p
    N[COUNT, i] = end + 1 - N[START, i]
    N[OUTSIDE, i] = min(reach, N.shape[1])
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
            N[SIZE, j] = ABSORBED
            N[LEADER, j] = i
        j = N[NEXT, j]


@ordered
def eliminate(N: Array, links: Array, pool: Array) -> float:
    """Fill in N[ORDER] and N[LEADER], and return the cost of factoring in that order."""
    n = N.shape[1]
    # Numba compiles a helper again for each literal that it is given, so this zero is a variable.
    zero = 0 * n
    top = zero
    least = zero
    stamp = zero
    left = n
    cost = 0.0
    for i in range(n):
        file(N, i, N[COUNT, i])

    for k in range(n):
        # The variable of least degree becomes an element.
        while N[HEAD, least] < 0:
            least += 1
        p = N[HEAD, least]
        N[ORDER, k] = p
        unfile(N, p)
        width = N[MASS, p] + zero
        if top + n > pool.size:
            top = compact(N, pool, k)
        top = gather(N, links, pool, top, p)
        if N[MASS, p] > min(LONG, CROWDED * left):
            return cost + float(left) ** 3 / 3

        # Its members lose the links that it covers. One that touches nothing else goes with it.
        members = pool[top - N[SIZE, p] : top]
        for i in members:
            count_outside(N, links, i, p)
        for i in members:
            unfile(N, i)
            bucket = relink(N, links, i, p)
            N[PLACE, i] = bucket
            if N[COUNT, i] == 1:
                width += N[MASS, i]
                N[MASS, p] -= N[MASS, i]
                N[SIZE, i] = ABSORBED
                N[LEADER, i] = p
            else:
                N[NEXT, i] = N[BUCKET, bucket]
                N[BUCKET, bucket] = i

        # Members with the same links merge.
        for i in members[::-1]:
            N[BUCKET, N[PLACE, i]] = -1
            if (N[SIZE, i] == VARIABLE) & (N[NEXT, i] >= 0):
                stamp += 1
                merge(N, links, i, stamp)

        left -= width
        size = float(N[MASS, p])
        cost += width * (size * (size + width - 1) + (width - 1) * (width - 0.5) / 3)
        if left == 0:
            break

        # The others get their new approximate degrees.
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
        is_link = rows != columns
        rows = rows[is_link]
        columns = columns[is_link]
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


def _minimum_degree(graph: scipy.sparse.csr_array) -> Ordering:
    size = graph.shape[0]

    # Dense rows would make every step slow, so they are set aside and come last.
    is_sparse = np.diff(graph.indptr) <= 10 * size**0.5
    graph = graph if is_sparse.all() else graph[is_sparse][:, is_sparse]
    nodes = graph.shape[0]

    # A node's fields lie side by side, as the time goes to cache misses.
    N = np.full((ORDER + 1, nodes), -1, np.int32, order="F")
    N[START] = graph.indptr[:-1]
    N[COUNT] = np.diff(graph.indptr)
    N[MASS] = 1
    N[LEADER] = np.arange(nodes)
    pool = np.empty(2 * (graph.nnz + size), np.int32)
    cost = eliminate(N, graph.indices.astype(np.int32), pool) + (size - nodes) ** 3 / 3

    # A merged variable takes its turn with the pivot at the end of its chain of leaders.
    leaders = N[LEADER]
    while (leaders != (higher := leaders[leaders])).any():
        leaders = higher
    pivots = N[ORDER][N[ORDER] >= 0]
    pivot_turns = np.full(nodes, nodes)
    pivot_turns[pivots] = np.arange(pivots.size)
    turns = np.full(size, size)
    turns[is_sparse] = pivot_turns[leaders]
    return Ordering(np.argsort(turns, kind="stable"), cost)
