"""Estimating the squared column norms of an operator from a few products.

For a vector w of independent entries with variance 1, the mean of |A'w|^2, entry by entry, is the
vector of squared column norms, whatever the columns' units.
"""

from __future__ import annotations

from typing import Protocol

from gpuls.backends.generic import Backend
from gpuls.typing import Array

# The probes for columns that differ. Up to this many columns, forming them all is as cheap.
PROBES = 32
# Where the columns are alike, the entries of A'w are nearly normal, and have a kurtosis of 3.
ALIKE_KURTOSIS = 4
# The Gaussian probes that check each column against a smooth estimate. Their mean square is the
# true value times a chi-squared variable over 8, which is above 12 with a chance of 3e-17.
CHECKS = 8
# A column keeps the smooth estimate while its own is between these multiples of that. One that
# deserves it falls below the first with a chance of 2e-6, and then only has a rougher estimate.
AGREES_FROM = 1 / 50
AGREES_TO = 12
# A product in float32 that strays from 1 by less than this factor has lost nothing.
SINGLE_RANGE = 1e15
# The rest of a row of A'A may add this share of its diagonal entry. That allows for float32.
NEARLY_DIAGONAL = 1e-3


class Probed(Protocol):
    backend: Backend
    shape: tuple[int, int]
    has_single: bool

    def adjoint(self, y: Array) -> Array: ...

    def normal(self, x: Array) -> Array: ...

    def for_each(self, v: Array) -> Array: ...


def smooth_squares(A: Probed, bands: tuple[Array, int] | None) -> Array:
    """An estimate with little noise: the mean over each band, or over all columns if alike."""
    backend = A.backend
    xp = backend.xp
    total = _squared_image(A, backend.signs(A.shape[0], 0))
    if bands is not None:
        return backend.label_means(total, *bands)
    mean = xp.mean(total, axis=-1, keepdims=True)
    [kurtosis] = backend.read(xp.mean(backend.ratio(total, mean) ** 2))
    if 0 < kurtosis < ALIKE_KURTOSIS:
        return mean
    for seed in range(1, PROBES):
        total = total + _squared_image(A, backend.signs(A.shape[0], seed))
    return total / PROBES


def checked_squares(A: Probed, smooth: Array) -> Array:
    """The smooth estimate, but a column's own wherever probes of that column contradict it."""
    backend = A.backend
    xp = backend.xp
    images = (
        xp.abs(A.adjoint(A.for_each(backend.gaussian(A.shape[0], PROBES + seed)))) ** 2
        for seed in range(CHECKS)
    )
    own = sum(images) / CHECKS
    agrees = (own >= AGREES_FROM * smooth) & (own <= AGREES_TO * smooth)
    [all_agree] = backend.read(xp.all(agrees))
    return smooth if all_agree else xp.where(agrees, smooth, own)


def sees_each_alone(A: Probed) -> bool:
    """Whether A'A is diagonal and definite. Then it does to random signs what it does to ones."""
    backend = A.backend
    xp = backend.xp
    p, n = A.shape
    if p < n:
        return False
    signs = A.for_each(backend.signs(n, 0))
    diagonal = xp.real(A.normal(xp.ones_like(signs)))
    miss = xp.abs(A.normal(signs) - diagonal * signs)
    return bool(backend.read(xp.all(miss < NEARLY_DIAGONAL * diagonal))[0])


def _squared_image(A: Probed, probe: Array) -> Array:
    backend = A.backend
    xp = backend.xp
    probe = A.for_each(probe)
    if A.has_single:
        sizes = backend.widen(xp.abs(A.adjoint(xp.astype(probe, xp.float32))))
        if 1 / SINGLE_RANGE < backend.read(xp.max(sizes))[0] < SINGLE_RANGE:
            return sizes**2
    return xp.abs(A.adjoint(probe)) ** 2
