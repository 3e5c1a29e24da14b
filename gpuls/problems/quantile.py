"""Least absolute deviations and quantile regression."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.certificates.loss import CheckLoss
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Verdict
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.batch import Chunk
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.run.chunks import solve_in_chunks
from gpuls.pipeline.run.programs import solve_programs
from gpuls.pipeline.run.quantile import solve_free, solve_with_constraints
from gpuls.problems.keywords import WithConstraints, public
from gpuls.result import Result


@public(WithConstraints, choose.QUANTILE)
def solve_lad(
    A: Any, d: Any, *, sample_weight: Any = None, **keywords: Unpack[WithConstraints]
) -> Result:
    """Minimize sum(sample_weight |A x - d|), under optional constraints.

    Parameters
    ----------
    A, d : matrix, operator or stack, and array
        As in `solve_l1`. An outlier in d may lie as far out as it likes.
    sample_weight : scalar or array
        (p,), or of d's shape. Where it is zero, or d is masked, d is not read and may be NaN.

    Returns
    -------
    Result
        `dual` is a u with |u| <= sample_weight and, without constraints, A'u = 0 and
        d'u = objective.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_lad([[1], [1], [1]], [1, 2, 1e20]).x.round(6).tolist()
    [2.0]
    """
    return _solve("solve_lad", A, d, 0.5, 2.0, sample_weight, Options(**keywords))


@public(WithConstraints, choose.QUANTILE)
def solve_quantile(
    A: Any, d: Any, tau: Any, *, sample_weight: Any = None, **keywords: Unpack[WithConstraints]
) -> Result:
    """Minimize sum(sample_weight max(tau r, (tau - 1) r)) for r = d - A x.

    Parameters
    ----------
    A, d, sample_weight
        As in `solve_lad`.
    tau : scalar or (k,)
        The quantile, strictly between 0 and 1.

    Returns
    -------
    Result
        As for `solve_lad`. With several quantiles, x has a column for each.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_quantile([[1]] * 5, [1, 2, 3, 4, 5], [0.3, 0.7]).x.round(6).tolist()
    [[2.0, 4.0]]
    """
    return _solve("solve_quantile", A, d, tau, 1.0, sample_weight, Options(**keywords))


def _solve(
    name: str, A: Any, d: Any, tau: Any, scale: float, weights: Any, options: Options
) -> Result:
    check_choice("method", options.method, choose.QUANTILE)
    settings = choose.ipm_settings(options)
    fit = Fit(options, A, d, weights, in_step=False)
    call = fit.call
    with call.running():
        tau = fit.fan_out("tau", tau)
        call.require((tau > 0) & (tau < 1), "tau must lie strictly between 0 and 1")
        constraints = call.constraints(fit.n)
        if not (is_free := constraints.are_none()):
            check_choice("method with constraints", options.method, choose.PROGRAM)
        fit.bind(lambda A: options.method == "auto" and choose.has_few_columns(A))
        start = fit.start()
        by_simplex = is_free and choose.pivots_batch_of_fits(call.backend, (fit.p, fit.n), options)

        def solve(chunk: Chunk) -> Verdict:
            A = fit.matrix(chunk)
            x = start(chunk)
            monitor = chunk.monitor
            weights = fit.sample_weight(chunk.span)
            d = fit.samples(chunk, weights)
            weights = scale * (call.backend.full((1, fit.p), 1.0) if weights is None else weights)
            taus = tau[chunk.span, None]
            losses = CheckLoss((taus - 1) * weights, taus * weights)
            limits = constraints.some(chunk.span)

            def one(i: int) -> Verdict:
                loss = CheckLoss(losses.low[i, :], losses.high[i, :])
                if is_free:
                    problem = Quantile(A.member(i), d[i, :], *loss, call.eps)
                    own = None if x is None else x[i, :]
                    return solve_free(problem, own, options.method, call.tol, monitor, settings)
                program = limits.one(i).pose(monitor.tally, A=A.member(i), d=d[i, :], loss=loss)
                return constraints.trim(
                    solve_with_constraints(program, call.tol, monitor, settings)
                )

            pivots = by_simplex and A.explicit and chunk.count > 1
            return solve_programs(
                call, chunk, limits, one, by_simplex=pivots, A=A, d=d, loss=losses
            )

        # A problem's matrix counts twice, for its transpose. Its dual's has an order of p.
        bytes_each = 100 * (fit.p + fit.n) + 2 * fit.stack_bytes
        is_small = by_simplex or fit.p < choose.DUAL_ORDER
        if is_small and not by_simplex and (fit.stack_bytes > 0 or constraints.vary):
            bytes_each += 2 * fit.p**2
        return solve_in_chunks(fit, fit.title(name), solve, constraints, bytes_each, is_small)
