"""l1-regularized least squares."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.call import as_map_source
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.run.least_squares import solve_terms
from gpuls.problems.keywords import WithConstraints, public
from gpuls.result import Result


@public(WithConstraints, choose.LASSO)
def solve_l1(
    A: Any,
    d: Any,
    lam: Any,
    *,
    weights: Any = None,
    l2: Any = 0.0,
    transform: Any = None,
    groups: Any = None,
    real: bool = False,
    sample_weight: Any = None,
    dual: bool = False,
    **keywords: Unpack[WithConstraints],
) -> Result:
    """Minimize |A x - d|^2 / 2 + lam sum(weights |x|) + l2 |x|^2 / 2, under optional constraints.

    Parameters
    ----------
    A : (p, n) dense or sparse matrix or operator, or a stack (k, p, n)
        A list of k operators or sparse matrices is a stack too. Complex data is allowed where there
        are no constraints.
    d : array
        (p,), or (p, k) for a batch, or (k, p) with a stack. Where an operator's output has a
        shape, that may stand in the place of p.
    lam : scalar or (k,)
        The weight of the l1 term. From `abs(A.T @ d).max()` up, x is zero.
    weights : scalar or array
        One for each penalised entry or group, or with a second axis laid out as x is. A zero
        leaves its entry unpenalised.
    l2 : scalar or array
        The weights of the ridge term: (n,), or laid out as x is. An axis of length 1 serves all.
    transform : matrix or operator
        A W, to penalise W x in place of x.
    groups : integers, or "rows"
        A label for each penalised entry, to penalise the groups' lengths; the weights follow the
        sorted labels. "rows" joins the columns of d into one problem with a shared support.
    real : bool
        Whether x is to be real though the data is complex. Constraints are then allowed.
    sample_weight : array
        (p,), or of d's shape. The misfit becomes sum(sample_weight |A x - d|^2) / 2. Booleans are a
        mask. Where it is zero, or d is masked, d is not read and may be NaN.
    dual : bool
        Whether to return the proof, in `dual` and `dual_penalty`. It needs a transform.

    Returns
    -------
    Result
        x is (n,), (n, k) or (k, n), as d is. `gap` is the duality gap over the objective.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_l1([[1, 0], [0, 1]], [3, 0.5], 1).x.round(6).tolist()
    [2.0, 0.0]
    """
    options = Options(**keywords)
    check_choice("method", options.method, choose.LASSO)
    if dual and transform is None:
        raise ValueError("dual=True needs a transform: without one, the residual is the proof")
    W = None if transform is None else as_map_source("transform", transform)
    fit = Fit(options, A, d, sample_weight, complex_ok=True, real=real, transform=W)
    with fit.call.running():
        terms = Terms(
            fit, lambda: fit.fan_out("lam", lam), weights=weights, l2=l2, groups=groups, transform=W
        )
        return solve_terms("solve_l1", terms, dual=bool(dual))
