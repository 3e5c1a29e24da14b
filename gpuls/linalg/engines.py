"""Picking the way to solve the system of `kkt`."""

from __future__ import annotations

from gpuls.linalg.dense_kkt import DenseCholesky
from gpuls.linalg.kkt import Engine
from gpuls.linalg.matrix_free import MatrixFree
from gpuls.linalg.sparse_kkt import DEAR, SparseLdl, fill_cost
from gpuls.maps.base import LinearMap
from gpuls.progress import Monitor

MAX_DENSE = 8000  # For sparse input, a dense matrix is factored up to this order.
SPARSE_PENALTY = 20  # An operation of LDL' costs about this many of BLAS.
FREE_OF_CHARGE = 3e6  # Under this many operations, the calls cost more than the arithmetic.
LAST_RESORT = 100  # Where CG cannot be relied on, a factor may cost this many times DEAR.

POWER_STEPS = 4
INCOHERENT = 1.5  # An incoherent matrix has at most this many times a random one's curvature.


def cheapest_solver(Q: LinearMap | None, C: LinearMap, suits_cg: bool) -> str:
    """One of "ldl", "cholesky" and "cg"."""
    m, n = C.shape
    if not C.explicit or (Q is not None and not Q.explicit):
        return "cg"
    order = n if Q is not None else min(m, n)
    entries = C.entries + (0 if Q is None else Q.entries)
    # What the normal equations cost, and the least that LDL' can.
    dense = order**2 * (order / 3 + min(m + n - order, C.entries / max(order, 1)))
    sparse = SPARSE_PENALTY * entries * (entries / max(m + n, 1) / 2 + 5)
    is_sparse = sparse < max(dense, FREE_OF_CHARGE) or order > MAX_DENSE > entries / max(order, 1)
    if C.backend.has_ldl and is_sparse:
        large = DEAR if suits_cg else LAST_RESORT * DEAR
        if fill_cost(Q, C) <= (max(dense / 10, DEAR / 3) if order <= MAX_DENSE else large):
            return "ldl"
    return "cholesky" if order <= MAX_DENSE or order**2 <= 2 * entries else "cg"


def make_engine(name: str, C: LinearMap, fitted: int, by_rows: bool, monitor: Monitor) -> Engine:
    """`by_rows` has an iterative solver work on the dual equations, one for each row."""
    if name.startswith("ldl") and not (C.backend.has_ldl and C.shape != (0, 0)):
        name = "cholesky" if min(C.shape) <= MAX_DENSE else "cg"
    if name.startswith("ldl"):
        return SparseLdl(C.backend, can_reorder=name == "ldl")
    if name == "cholesky":
        return DenseCholesky(fitted)
    return MatrixFree(name, by_rows, fitted, monitor)


def is_large_and_incoherent(C: LinearMap) -> bool:
    """Whether a wide C acts as a random matrix would, on which CG beats a dear factorization."""
    backend = C.backend
    m, n = C.shape
    if m * C.entries < DEAR or n < 2 * m:
        return False
    v = backend.signs(m, 1)
    for _ in range(POWER_STEPS):
        v = C.forward(C.adjoint(v / backend.norm(v)))
    top, mean = backend.read(backend.norm(v), backend.xp.sum(C.column_squares()) / m)
    return top < INCOHERENT * mean * (1 + (m / n) ** 0.5) ** 2
