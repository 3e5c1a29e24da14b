"""An exact fit leaves rounding where x has zeros, which is the whole residual where d is zero."""

from __future__ import annotations

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.typing import Array

DUST = 1e3  # in eps |d|: a residual, or a variable's effect, that may be only rounding


def without_dust(
    problem: Bounded, point: BoundedPoint, verdict: Verdict, tol: float
) -> tuple[Verdict, Array]:
    """The verdict on x without that rounding wherever it passes, and where that is."""
    backend, xp = problem.backend, problem.backend.xp
    is_exact = backend.norm(point.r) <= DUST * backend.eps * problem.size
    if not backend.read(xp.any(is_exact))[0]:
        return verdict, is_exact
    some = backend.nonzero(is_exact)
    part = problem.take(some)
    x = xp.take(point.x, some, axis=0)
    is_dust = xp.abs(x) * part.norms <= DUST * backend.eps * part.size[:, None]
    clean = part.judge(part.point(part.clip(xp.where(is_dust, 0.0, x))), tol)
    passes = clean.error <= tol
    clean = rows.where(backend, passes, clean, rows.take(backend, verdict, some))
    return rows.put(backend, verdict, some, clean), backend.put(is_exact, some, passes)
