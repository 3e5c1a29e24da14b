"""l1-regularized least squares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.backends.state import Penalty
from gpuls.certificates.analysis import Sparsity
from gpuls.certificates.bounded import Bounded
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.methods.ipm.path import Settings
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.analysis import solve_analysis, stated
from gpuls.pipeline.batch import ALONE, Chunk
from gpuls.pipeline.bounded import BoundedRunner
from gpuls.pipeline.call import Call, as_map_source
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.constraints import Constraints
from gpuls.pipeline.fit import Fit
from gpuls.pipeline.lasso import LassoRunner, first_point
from gpuls.pipeline.penalty import checked_groups, checked_penalty, lasso_bytes, lasso_of
from gpuls.pipeline.programs import solve_programs
from gpuls.problems.keywords import WithConstraints, public
from gpuls.progress import Tally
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
    transform: Any = None,
    groups: Any = None,
    real: bool = False,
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
    weights : scalar or array
        One for each penalised entry or group, or with a second axis laid out as x is. A zero
        leaves its entry unpenalised.
    l2 : float
        The weight of the ridge term.
    transform : matrix or operator
        A W, to penalise W x in place of x.
    groups : integers, or "rows"
        A label for each penalised entry, to penalise the groups' lengths; the weights follow the
        sorted labels. "rows" joins the columns of d into one problem with a shared support.
    real : bool
        Whether x is to be real though the data is complex. Constraints are then allowed.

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
    W = None if transform is None else as_map_source("transform", transform)
    settings = choose.ipm_settings(options)
    fit = Fit(options, A, d, complex_ok=True, real=real, transform=W)
    call = fit.call
    method = options.method if call.is_complex else choose.implied(options.method, settings)
    with call.running():
        constraints = call.constraints(fit.n)
        if W is not None:
            W = _transform(fit, W, groups, constraints)
        groups = checked_groups(fit, groups, fit.n if W is None else W.shape[0])
        lam, size = fit.fan_out("lam", lam), fit.n if W is None else W.shape[0]
        each = _weights_for_each(fit, weights, groups.count if groups else size)
        penalty = checked_penalty(
            fit, lam, None if each else weights, l2, constraints, groups, size
        )
        # With no penalty there is no duality gap to close, and least squares is the accurate way.
        is_smooth = not (call.extents["lam"].high and call.extents["weights"].high)
        # On a simplex the l1 term is linear.
        if W is None and constraints.simplex_row() is not None and fit.count:
            is_smooth = bool(call.backend.read(call.backend.xp.all(lam == lam[0]))[0])
        fit.bind()
        start = fit.start()

        def solve(chunk: Chunk) -> Verdict:
            (A, d), x, limits = fit.data(chunk), start(chunk), constraints.some(chunk.span)
            own = penalty._replace(
                lam=call.backend.copy(lam[chunk.span]), lb=limits.lb, ub=limits.ub
            )
            own = own._replace(weights=each(chunk)) if each else own
            if limits.vary:
                return _constrained(A, d, own, limits, settings, call, chunk)
            if is_smooth and not each and method == "auto" and not call.is_complex:
                return _least_squares(A, d, x, own, limits, settings, fit, chunk)
            if W is not None:
                problem = stated(A, d, Sparsity(W, own.weights, groups), own)
                return solve_analysis(problem, x, limits, method, settings, call, chunk)
            if limits.rows:
                return _constrained(A, d, own, limits, settings, call, chunk)
            lasso = lasso_of(A, d, own, groups)
            runner = LassoRunner(method, settings, chunk.ledger, fit.count)
            return runner.solve(lasso, first_point(lasso, x), call.tol, call.eps)[1]

        threads = not call.has_foreign  # the caller's functions may not be safe on threads
        bytes_each = (
            ALONE if each or (constraints.vary and W is not None) else lasso_bytes(fit) // 4
        )
        return fit.solve(fit.title("solve_l1"), solve, constraints, bytes_each, threads)


def _transform(fit: Fit, source: Any, groups: Any, constraints: Constraints) -> LinearMap | None:
    """W on the backend; or None once the problem has been put in terms of W x."""
    call = fit.call
    W = call.matrix("transform", source, columns=fit.n, complex_ok=call.is_complex)
    W, is_joint = W.counted(Tally()), isinstance(groups, str) and fit.layout == "columns"
    if is_joint:
        raise ValueError('groups="rows" takes no transform: put its inverse in A')
    if getattr(source, "_is_unitary", False) and constraints.are_none() and fit.layout != "stack":
        fit.change_basis(W)
        return None
    return W


def _weights_for_each(fit: Fit, weights: Any, size: int) -> Callable[[Chunk], Array] | None:
    """If the weights differ between the problems, what reads those of a chunk of one."""
    if weights is None or (weights := arrays.as_numeric("weights", weights)).ndim != 2:
        return None
    shape = (fit.count, size) if fit.layout == "stack" else (size, fit.count)
    if tuple(weights.shape) != shape:
        raise ValueError(
            f"weights must have shape ({size},) or {shape}, not {tuple(weights.shape)}"
        )
    rows = weights if fit.layout == "stack" else weights.T
    return lambda chunk: fit.call.non_negative("weights", rows[chunk.span.start, :], size)


def _least_squares(
    A: LinearMap, d: Array, x: Array | None, penalty: Penalty, constraints: Constraints,
    settings: Settings, fit: Fit, chunk: Chunk,
) -> Verdict:  # fmt: skip
    """Where the l1 term is nil, or linear and the same for all the problems."""
    call, zeros = fit.call, fit.call.backend.zeros(fit.n)
    c = (
        penalty.lam[0] * penalty.weights + zeros
        if penalty.weights.shape in ((1,), (fit.n,))
        else zeros
    )
    problem = Bounded(A, d, c, zeros + penalty.l2, penalty.lb, penalty.ub, eps=call.eps)
    runner = BoundedRunner(constraints, "auto", settings, False, call.tol, chunk.ledger, fit.count)
    return runner.solve(problem, x)


def _constrained(
    A: LinearMap, d: Array, penalty: Penalty, constraints: Constraints, settings: Settings,
    call: Call, chunk: Chunk,
) -> Verdict:  # fmt: skip
    def one(i: int) -> Verdict:
        l1 = penalty.lam[i] * penalty.weights
        program = constraints.one(i).pose(
            chunk.monitor, A=alone(A, i), d=d[i, :], q=penalty.l2, l1=l1
        )
        found = by_interior_point(program, call.tol, chunk.monitor, settings)
        return constraints.trim(found._replace(worst_gap=1.0))

    lam = penalty.lam
    l1 = lam[0] if call.backend.read(call.backend.xp.all(lam == lam[0]))[0] else lam[:, None]
    terms = {"q": penalty.l2, "l1": l1 * (penalty.weights + call.backend.zeros(A.shape[1]))}
    return solve_programs(call, chunk, constraints, one, A=A, d=d, **terms)
