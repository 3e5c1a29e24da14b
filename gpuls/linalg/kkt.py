"""The quasi-definite system of an interior-point step, and direct ways to solve it:

    [ Q + diag(h)     C'     ] [x]   [f]
    [      C       -diag(e)  ] [y] = [g]
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gpuls.backends.generic import SparseFactor
from gpuls.backends.maps import LinearMap
from gpuls.backends.sparse import Sparse, as_sparse, from_entries
from gpuls.typing import Array


@dataclass(frozen=True)
class Kkt:
    Q: LinearMap | None
    h: Array
    C: LinearMap
    e: Array

    def apply(self, x: Array, y: Array) -> tuple[Array, Array]:
        top = self.h * x + self.C.adjoint(y)
        return top if self.Q is None else top + self.Q.forward(x), self.C.forward(x) - self.e * y


class Accuracy(NamedTuple):
    """The norms that the two blocks of a solve's residual may have."""

    dual: Array
    primal: Array


class Engine(Protocol):
    """A way to solve the system. A failed factorization shows in the residual of its solves."""

    name: str
    is_direct: bool
    effort: float
    """The cost of a factorization, in solves."""

    def factor(self, K: Kkt) -> None: ...

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]: ...


def diagonal_of(Q: LinearMap) -> Array:
    """The diagonal of a symmetric map; for an operator, the column norms stand in."""
    xp = Q.backend.xp
    if isinstance(Q, Sparse):
        return Q.remember("diagonal", Q.diagonal)
    if Q.explicit:
        return xp.linalg.diagonal(Q.dense())
    return xp.broadcast_to(xp.sqrt(Q.column_squares()), Q.shape[1:])


def _sparse_form(A: LinearMap) -> Sparse:
    return A if isinstance(A, Sparse) else A.remember("sparse", lambda: as_sparse(A))


class SparseLdl:
    """LDL' of the whole system. Any pivot order works, so the order is chosen for sparsity alone,
    and it leaves dense rows and columns until last, where they cause no fill."""

    name = "ldl"
    is_direct = True

    def __init__(self) -> None:
        self.effort = 1.0
        self.ldl: SparseFactor | None = None
        self._patterns: tuple[Array, Array] | None = None

    def _analyse(self, Q: Sparse | None, C: Sparse) -> Sparse:
        backend, xp, (m, n) = C.backend, C.backend.xp, C.shape
        every = backend.arange(n + m)
        rows, columns = [every, C.rows + n], [every, backend.as_index(C.indices)]
        if Q is not None:
            self._below = backend.nonzero(Q.rows > Q.indices)
            rows.append(xp.take(Q.rows, self._below))
            columns.append(backend.as_index(xp.take(Q.indices, self._below)))
        i, j = xp.concat(rows), xp.concat(columns)
        lower, self._order = from_entries(backend, i, j, backend.zeros(i.shape[0]), (n + m, n + m))
        return lower

    def _keeps_pattern(self, Q: Sparse | None) -> bool:
        """Whether Q has the pattern that was analysed. Only a convex objective's can change."""
        old, backend = self._Q, self._backend
        if Q is None or old is None or Q.data is old.data:
            return (Q is None) == (old is None)
        if Q.entries != old.entries:
            return False
        return bool(backend.read(backend.xp.all((Q.indices == old.indices) & (Q.rows == old.rows)))[0])

    def factor(self, K: Kkt) -> None:
        backend, xp, C = K.C.backend, K.C.backend.xp, _sparse_form(K.C)
        Q = None if K.Q is None else _sparse_form(K.Q)
        lower = self._analyse(Q, C) if self.ldl is None or not self._keeps_pattern(Q) else None
        self._Q, self._backend = Q, backend
        parts = [K.h if Q is None else K.h + diagonal_of(Q), -K.e, backend.widen(C.data)]
        if Q is not None:
            parts.append(backend.widen(xp.take(Q.data, self._below)))
        data = xp.take(xp.concat(parts), self._order)
        if lower is None:
            assert self.ldl is not None
            self.ldl.refactor(data)
            return
        signs = xp.concat([xp.ones_like(K.h), -xp.ones_like(K.e)])
        self.ldl = backend.ldl(lower.with_data(data), signs)
        self.effort = self.ldl.cost / (4 * self.ldl.size + 20 * signs.shape[0] + 1e5)

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        assert self.ldl is not None
        n = f.shape[0]
        v = self.ldl.solve(self._backend.xp.concat([f, g]))
        return v[:n], v[n:] if g.shape[0] else g


class DenseCholesky:
    """Cholesky of the smaller normal equations: Q + H + C' E^-1 C, or E + C H^-1 C'.

    The first `constant` rows have an e that never changes, so their product is formed once.
    """

    name = "cholesky"
    is_direct = True

    def __init__(self, constant: int) -> None:
        self.constant, self.effort = constant, 1.0
        self._split: tuple[Array, LinearMap] | None = None

    def _primal_matrix(self, K: Kkt) -> Array:
        backend, p, m = K.C.backend, self.constant, K.C.shape[0]
        if p == 0:
            M = K.C.gram(1 / K.e)
        else:
            if self._split is None:
                top = K.C if p == m else K.C.take_rows(backend.arange(p))
                self._split = top.gram(1 / K.e[:p]), K.C.take_rows(p + backend.arange(m - p))
            M, rest = self._split
            M = M + rest.gram(1 / K.e[p:]) if p < m else M
        return M if K.Q is None else M + K.Q.remember("dense", K.Q.dense)

    def factor(self, K: Kkt) -> None:
        backend, xp, (m, n) = K.C.backend, K.C.backend.xp, K.C.shape
        self.K, self.is_dual = K, K.Q is None and m < n
        M, diagonal = (K.C.T.gram(1 / K.h), K.e) if self.is_dual else (self._primal_matrix(K), K.h)
        self.effort = M.shape[0] * (K.C.entries + M.shape[0] ** 2 / 3) / (20 * K.C.entries + 2e6)
        # Forming M loses what is smaller than eps times its diagonal; refinement brings that back.
        shift = backend.eps * xp.linalg.diagonal(M)
        for growth in (2, 1e2, 1e4, 1e7):
            self.cholesky = backend.cholesky(backend.add_diagonal(M, diagonal + growth * shift))
            if backend.read(self.cholesky.ok)[0]:
                return

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        C, h, e = self.K.C, self.K.h, self.K.e
        if self.is_dual:
            y = self.cholesky.solve(C.forward(f / h) - g)
            return (f - C.adjoint(y)) / h, y
        x = self.cholesky.solve(f + C.adjoint(g / e))
        return x, (C.forward(x) - g) / e
