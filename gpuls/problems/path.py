"""The lasso along a falling sequence of lam."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.certificates.verdict import Verdict
from gpuls.methods.ipm.path import Settings
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.batch import Chunk
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.run import driver, least_squares, path
from gpuls.pipeline.run.chunks import solve_in_chunks
from gpuls.problems.keywords import WithBounds, public
from gpuls.result import Result


@public(WithBounds, choose.LASSO)
def l1_path(
    A: Any,
    d: Any,
    lams: Any = None,
    *,
    n_lams: int = 100,
    lam_ratio: float = 1e-3,
    weights: Any = None,
    l2: Any = 0.0,
    groups: Any = None,
    real: bool = False,
    sample_weight: Any = None,
    **keywords: Unpack[WithBounds],
) -> Result:
    """`solve_l1` for each of `lams`, from the largest down, each starting from the one before.

    Parameters
    ----------
    A, d, weights, l2, groups, real, sample_weight
        As in `solve_l1`, for one problem.
    lams : (k,)
        By default they fall geometrically from the least that makes every penalised variable zero.
    n_lams, lam_ratio : int and float
        How many default values there are, and the last over the first.

    Returns
    -------
    Result
        x has a column for each lam, in the order given, and `lams` holds them.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.l1_path([[1, 0], [0, 1]], [4, 2], [3, 1]).x.round(6).tolist()
    [[1.0, 3.0], [0.0, 1.0]]
    """
    options = Options(**keywords)
    check_choice("method", options.method, choose.LASSO)
    is_count = isinstance(n_lams, Integral) and n_lams >= 1
    is_ratio = isinstance(lam_ratio, Real) and 0 < lam_ratio <= 1
    if not (is_count and is_ratio):
        raise ValueError("n_lams must be a positive integer, and lam_ratio must lie in (0, 1]")
    if lams is not None and (lams := arrays.as_numeric("lams", lams)).ndim != 1:
        raise ValueError(f"lams must be a vector, not of shape {tuple(lams.shape)}")
    fit = Fit(options, A, d, sample_weight, complex_ok=True, real=real)
    call = fit.call
    backend = call.backend
    if fit.layout == "stack" or (fit.layout == "columns" and not isinstance(groups, str)):
        raise ValueError("d must be one vector, and A one matrix, for a path")
    with call.running():
        terms = Terms(fit, lambda: backend.full(1, 1.0), weights=weights, l2=l2, groups=groups)
        start = fit.start()
        count = int(n_lams) if lams is None else lams.shape[0]
        # The points are held as they come, and once more when they are joined and put in order.
        backend.require(3 * 8 * (1 + call.is_complex) * fit.n * count, f"a path of {count} points")
        steps = lam_ratio ** (backend.as_real(backend.arange(count)) / max(count - 1, 1))
        levels = fit.fan_out("lams", steps if lams is None else lams)
        method = least_squares.method_for(terms)
        least_squares.bind(terms, method)

        def solve(chunk: Chunk) -> Verdict:
            nonlocal levels
            first = replace(chunk, span=slice(0, 1))
            A, d, roots = fit.data(first)
            problem = terms.state(first, A, d)
            run = driver.new_run(chunk.ledger, call.tol, method, Settings(), 1)
            if lams is None:
                x, top = path.all_zero(problem, run)
                levels = top * levels
            else:
                x = start(first)
            is_batch = choose.path_shares_a_set(options, problem, chunk.count)
            follow = path.all_at_once if is_batch else path.one_after_another
            verdict = follow(problem, x, levels, run)
            return least_squares.for_caller(fit, verdict, roots)

        result = solve_in_chunks(fit, fit.title("l1_path"), solve)
        return replace(result, lams=call.home.give(backend, levels))
