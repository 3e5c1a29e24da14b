"""How near a correction to a fit is to optimal: what the methods stop by, and no proof."""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.loss import CheckLoss
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Candidate, Verdict, of_one
from gpuls.typing import Array


def estimate(problem: Quantile, x: Array, u: Array) -> Verdict:
    backend = problem.backend
    A = problem.A
    u = backend.clip(u, problem.low, problem.high)
    squares = backend.xp.broadcast_to(A.column_squares(), x.shape)
    images = A.forward(x), A.adjoint(u)
    objective, gap, dual = _figures(
        backend, problem.check_loss, problem.d, x, u, *images, squares, backend.eps
    )
    return of_one(backend, Candidate(x, dual=u), objective, gap, backend.zeros(()), dual)


@fused
def _figures(
    xp: Vocabulary,
    loss: CheckLoss,
    d: Array,
    x: Array,
    u: Array,
    Ax: Array,
    Atu: Array,
    column_squares: Array,
    eps: float,
) -> tuple[Array, Array, Array]:
    """The objective, the relative gap and the dual residual."""
    r = d - Ax
    slope = xp.where(r > 0, loss.high, loss.low)
    width = loss.high - loss.low
    objective = xp.dot(slope, r)
    gap = xp.dot(slope - u, r) + xp.abs(xp.dot(Atu, x))

    # The residuals are known only to their rounding, so a smaller gap means nothing.
    norms = xp.sqrt(column_squares)
    rounding = 2 * eps * (xp.dot(width, xp.abs(d)) + xp.norm(width) * xp.dot(norms, xp.abs(x)))
    gap = xp.ratio(xp.maximum(gap - rounding, 0.0), objective + rounding)
    return objective, gap, xp.ratio(xp.largest(xp.ratio(xp.abs(Atu), norms)), xp.norm(width))
