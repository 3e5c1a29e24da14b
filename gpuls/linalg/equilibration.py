"""Row and column scalings, in powers of two so that they cause no rounding."""

from __future__ import annotations

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

PASSES = 6  # Further passes change the norms by little.
# The 4-norm stands in for Ruiz's maximum. It needs only products, which every matrix has.
ORDER = 4
NOISE = 1e-12  # A value under this share of the largest is only rounding.
# Round numbers in the data put logarithms halfway between integers, where rounding errors would
# decide. No round number puts them here.
OFF_CENTRE = 0.0123


def power_of_two(backend: Backend, v: Array) -> Array:
    """The nearest power of two, or 1 where v is zero or not finite."""
    xp = backend.xp
    return 2.0 ** xp.round(xp.log2(xp.where((v > 0) & xp.isfinite(v), v, 1.0)) + OFF_CENTRE)


def typical(backend: Backend, *vectors: Array, beside: float = 0.0) -> float:
    """The median size of the finite entries, or 0 if there are none. Entries that are rounding
    noise beside the largest, or beside a given size, do not count."""
    xp = backend.xp
    v = xp.abs(xp.concat(list(vectors)))
    v = xp.where(xp.isfinite(v), v, 0.0)
    v = xp.sort(xp.take(v, backend.nonzero(v > NOISE * xp.maximum(backend.largest(v), beside))))
    return backend.read(v[(v.shape[0] - 1) // 2])[0] if v.shape[0] else 0.0


def equilibrate(C: LinearMap, curvature: Array | None, sizes: Array) -> tuple[Array, Array]:
    """R and D, from D = `sizes`, such that the rows and columns of R C D have norms near 1.

    `curvature`, the diagonal of a Hessian, counts in the norm of its column.
    """
    backend = C.backend
    xp = backend.xp
    m, n = C.shape

    def inverse(v: Array, exponent: float) -> Array:
        return xp.where(v > 0, v, 1.0) ** -exponent

    R = inverse(C.weighted_row_squares(sizes**2), 0.5)
    D = backend.full(n, 1.0)
    extra = backend.zeros(n)
    if curvature is not None:
        extra = xp.abs(curvature) * sizes**2
        extra = extra / (typical(backend, extra) or 1.0)
    if not C.explicit:
        # Estimated norms are too rough to be iterated on.
        squares = C.weighted_squares(R * R) * sizes**2
        return R, sizes * inverse(squares + extra * xp.mean(squares), 0.5)
    M = C.scaled(R, sizes).powered(ORDER)
    rows = backend.full(m, 1.0)
    for _ in range(PASSES):
        columns = D * M.adjoint(rows) + (D * extra ** (ORDER / 2)) ** 2
        rows = rows * inverse(rows * M.forward(D), 0.5)
        D = D * inverse(columns, 0.5)
    return R * rows ** (1 / ORDER), sizes * D ** (1 / ORDER)
