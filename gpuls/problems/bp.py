"""Basis pursuit, with and without noise."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.call import as_map_source
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.run.noise_level import solve_to_noise_level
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
    transform: Any = None,
    sample_weight: Any = None,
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
    weights, groups, real, transform, sample_weight
        As in `solve_l1`.

    Returns
    -------
    Result
        `dual` is a y with |A'y| <= weights, which without bounds proves the minimum at least
        d'y - sigma |y|. With a transform, `lams` has the lam that gives the same x.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_bp([[1, 2]], [4]).x.round(6).tolist()
    [0.0, 2.0]
    """
    options = Options(**keywords)
    W = None if transform is None else as_map_source("transform", transform)
    fit = Fit(options, A, d, sample_weight, complex_ok=True, real=real, transform=W)
    check_choice(
        "method", options.method, choose.COMPLEX_LASSO if fit.call.is_complex else choose.LASSO
    )
    with fit.call.running():
        terms = Terms(
            fit, lambda: fit.fan_out("sigma", sigma), weights=weights, groups=groups, transform=W
        )
        return solve_to_noise_level("solve_bp", terms, gives_lams=W is not None)
