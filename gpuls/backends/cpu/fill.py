"""What a sparse LDL' would cost, found before any is attempted.

qdldl orders and factors in one call that cannot be interrupted, and on a random graph that can take
days. This plays the same elimination on the pattern alone: minimum degree on the quotient graph,
with Amestoy, Davis and Duff's approximate degrees. An eliminated variable becomes an element, which
stands for the clique of its neighbours.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from gpuls.backends.cpu.jit import helper, ordered
from gpuls.typing import Array

# Once a column is this long, or this share of what is left, the rest is taken to fill in wholly.
LONG, CROWDED = 3000, 0.5
VARIABLE, ABSORBED = -1, -2
# Rows of N, which has an entry for each node. SIZE is an element's, or one of the two above.
START, COUNT, SIZE, PLACE, DEGREE, MARK, OUTSIDE, NEXT, PREVIOUS, HEAD, ORDER = range(11)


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
    N[PLACE, p], N[MARK, p] = top, p
    for c in range(N[START, p], N[START, p] + N[COUNT, p]):
        j = links[c]
        is_variable = N[SIZE, j] == VARIABLE
        for m in range(1 if is_variable else N[SIZE, j]):
            i = j if is_variable else pool[N[PLACE, j] + m]
            if N[MARK, i] != p:
                N[MARK, i], pool[top] = p, i
                top += 1
        N[SIZE, j] = VARIABLE if is_variable else ABSORBED
    N[SIZE, p] = top - N[PLACE, p]
    return top


@helper
def count_outside(N: Array, links: Array, i: int, p: int) -> None:
    """Member i of p is one fewer member outside p for each of its other elements."""
    for c in range(N[START, i], N[START, i] + N[COUNT, i]):
        e = links[c]
        if N[SIZE, e] >= 0:
            N[OUTSIDE, e] = (N[OUTSIDE, e] if N[MARK, e] == p else N[SIZE, e]) - 1
            N[MARK, e] = p


@helper
def relink(N: Array, links: Array, i: int, p: int) -> int:
    """Replace the links of i that p covers by p itself, and return a bound on its degree."""
    degree, end = N[SIZE, p] - 1, N[START, i]
    for c in range(N[START, i], N[START, i] + N[COUNT, i]):
        j = links[c]
        beyond = N[MARK, j] != p if N[SIZE, j] == VARIABLE else N[OUTSIDE, j] * (N[SIZE, j] >= 0)
        if j != p and beyond > 0:
            degree, links[end] = degree + beyond, j
            end += 1
        elif j != p and N[SIZE, j] >= 0:
            N[SIZE, j] = ABSORBED
    links[end], N[COUNT, i] = p, end + 1 - N[START, i]
    return degree


@ordered
def eliminate(N: Array, links: Array, pool: Array) -> float:
    n, cost = N.shape[1], 0.0
    top = least = 0 * n
    for i in range(n):
        file(N, i, N[COUNT, i])
    for k in range(n):
        while N[HEAD, least] < 0:
            least += 1
        p = N[ORDER, k] = N[HEAD, least]
        unfile(N, p)
        top = gather(N, links, pool, compact(N, pool, k) if top + n > pool.size else top, p)
        size, left = N[SIZE, p], n - k - 1
        if size > min(LONG, CROWDED * left):
            return cost + float(left) ** 3 / 3
        cost += size * size
        for c in range(top - size, top):
            count_outside(N, links, pool[c], p)
        for c in range(top - size, top):
            unfile(N, pool[c])
            degree = min(relink(N, links, pool[c], p), left - 1)
            file(N, pool[c], degree)
            least = min(least, degree)
    return cost


def ldl_cost(rows: np.ndarray, columns: np.ndarray, size: int) -> float:
    """The sum of the squared lengths of L's columns, for the symmetric pattern of these entries."""
    rows, columns = rows[rows != columns], columns[rows != columns]
    graph = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
    graph = graph + graph.T
    # As in the real ordering, dense rows are set aside for last.
    is_sparse = np.diff(graph.indptr) <= 10 * size**0.5
    graph = graph if is_sparse.all() else graph[is_sparse][:, is_sparse]
    # A node's fields lie side by side, as the time goes to cache misses.
    N = np.full((ORDER + 1, graph.shape[0]), -1, np.int32, order="F")
    N[START], N[COUNT] = graph.indptr[:-1], np.diff(graph.indptr)
    pool = np.empty(2 * (graph.nnz + size), np.int32)
    return eliminate(N, graph.indices.astype(np.int32), pool) + (size - graph.shape[0]) ** 3 / 3
