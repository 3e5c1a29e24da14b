"""An exact fit leaves rounding where x has zeros, which is the whole residual where d is zero."""

from __future__ import annotations

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.typing import Array

DUST = 1e3  # A residual, or a variable's effect, under this many eps |d| may be only rounding.


def without_dust(
    problem: Bounded, point: BoundedPoint, verdict: Verdict, tol: float
) -> tuple[Verdict, Array]:
    """The verdict on x without that rounding wherever it passes, and where that is."""
    backend = problem.backend
    xp = backend.xp
    rounding = DUST * backend.eps * problem.size
    is_exact = backend.norm(point.r) <= rounding
    if not backend.read(xp.any(is_exact))[0]:
        return verdict, is_exact

    is_dust = (xp.abs(point.x) * problem.norms <= rounding[:, None]) & (point.x != 0)
    is_clean = is_exact & (verdict.error <= tol)
    some = backend.nonzero(is_exact & xp.any(is_dust, axis=-1))
    if some.shape[0] == 0:
        return verdict, is_clean
    part = problem.take(some)
    x = xp.take(xp.where(is_dust, 0.0, point.x), some, axis=0)
    cleaned = part.judge(part.point(part.clip(x)), tol)
    passes = cleaned.error <= tol
    cleaned = rows.where(backend, passes, cleaned, rows.take(backend, verdict, some))
    return rows.put(backend, verdict, some, cleaned), backend.put(is_clean, some, passes)
