"""Drawing far outliers in, so that they do not set the scale of an l1 fit."""

from __future__ import annotations

from gpuls.backends.generic import Backend
from gpuls.typing import Array

SAMPLE = 2000  # At most this many residuals are sorted.
USUAL = 0.25  # This quantile of them is surely not an outlier.


def usual_size(backend: Backend, r: Array, met: int = 0) -> float:
    """Of the residuals that are not zero, leaving out as many of the least as may be `met`."""
    xp = backend.xp
    stride = r.shape[0] // SAMPLE + 1
    sizes = xp.abs(r[::stride])
    sizes = xp.sort(xp.take(sizes, backend.nonzero(sizes > 0)))
    if (count := sizes.shape[0]) == 0:
        return 0.0
    first = min(met // stride, count // 2)
    return backend.read(sizes[first + int(USUAL * (count - first))])[0]


def drawn_in(backend: Backend, r: Array, reach: float) -> Array:
    """r, with the entries beyond `reach` put just outside all the others."""
    xp = backend.xp
    edge = 4 * backend.largest(xp.where(xp.abs(r) <= reach, xp.abs(r), 0.0))
    return xp.where((xp.abs(r) > reach) & (edge > 0), backend.clip(r, -edge, edge), r)


def geometric_mean(backend: Backend, sizes: Array) -> Array:
    """Of each row's sizes that are neither zero nor infinite. A few far outliers hardly move it."""
    xp = backend.xp
    is_known = (sizes > 0) & xp.isfinite(sizes)
    logs = xp.sum(xp.log(xp.where(is_known, sizes, 1.0)), axis=-1)
    return xp.exp(backend.ratio(logs, xp.sum(backend.as_real(is_known), axis=-1)))
