"""Solving the system of `kkt` by dense normal equations."""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy, Engine, Kkt
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

# Each of these many eps of the diagonal is added in turn, until the matrix factors.
SHIFTS = (2, 1e2, 1e4, 1e7)

# What a refined solve costs, in operations of a factorization.
SOLVE_COST = 20  # It takes this many for each entry,
CALL_COST = 2e6  # and this many for its Python.


class DenseCholesky(Engine):
    """Cholesky of the smaller normal equations: Q + H + C' E^-1 C, or E + C H^-1 C'.

    The first `constant` rows have an e that never changes, so their product is formed once.
    """

    name = "cholesky"

    def __init__(self, constant: int) -> None:
        self.constant = constant
        self.effort = 1.0
        self._split: tuple[Array, LinearMap] | None = None

    def _primal_matrix(self, K: Kkt) -> Array:
        backend = K.C.backend
        p = self.constant
        m = K.C.shape[0]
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
        backend = K.C.backend
        xp = backend.xp
        m, n = K.C.shape
        self.K = K
        self.is_dual = K.Q is None and m < n
        M = K.C.T.gram(1 / K.h) if self.is_dual else self._primal_matrix(K)
        diagonal = K.e if self.is_dual else K.h

        order = M.shape[0]
        factor_cost = order * (K.C.entries + order**2 / 3)
        self.effort = factor_cost / (SOLVE_COST * K.C.entries + CALL_COST)
        # Forming M loses what is smaller than eps times its diagonal; refinement brings that back.
        shift = backend.eps * xp.linalg.diagonal(M)
        for growth in SHIFTS:
            self.cholesky = backend.cholesky(backend.add_diagonal(M, diagonal + growth * shift))
            if backend.read(self.cholesky.ok)[0]:
                return

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        C = self.K.C
        h = self.K.h
        e = self.K.e
        if self.is_dual:
            y = self.cholesky.solve(C.forward(f / h) - g)
            return _over(C.backend, f, C.adjoint(y), h), y
        x = self.cholesky.solve(f + C.adjoint(g / e))
        return x, _over(C.backend, C.forward(x), g, e)


@fused
def _over(xp: Vocabulary, a: Array, b: Array, scale: Array) -> Array:
    return (a - b) / scale
