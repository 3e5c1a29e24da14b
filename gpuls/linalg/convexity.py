"""Testing that a Hessian is symmetric and positive semidefinite."""

from __future__ import annotations

from gpuls.linalg.kkt import diagonal_of
from gpuls.linalg.sparse_kkt import DEAR, BlockLdl, fill_cost
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array

# Matrices printed to a few digits are indefinite by about this much, relative to their diagonal.
SLACK = 1e-4
ZERO_DIAGONAL = 1e-12  # A zero on the diagonal gets this share of the largest entry as its slack.
MAX_FORMED = 500  # An operator is made dense up to this order,
MAX_DENSE = 4000  # and a sparse matrix up to this one.
LANCZOS_STEPS = 60


def asymmetry(Q: LinearMap) -> float:
    """|Q x - Q'x| / |Q x| for a test vector."""
    backend = Q.backend
    x = backend.uniform(Q.shape[1], 7) - 0.3
    Qx = Q.forward(x)
    Qtx = Q.adjoint(x)
    skew = backend.ratio(backend.norm(Qx - Qtx), backend.norm(Qx) + backend.norm(Qtx))
    return backend.read(backend.xp.max(skew))[0]


def is_diagonal(Q: Sparse, diagonal: Array) -> bool:
    """Whether Q is diagonal, and `diagonal` positive: the common case, which needs no analysis."""
    xp = Q.backend.xp
    return bool(Q.backend.read(xp.all(Q.rows == Q.indices) & xp.all(diagonal > 0))[0])


def is_convex(Q: LinearMap) -> bool:
    """Decided by a factorization where there is one, or by a search for negative curvature."""
    backend = Q.backend
    xp = backend.xp
    n = Q.shape[1]
    diagonal = diagonal_of(Q)
    top = backend.largest(xp.abs(diagonal))[..., None]
    shift = SLACK * xp.abs(diagonal) + xp.where(top > 0, ZERO_DIAGONAL * top, backend.tiny**0.5)
    if n == 0:
        return True
    if Q.stacked:
        return backend.are_definite(backend.add_diagonal(Q.dense(), shift))
    if isinstance(Q, Sparse) and Q.entries and backend.has_ldl and fill_cost(Q) <= DEAR:
        return is_diagonal(Q, diagonal + shift) or BlockLdl(backend).factor(shift, Q).is_definite()
    if n <= MAX_FORMED or (Q.explicit and (n <= MAX_DENSE or not isinstance(Q, Sparse))):
        return bool(backend.read(backend.cholesky(backend.add_diagonal(Q.dense(), shift)).ok)[0])
    # CG meets a direction of negative curvature as soon as its Krylov space holds one.
    p = r = backend.signs(n, 3)
    rho = backend.dot(r, r)
    lowest = backend.zeros(())
    for _ in range(LANCZOS_STEPS):
        q = Q.forward(p) + shift * p
        curvature = backend.dot(p, q)
        lowest = xp.minimum(lowest, curvature)
        r = r - backend.ratio(rho, curvature) * q
        previous = rho
        rho = backend.dot(r, r)
        p = r + backend.ratio(rho, previous) * p
    return backend.read(lowest)[0] >= 0
