"""Solving the system of `kkt` by products alone, through its normal equations."""

from __future__ import annotations

from gpuls.backends.maps import LinearMap
from gpuls.linalg.kkt import Accuracy, Engine, Kkt, diagonal_of
from gpuls.linalg.krylov import conjugate_gradient, lsmr
from gpuls.progress import Monitor
from gpuls.typing import Array

FEW_ROWS = 100  # constraints; this few go into the preconditioner exactly
WORST_REDUCTION = 0.3


class MatrixFree(Engine):
    """CG, or LSMR on the least-squares form, for (Q + diag(a) + B' diag(w) B) v = rhs.

    B is C for the primal equations, or C' for the dual ones. The preconditioner is the diagonal.
    Constraint rows have a huge w that would swamp it, so a few of them are handled exactly, by
    the Woodbury identity.
    """

    is_direct = False

    def __init__(self, name: str, is_dual: bool, constant: int, monitor: Monitor) -> None:
        self.name, self.is_dual, self.constant, self.monitor = name, is_dual, constant, monitor
        self._rows: Array | None = None

    def factor(self, K: Kkt) -> None:
        backend, xp, (m, n), p = K.C.backend, K.C.backend.xp, K.C.shape, self.constant
        self.K, self._woodbury = K, None
        self.limit = min(10 * min(m + 1, n) + 50, 5000) if K.Q is None else min(10 * n + 50, 5000)
        if self.is_dual:
            self.B, self.a, self.w = K.C.T, K.e, 1 / K.h
            self.diagonal = K.e + K.C.weighted_row_squares(self.w)
            return
        self.B, self.a, self.w = K.C, K.h, 1 / K.e
        exact = self.name == "cg" and 0 < m - p <= FEW_ROWS
        spread = xp.where(backend.arange(m) < p, self.w, 0.0) if exact else self.w
        self.diagonal = K.h + K.C.weighted_squares(spread)
        if K.Q is not None:
            self.diagonal = self.diagonal + diagonal_of(K.Q)
        if exact:
            if self._rows is None:
                self._rows = K.C.take_rows(p + backend.arange(m - p)).T.dense()
            S = backend.gram(self._rows, 1 / self.diagonal)
            self._woodbury = backend.cholesky(
                backend.add_diagonal(S, K.e[p:] + 1e-10 * xp.linalg.diagonal(S))
            )

    def _precondition(self, r: Array) -> Array:
        z = r / self.diagonal
        if self._woodbury is None:
            return z
        return z - (self._rows @ self._woodbury.solve(z @ self._rows)) / self.diagonal

    def _normal(self, v: Array) -> Array:
        product = self.a * v + self.B.adjoint(self.w * self.B.forward(v))
        return product if self.K.Q is None else product + self.K.Q.forward(v)

    def _lsmr(self, B: LinearMap, r: Array, reduction: Array) -> Array:
        """The normal equations are those of |[w^1/2 B; a^1/2] v - [0; r / a^1/2]|."""
        backend, xp, rows = B.backend, B.backend.xp, B.shape[0]
        root_w, root_a, scale = xp.sqrt(self.w), xp.sqrt(self.a), 1 / xp.sqrt(self.diagonal)

        def forward(v: Array) -> Array:
            return xp.concat([root_a * scale * v, root_w * B.forward(scale * v)])

        def adjoint(u: Array) -> Array:
            n = r.shape[0]
            return scale * (root_a * u[:n] + B.adjoint(root_w * (u[n:] if rows else u[:0])))

        b = xp.concat([r / root_a, backend.zeros(rows)])
        return scale * lsmr(backend, forward, adjoint, b, reduction, self.limit, self.monitor)

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        backend, xp, B, w = self.B.backend, self.B.backend.xp, self.B, self.w
        own, other, tol = (-g, f, accuracy.primal) if self.is_dual else (f, g, accuracy.dual)
        r = own + B.adjoint(w * other)
        tol = xp.minimum(tol, WORST_REDUCTION * backend.norm(r))
        if self.name == "cg":
            v = conjugate_gradient(
                backend, self._normal, r, self._precondition, tol, self.limit, self.monitor
            )
        else:
            v = self._lsmr(B, r, backend.ratio(tol, backend.norm(r)))
        u = w * (B.forward(v) - other)
        return (-u, v) if self.is_dual else (v, u)
