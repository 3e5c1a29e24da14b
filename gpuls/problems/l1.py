"""l1-regularized least squares."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.backends.state import Penalty
from gpuls.certificates.bounded import Bounded
from gpuls.certificates.lasso import Lasso
from gpuls.certificates.verdict import Verdict
from gpuls.maps.dense import alone
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose, rows
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.pipeline.bounded import BoundedRunner
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.constraints import Constraints
from gpuls.pipeline.lasso import LassoRunner, first_point
from gpuls.problems.keywords import WithConstraints, public
from gpuls.result import Result
from gpuls.typing import Array


@public(WithConstraints, choose.LASSO)
def solve_l1(
    A: Any,
    d: Any,
    lam: Any,
    *,
    weights: Any = None,
    l2: float = 0.0,
    **keywords: Unpack[WithConstraints],
) -> Result:
    """Minimize |A x - d|^2 / 2 + lam sum(weights |x|) + l2 |x|^2 / 2, under optional constraints.

    Parameters
    ----------
    A : (p, n) dense or sparse matrix or operator, or a stack (k, p, n)
        Complex data is allowed where there are no constraints.
    d : array
        (p,), or (p, k) for a batch, or (k, p) with a stack.
    lam : scalar or (k,)
        The weight of the l1 term. From `abs(A.T @ d).max()` up, x is zero.
    weights : scalar or (n,)
        A zero leaves its variable unpenalised.
    l2 : float
        The weight of the ridge term.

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
    settings, fit = choose.ipm_settings(options), Fit(options, A, d, complex_ok=True)
    call, backend = fit.call, fit.call.backend
    method = options.method if call.is_complex else choose.implied(options.method, settings)
    with call.running():
        lam = fit.fan_out("lam", lam)
        constraints = call.constraints(fit.n)
        penalty = checked_penalty(fit, lam, weights, l2, constraints)
        # With no penalty there is no duality gap to close, and least squares is the accurate way.
        is_smooth = 0 in (call.extents["lam"].high, call.extents["weights"].high)
        shared, start = fit.bind(), fit.start()

        def solve(chunk: Chunk) -> Verdict:
            (A, d), x, monitor = fit.data(chunk), start(chunk), chunk.monitor
            own = penalty._replace(lam=backend.copy(lam[chunk.span]))
            if method == "auto" and not call.is_complex and is_smooth:
                zeros = backend.zeros(fit.n)
                problem = Bounded(A, d, zeros, zeros + own.l2, own.lb, own.ub, eps=call.eps)
                runner = BoundedRunner(
                    constraints, method, settings, False, call.tol, chunk.ledger, fit.count
                )
                return runner.solve(problem, x)

            def constrained(i: int) -> Verdict:
                l1 = own.lam[i] * own.weights
                program = constraints.pose(monitor, A=alone(A, i), d=d[i, :], q=own.l2, l1=l1)
                found = by_interior_point(program, call.tol, monitor, settings)
                return constraints.trim(found._replace(worst_gap=1.0))

            if constraints.rows:
                return rows.one_by_one(chunk.ledger, chunk.count, constrained)
            lasso, descent = (
                Lasso.build(A, d, own),
                LassoRunner(method, settings, chunk.ledger, fit.count),
            )
            return descent.solve(lasso, first_point(lasso, x), call.tol, call.eps)[1]

        threads = not constraints.rows and (shared is None or shared.explicit)
        return fit.solve(fit.title("solve_l1"), solve, constraints, lasso_bytes(fit) // 4, threads)


def lasso_bytes(fit: Fit) -> int:
    """The memory for one problem: a dozen vectors of length n + p."""
    return 8 * 12 * (fit.n + fit.p) + fit.stack_bytes


def checked_penalty(
    fit: Fit, lam: Array, weights: Any, l2: Any, constraints: Constraints
) -> Penalty:
    call, method = fit.call, fit.call.options.method
    weights = call.non_negative("weights", 1.0 if weights is None else weights, fit.n, compact=True)
    if getattr(l2, "ndim", 0) or isinstance(l2, list | tuple):
        raise ValueError("l2 must be a scalar")
    call.non_negative("l2", l2, 1)
    l2 = float(call.extents["l2"].high)
    if call.is_complex:
        if not constraints.are_none():
            raise ValueError(
                "complex data takes no constraints: lb, ub, A_eq and A_ub must be None"
            )
        check_choice("method for complex data", method, choose.COMPLEX_LASSO)
    if constraints.rows:
        check_choice("method with A_eq or A_ub", method, choose.PROGRAM)
    return Penalty(lam, weights, l2, constraints.lb, constraints.ub)
