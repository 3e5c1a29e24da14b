"""Solving the system of `kkt` by a sparse LDL' factorization."""

from __future__ import annotations

from gpuls.backends.generic import Backend, SparseFactor
from gpuls.linalg.kkt import Accuracy, Engine, Kkt, cut, diagonal_of
from gpuls.maps.base import LinearMap, Selection
from gpuls.maps.sparse import Sparse, as_sparse, from_entries
from gpuls.typing import Array

DENSE_COLUMN = 100  # A column with more entries than this is never eliminated early.
HARMLESS = 3000  # Up to this order, even a full factor takes only seconds.
VECTOR_COST = 20  # A solve costs this many operations for each unknown,
CALL_COST = 1e5  # and this many for its Python.
DEAR = 1e10  # From this many operations for a factorization, CG is better wherever it is reliable.


def _sparse_form(A: LinearMap) -> Sparse:
    return A if isinstance(A, Sparse) else A.remember("sparse", lambda: as_sparse(A))


def fill_cost(Q: LinearMap | None, C: LinearMap | None = None) -> float:
    """About the operations for an LDL' of [Q, C'; C, I], or 0 if it is too small to matter."""
    A = C or Q
    assert A is not None
    backend = A.backend
    xp = backend.xp
    n = A.shape[1]
    size = n + (0 if C is None else C.shape[0])
    if size <= HARMLESS or (Q is None and min(A.shape) <= HARMLESS / 2):
        return 0.0
    blocks = [(_sparse_form(M), top) for M, top in ((Q, 0), (C, n)) if M is not None]
    rows = xp.concat([M.rows + top for M, top in blocks])
    return backend.ldl_cost(rows, xp.concat([backend.as_index(M.indices) for M, _ in blocks]), size)


class BlockLdl:
    """Factors [Q + diag(h), C'; C, -N - diag(e)], and analyses anew only if Q's pattern changes."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._ldl: SparseFactor | None = None
        self._Q: Sparse | None = None

    def _analyse(self, size: int, blocks: list[tuple[Sparse, int, int]]) -> Sparse:
        """The lower triangle's pattern, from blocks with the places of their top left corners."""
        backend = self.backend
        xp = backend.xp
        every = backend.arange(size)
        i = xp.concat([every, *(M.rows + top for M, top, _ in blocks)])
        j = xp.concat([every, *(backend.as_index(M.indices) + left for M, _, left in blocks)])
        used = backend.nonzero((i > j) | (backend.arange(i.shape[0]) < size))
        entries = xp.take(i, used), xp.take(j, used), backend.zeros(used.shape[0])
        lower, order = from_entries(backend, *entries, (size, size))
        self._order = xp.take(used, order)
        return lower

    def _keeps_pattern(self, Q: Sparse | None) -> bool:
        xp = self.backend.xp
        old = self._Q
        if Q is None or old is None or Q.shares_pattern(old):
            return (Q is None) == (old is None)
        if Q.entries != old.entries:
            return False
        return bool(self.backend.read(xp.all((Q.indices == old.indices) & (Q.rows == old.rows)))[0])

    def factor(
        self,
        h: Array,
        Q: Sparse | None,
        e: Array | None = None,
        C: Sparse | None = None,
        N: Sparse | None = None,
    ) -> SparseFactor:
        backend = self.backend
        xp = backend.xp
        n = h.shape[0]
        e = h[:0] if e is None else e
        parts = [h if Q is None else h + diagonal_of(Q), -e if N is None else -e - N.diagonal()]
        parts += [backend.widen(M.data) for M in (Q, C) if M is not None]
        if N is not None:
            parts.append(-N.data)
        values = xp.concat(parts)
        if self._ldl is not None and self._keeps_pattern(Q):
            self._ldl.refactor(xp.take(values, self._order))
            return self._ldl
        blocks = [(M, i, j) for M, i, j in ((Q, 0, 0), (C, n, 0), (N, n, n)) if M is not None]
        pattern = self._analyse(n + e.shape[0], blocks)
        signs = xp.concat([xp.ones_like(h), -xp.ones_like(e)])
        self._ldl = backend.ldl(pattern.with_data(xp.take(values, self._order)), signs)
        self._Q = Q
        return self._ldl


class SparseLdl(Engine):
    """Any pivot order works for a quasi-definite matrix, so it is chosen for sparsity alone; it
    leaves dense rows and columns until last, where they cause no fill.

    But a constraint's tiny pivot, if taken early, wipes out the entries of h under eps / delta.
    When that shows, `stabilize` puts the sparse columns first, as normal equations do.
    """

    name = "ldl"

    def __init__(self, backend: Backend, can_reorder: bool = True) -> None:
        self.backend = backend
        self._blocks = BlockLdl(backend)
        self._can_reorder = can_reorder
        self._early: Selection | None = None

    def stabilize(self, K: Kkt) -> bool:
        if not self._can_reorder:
            return False
        self._can_reorder = False
        backend = self.backend
        xp = backend.xp
        Ct = _sparse_form(K.C).T
        n = K.h.shape[0]
        is_early = Ct.lengths <= DENSE_COLUMN
        if K.Q is not None:
            Q = _sparse_form(K.Q)
            is_early = is_early & (Q.lengths == xp.astype(diagonal_of(Q) != 0, Q.lengths.dtype))
        early = Selection(backend, backend.nonzero(is_early), n)
        late = Selection(backend, backend.nonzero(~is_early), n)
        self._early_rows = Ct.take_rows(early.index)
        if self._early_rows.pairs() > 4 * self._ldl.cost + 10 * CALL_COST or early.shape[0] == 0:
            return False
        self._early = early
        self._late = late
        self._blocks = BlockLdl(backend)
        self._late_columns = Ct.take_rows(late.index).T
        return True

    def factor(self, K: Kkt) -> None:
        Q = None if K.Q is None else _sparse_form(K.Q)
        early = self._early
        if early is None:
            self._ldl = self._blocks.factor(K.h, Q, K.e, _sparse_form(K.C))
        else:
            late = self._late.index
            self._w = 1 / early.forward(K.h if Q is None else K.h + diagonal_of(Q))
            N = self._early_rows.weighted_gram(self._w)
            if Q is not None:
                whole = Q
                Q = Q.remember("late", lambda: whole.take_rows(late).take_columns(late))
            e = K.e + 4 * self.backend.eps * N.diagonal()
            self._ldl = self._blocks.factor(self._late.forward(K.h), Q, e, self._late_columns, N)
        solve_cost = 4 * self._ldl.size + VECTOR_COST * sum(K.C.shape) + CALL_COST
        self.effort = self._ldl.cost / solve_cost

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        xp = self.backend.xp
        early = self._early
        if early is None:
            return cut(self._ldl.solve(xp.concat([f, g])), f.shape[0])
        late = self._late
        rows = self._early_rows
        f_early = early.forward(f)
        rhs = xp.concat([late.forward(f), g - rows.adjoint(self._w * f_early)])
        x, y = cut(self._ldl.solve(rhs), late.shape[0])
        return late.adjoint(x) + early.adjoint(self._w * (f_early - rows.forward(y))), y
