"""How near a correction to a fit is to optimal: what the methods stop by, and no proof."""

from __future__ import annotations

from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Candidate, Verdict, of_one
from gpuls.typing import Array


def estimate(problem: Quantile, x: Array, u: Array) -> Verdict:
    backend, xp, P = problem.backend, problem.backend.xp, problem
    u, r = backend.clip(u, P.low, P.high), P.d - P.A.forward(x)
    objective, lean, width = P.loss(r), P.A.adjoint(u), P.high - P.low
    norms = xp.sqrt(P.A.column_squares()) * backend.norm(width)
    gap = backend.dot(P.slope(r) - u, r) + xp.abs(backend.dot(lean, x))
    # The residuals are known only to this much, so a smaller gap means nothing.
    rounding = 2 * backend.eps * (backend.dot(width, xp.abs(P.d)) + xp.sum(norms * xp.abs(x)))
    gap = backend.ratio(xp.maximum(gap - rounding, 0.0), objective + rounding)
    dual = backend.largest(backend.ratio(xp.abs(lean), norms))
    return of_one(backend, Candidate(x, dual=u), objective, gap, backend.zeros(()), dual)
