"""Basis pursuit, with and without noise."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.verdict import Verdict
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.pipeline.pursuit import solve_pursuit
from gpuls.problems.keywords import WithStart, public
from gpuls.problems.l1 import lasso_bytes
from gpuls.result import Result


@public(WithStart, choose.LASSO)
def solve_bp(A: Any, d: Any, sigma: Any = 0.0, **keywords: Unpack[WithStart]) -> Result:
    """Minimize |x|_1 subject to |A x - d| <= sigma, for real or complex data.

    Parameters
    ----------
    A, d : matrix, operator or stack, and array
        As in `solve_l1`.
    sigma : scalar or (k,)
        The residual allowed. `tol` bounds the excess relative to it, or if it is zero, each row's
        residual relative to that row's terms.

    Returns
    -------
    Result
        `dual` is a y with |A'y|_inf <= 1, which proves the bound d'y - sigma |y|.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_bp([[1, 2]], [4]).x.round(6).tolist()
    [0.0, 2.0]
    """
    fit = Fit(options := Options(**keywords), A, d, complex_ok=True)
    call = fit.call
    check_choice(
        "method", options.method, choose.COMPLEX_LASSO if call.is_complex else choose.LASSO
    )
    with call.running():
        sigma = fit.fan_out("sigma", sigma)
        fit.bind()
        start = fit.start()

        def solve(chunk: Chunk) -> Verdict:
            problem = Pursuit(*fit.data(chunk), sigma[chunk.span], call.eps)
            return solve_pursuit(
                problem, start(chunk), options.method, call.tol, chunk.ledger, fit.count
            )

        return fit.solve(fit.title("solve_bp"), solve, None, lasso_bytes(fit))
