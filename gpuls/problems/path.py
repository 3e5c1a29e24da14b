"""The lasso along a falling sequence of lam."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.certificates.groups import GroupLasso
from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.certificates.verdict import Verdict
from gpuls.methods.ipm.path import Settings
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose, rows
from gpuls.pipeline.batch import Chunk
from gpuls.pipeline.fit import Fit
from gpuls.pipeline.lasso import LassoRunner, first_point
from gpuls.pipeline.penalty import checked_groups, checked_penalty, lasso_of
from gpuls.problems.keywords import WithBounds, public
from gpuls.result import Result
from gpuls.typing import Array


@public(WithBounds, choose.LASSO)
def l1_path(
    A: Any,
    d: Any,
    lams: Any = None,
    *,
    n_lams: int = 100,
    lam_ratio: float = 1e-3,
    weights: Any = None,
    l2: float = 0.0,
    groups: Any = None,
    real: bool = False,
    **keywords: Unpack[WithBounds],
) -> Result:
    """`solve_l1` for each of `lams`, from the largest down, each starting from the one before.

    Parameters
    ----------
    A, d, weights, l2, groups, real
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
    if not (
        isinstance(n_lams, Integral)
        and n_lams >= 1
        and isinstance(lam_ratio, Real)
        and 0 < lam_ratio <= 1
    ):
        raise ValueError("n_lams must be a positive integer, and lam_ratio must lie in (0, 1]")
    fit = Fit(options, A, d, complex_ok=True, real=real)
    call, backend, xp = fit.call, fit.call.backend, fit.call.backend.xp
    with call.backend.active():
        groups = checked_groups(fit, groups, fit.n)
    if fit.layout != "single":
        raise ValueError("d must be one vector, and A one matrix, for a path")
    if lams is not None and (lams := arrays.as_numeric("lams", lams)).ndim != 1:
        raise ValueError(f"lams must be a vector, not of shape {tuple(lams.shape)}")
    with call.running():
        start, count = fit.start(), int(n_lams) if lams is None else lams.shape[0]
        # The points are held as they come, and once more when they are joined and put in order.
        backend.require(3 * 8 * (1 + call.is_complex) * fit.n * count, f"a path of {count} points")
        steps = lam_ratio ** (backend.as_real(backend.arange(count)) / max(count - 1, 1))
        levels = fit.fan_out("lams", steps if lams is None else lams)
        penalty = checked_penalty(
            fit, backend.zeros(1), weights, l2, call.constraints(fit.n), groups
        )
        fit.bind()

        def solve(chunk: Chunk) -> Verdict:
            nonlocal levels
            first = replace(chunk, span=slice(0, 1))
            problem = lasso_of(*fit.data(first), penalty, groups)
            runner = LassoRunner(options.method, Settings(), chunk.ledger, 1)
            point = first_point(problem, start(first) if lams is not None else None)
            if lams is None:
                point, top = _all_zero(problem, point, runner, call.tol)
                levels = top * levels
            if choose.path_shares_a_set(options, problem, chunk.count):
                return runner.solve_path(problem, point.x, levels, call.tol, call.eps)
            order = xp.argsort(-levels, stable=True)
            call.display.in_chunks = True

            def step(i: int) -> Verdict:
                nonlocal point
                own = replace(
                    problem.with_lam(xp.take(levels, order[i : i + 1])), ids=order[i : i + 1]
                )
                point, verdict = runner.solve(own, point, call.tol, call.eps)
                call.display.advance((i + 1) / chunk.count)
                return verdict

            falling = rows.join(backend, chunk.ledger.one_by_one(order, step))
            return rows.take(backend, falling, xp.argsort(order))

        result = fit.solve(fit.title("l1_path"), solve)
        return replace(result, lams=call.home.give(backend, levels))


def _all_zero(
    problem: Lasso, point: LassoPoint, runner: LassoRunner, tol: float
) -> tuple[LassoPoint, Array]:
    """The solution for an endless lam, and the least lam for which it holds."""
    backend, xp, (_, weights, l2, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    ceiling = backend.norm(problem.d) * xp.max(backend.ratio(xp.sqrt(problem.metric), weights))
    point, _ = runner.descend(
        problem.with_lam(10 * problem.A.shape[1] ** 0.5 * ceiling), point, tol
    )
    x, pull = point.x, point.g - l2 * point.x
    if isinstance(problem, GroupLasso):
        pull, weights = problem.groups.norms(pull), problem.weights
    elif not backend.is_complex(x):
        pull = xp.where(xp.where(pull > 0, x < ub, x > lb), pull, 0.0)
    return point, backend.largest(backend.ratio(xp.abs(pull), weights))
