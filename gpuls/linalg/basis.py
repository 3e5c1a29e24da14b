"""The range of a matrix that can be factored: an orthonormal basis, and its conditioning."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense
from gpuls.typing import Array, Product

# A sparse matrix may be made dense up to this many entries, counting its zeros.
MAX_CELLS = 1 << 22

CHEAP_CELLS = 1 << 16  # Up to this many, that is done as a matter of course.
# From this amplification, a condition number of 1e5 for unit columns, A'A has too few digits left.
ILL_CONDITIONED = 1e10
# In eps: a singular value above this share of the largest is surely not the SVD's own error ...
SURELY_RANK = 200
# ... and a smaller one is zero only if A v is within this many eps of its terms.
NULL = 4
# Singular values that fade into the dropped ones from under this many eps leave the rank unknown.
CLEAR_GAP = 1e4
# Rows whose sizes differ by more than this are sorted, heaviest first, which keeps QR accurate
# in the light ones (Powell and Reid, 1969).
UNEVEN_ROWS = 1e3


class Basis(NamedTuple):
    """A T = Q, where Q has orthonormal columns."""

    Q: Array
    T: Array
    is_whole: bool
    """Whether Q spans the range of A, but for directions that are null to the entries' rounding."""


def can_factor(A: LinearMap) -> bool:
    return (
        A.explicit and not A.stacked and (isinstance(A, Dense) or math.prod(A.shape) <= MAX_CELLS)
    )


def can_factor_cheaply(A: LinearMap) -> bool:
    """Whether A, as a dense matrix, is small or little larger than it is now."""
    return A.explicit and not A.stacked and math.prod(A.shape) <= max(CHEAP_CELLS, 4 * A.entries)


def unit_scales(backend: Backend, squares: Array) -> Array:
    return backend.ratio(backend.xp.ones_like(squares), backend.xp.sqrt(squares))


def _sorted_qr(backend: Backend, A: Array) -> tuple[Array, Array]:
    """With the heaviest rows first, Householder QR keeps the digits of the light ones."""
    xp = backend.xp
    sizes = backend.dot(A, A)
    if backend.read(xp.max(sizes) <= UNEVEN_ROWS**2 * xp.min(sizes))[0]:
        return backend.qr(A)
    order = xp.argsort(-sizes)
    Q, R = backend.qr(xp.take(A, order, axis=0))
    return xp.take(Q, xp.argsort(order), axis=0), R


def orthonormal_basis(backend: Backend, A: Array) -> Basis:
    xp = backend.xp
    p, n = A.shape
    if n == 0 or p == 0:
        return Basis(backend.zeros((p, 0)), backend.zeros((n, 0)), True)
    scales = unit_scales(backend, backend.column_squares(A))
    A = A * scales
    Q, R = _sorted_qr(backend, A) if p >= n else (None, A)
    if Q is not None and backend.read(xp.min(xp.abs(xp.linalg.diagonal(R))))[0] > backend.eps:
        inverse = xp.linalg.inv(R)
        if backend.read(xp.max(xp.abs(inverse)))[0] * SURELY_RANK * backend.eps * n < 1:
            return Basis(Q, scales[:, None] * inverse, True)
    U, sigma, Vt = xp.linalg.svd(R, full_matrices=False)
    U = U if Q is None else Q @ U
    kept = backend.nonzero(_is_in_range(backend, A, U, sigma, Vt) & (sigma > 0))
    U = xp.take(U, kept, axis=1)
    Vt = xp.take(Vt, kept, axis=0)
    sigma = xp.take(sigma, kept)
    is_whole = (
        kept.shape[0] in (0, min(p, n))
        or backend.read(sigma[-1] > CLEAR_GAP * backend.eps * sigma[0])[0]
    )
    return Basis(U, scales[:, None] * (Vt.T / sigma), bool(is_whole))


def _is_in_range(backend: Backend, A: Array, U: Array, sigma: Array, Vt: Array) -> Array:
    """For each singular triple. The SVD's error hides small ones, so those are put to A itself."""
    xp = backend.xp
    is_large = sigma > SURELY_RANK * backend.eps * sigma[0]
    rank = int(backend.read(xp.sum(backend.as_real(is_large)))[0])
    if rank in (0, sigma.shape[0]):
        return is_large
    V = Vt[rank:, :]
    inverse = Vt[:rank, :] / sigma[:rank, None]
    V = V - ((V @ A.T) @ U[:, :rank]) @ inverse
    # Rows count alike, lest a heavy one hide the rest.
    evened = A * unit_scales(backend, backend.dot(A, A))[:, None]
    terms = xp.abs(V) @ xp.abs(evened).T + backend.eps
    is_seen = backend.norm(V @ evened.T) > NULL * backend.eps * backend.norm(terms)
    return xp.concat([is_large[:rank], is_seen])


def basis_of(A: LinearMap) -> Basis:
    return A.remember("basis", lambda: orthonormal_basis(A.backend, A.dense()))


def normal_solver(backend: Backend, G: Array) -> tuple[Product, float]:
    """A solve with the Gram matrix G, and about the norm of its inverse for unit columns."""
    xp = backend.xp
    scales = unit_scales(backend, xp.linalg.diagonal(G))
    factor = backend.cholesky(G * scales * scales[:, None])
    v = factor.solve(backend.uniform(G.shape[0], 5) - 0.4)
    ok, growth = backend.read(
        factor.ok, backend.ratio(backend.norm(factor.solve(v)), backend.norm(v))
    )
    # In less than double precision, the limits on this come that much sooner.
    growth = growth * backend.eps / 2.0**-52 if ok and math.isfinite(growth) else math.inf
    return lambda g: scales * factor.solve(scales * g), growth


def amplification(A: LinearMap, l2: Array | None = None, columns: Array | None = None) -> float:
    """How much descent a unit squared slope can be worth, on these columns or on all."""
    backend = A.backend
    xp = backend.xp
    p, n = A.shape
    l2 = backend.zeros(n) if l2 is None else l2
    count = n if columns is None else columns.shape[0]
    [ridge] = backend.read(xp.sum(l2))
    if count == 0 or (count > p and not ridge):
        return math.inf if count else 1.0
    if count == n:
        G = A.remember("gram", A.gram)
        key = "amplification", backend.download(l2).tobytes() if ridge else None
        return A.remember(key, lambda: normal_solver(backend, backend.add_diagonal(G, l2))[1])
    if (G := A.recall("gram")) is None:
        G = A.take_columns(columns).gram()
    else:
        G = xp.take(xp.take(G, columns, axis=0), columns, axis=1)
    return normal_solver(backend, backend.add_diagonal(G, xp.take(l2, columns)))[1]
