"""Basis pursuit, with and without noise."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.verdict import Verdict
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.batch import ALONE, Chunk
from gpuls.pipeline.fit import Fit
from gpuls.pipeline.penalty import checked_groups, checked_penalty, lasso_bytes
from gpuls.pipeline.pursuit import solve_pursuit
from gpuls.problems.keywords import WithBounds, public
from gpuls.result import Result


@public(WithBounds, choose.LASSO)
def solve_bp(
    A: Any,
    d: Any,
    sigma: Any = 0.0,
    *,
    weights: Any = None,
    groups: Any = None,
    real: bool = False,
    **keywords: Unpack[WithBounds],
) -> Result:
    """Minimize sum(weights |x|) subject to |A x - d| <= sigma, for real or complex data.

    Parameters
    ----------
    A, d : matrix, operator or stack, and array
        As in `solve_l1`.
    sigma : scalar or (k,)
        The residual allowed. `tol` bounds the excess relative to it, or if it is zero, each row's
        residual relative to that row's terms.
    weights, groups, real
        As in `solve_l1`.

    Returns
    -------
    Result
        `dual` is a y with |A'y| <= weights, which without bounds proves the minimum at least
        d'y - sigma |y|.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_bp([[1, 2]], [4]).x.round(6).tolist()
    [0.0, 2.0]
    """
    fit = Fit(options := Options(**keywords), A, d, complex_ok=True, real=real)
    call = fit.call
    check_choice(
        "method", options.method, choose.COMPLEX_LASSO if call.is_complex else choose.LASSO
    )
    with call.running():
        constraints, groups = call.constraints(fit.n), checked_groups(fit, groups, fit.n)
        sigma = fit.fan_out("sigma", sigma)
        penalty = checked_penalty(fit, sigma, weights, 0.0, constraints, groups)
        is_free = constraints.are_none()
        fit.bind()
        start = fit.start()

        def solve(chunk: Chunk) -> Verdict:
            own = constraints.some(chunk.span)
            box = None if is_free else (own.lb, own.ub)
            problem = Pursuit(
                *fit.data(chunk), sigma[chunk.span], penalty.weights, box, groups, call.eps
            )
            return solve_pursuit(
                problem, start(chunk), options.method, call.tol, chunk.ledger, fit.count
            )

        return fit.solve(
            fit.title("solve_bp"), solve, None, ALONE if constraints.vary else lasso_bytes(fit)
        )
