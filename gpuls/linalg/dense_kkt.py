"""Solving the system of `kkt` by dense normal equations."""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy, Engine, Kkt
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

SHIFTS = (2, 1e2, 1e4, 1e7)  # in eps times the diagonal; each is tried until the matrix factors
# What a refined solve costs in operations of a factorization: for each entry, and for its Python.
SOLVE_COST, CALL_COST = 20, 2e6


class DenseCholesky(Engine):
    """Cholesky of the smaller normal equations: Q + H + C' E^-1 C, or E + C H^-1 C'.

    The first `constant` rows have an e that never changes, so their product is formed once.
    """

    name = "cholesky"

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
        self.effort = (
            M.shape[0]
            * (K.C.entries + M.shape[0] ** 2 / 3)
            / (SOLVE_COST * K.C.entries + CALL_COST)
        )
        # Forming M loses what is smaller than eps times its diagonal; refinement brings that back.
        shift = backend.eps * xp.linalg.diagonal(M)
        for growth in SHIFTS:
            self.cholesky = backend.cholesky(backend.add_diagonal(M, diagonal + growth * shift))
            if backend.read(self.cholesky.ok)[0]:
                return

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        C, h, e = self.K.C, self.K.h, self.K.e
        if self.is_dual:
            y = self.cholesky.solve(C.forward(f / h) - g)
            return _over(C.backend, f, C.adjoint(y), h), y
        x = self.cholesky.solve(f + C.adjoint(g / e))
        return x, _over(C.backend, C.forward(x), g, e)


@fused
def _over(xp: Vocabulary, a: Array, b: Array, scale: Array) -> Array:
    return (a - b) / scale
