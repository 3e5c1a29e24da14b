"""Least squares with bounds and linear constraints."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from gpuls.backends.arithmetic import to_numpy
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.run.least_squares import solve_terms
from gpuls.problems.keywords import WithConstraints, WithStart, public
from gpuls.result import Result


@public(WithConstraints, choose.BOUNDED)
def solve_lsq(
    A: Any,
    d: Any,
    *,
    c: Any = None,
    l2: Any = 0.0,
    min_norm: bool = False,
    real: bool = False,
    sample_weight: Any = None,
    **keywords: Unpack[WithConstraints],
) -> Result:
    """Minimize c'x + |A x - d|^2 / 2 + sum(l2 x^2) / 2, under optional constraints.

    Parameters
    ----------
    A, d : matrix, operator or stack, and array
        As in `solve_l1`. A may have any rank.
    c, l2 : scalar or array
        The linear term, and the weights of the ridge term: (n,), or laid out as x is.
    min_norm : bool
        Whether to pick the shortest of the minimizers.
    real : bool
        Whether x is to be real though the data is complex. A complex x takes no c and no
        constraints.
    sample_weight : array
        As in `solve_l1`.

    Returns
    -------
    Result
        With the multipliers `y_eq`, `y_ub` and `z`.

    Examples
    --------
    >>> import gpuls
    >>> shares = gpuls.solve_lsq([[1, 0], [0, 1]], [1, 0.5], A_eq=[[1, 1]], b_eq=[1], lb=0)
    >>> shares.x.round(6).tolist()
    [0.75, 0.25]
    """
    options = Options(**keywords)
    check_choice("method", options.method, choose.BOUNDED)
    fit = Fit(options, A, d, sample_weight, complex_ok=True, real=real)
    call = fit.call
    with call.running():
        is_complex = call.is_complex
        if is_complex and (
            np.any(to_numpy(0 if c is None else c)) or not call.constraints(fit.n).are_none()
        ):
            raise ValueError("complex data takes no c and no constraints, unless real=True")
        terms = Terms(
            fit, lambda: call.backend.zeros(fit.count), l2=l2, c=None if is_complex else c
        )
        if is_complex:
            fit.split_complex()
        return solve_terms("solve_lsq", terms, min_norm=bool(min_norm))


@public(WithStart, choose.BOUNDED)
def solve_nnls(
    A: Any,
    d: Any,
    *,
    l2: Any = 0.0,
    min_norm: bool = False,
    sample_weight: Any = None,
    **keywords: Unpack[WithStart],
) -> Result:
    """Minimize |A x - d|^2 / 2 + sum(l2 x^2) / 2 over x >= 0: `solve_lsq` with `lb=0`.

    Parameters
    ----------
    A, d, l2, min_norm, sample_weight
        As in `solve_lsq`. The columns of d are solved as one batch.

    Returns
    -------
    Result
        `z` holds the multipliers of x >= 0.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_nnls([[1, 0], [0, 1]], [2, -1]).x.round(6).tolist()
    [2.0, 0.0]
    """
    return solve_lsq(
        A, d, l2=l2, lb=0.0, min_norm=min_norm, sample_weight=sample_weight, **keywords
    )
