"""The lasso along a falling sequence of lam."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

from gpuls.backends import arrays
from gpuls.methods.ipm.solver import Settings
from gpuls.methods.lasso.problem import Lasso, Point
from gpuls.methods.lasso.strategy import METHODS, Strategy
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.problems.l1 import checked_penalty, first_point, lasso_report
from gpuls.problems.report import Report
from gpuls.result import Result
from gpuls.typing import Array


def l1_path(
    A: Any,
    d: Any,
    lams: Any = None,
    *,
    n_lams: int = 100,
    lam_ratio: float = 1e-3,
    weights: Any = None,
    l2: float = 0.0,
    lb: Any = None,
    ub: Any = None,
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """`solve_l1` for each of `lams`, from the largest down, each starting from the one before.

    x has a column for each lam, in the order given, and `Result.lams` holds them. By default
    there are `n_lams`, falling geometrically from the least that makes every penalised variable
    zero to `lam_ratio` times that.
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    check_choice("method", method, METHODS)
    if not (isinstance(n_lams, Integral) and n_lams >= 1 and 0 < lam_ratio <= 1):
        raise ValueError("n_lams must be a positive integer, and lam_ratio must lie in (0, 1]")
    fit = Fit(options, A, d, [lb, ub], complex_ok=True)
    call, backend, xp = fit.call, fit.call.backend, fit.call.backend.xp
    if fit.layout != "single":
        raise ValueError("d must be one vector, and A one matrix, for a path")
    if lams is not None and (lams := arrays.as_numeric("lams", lams)).ndim != 1:
        raise ValueError(f"lams must be a vector, not of shape {tuple(lams.shape)}")
    with call.running():
        start = fit.start(x0)
        steps = lam_ratio ** (backend.as_real(backend.arange(int(n_lams))) / max(n_lams - 1, 1))
        levels = fit.fan_out("lams", steps if lams is None else lams)
        call.require(levels >= 0, "lams must not be negative")
        constraints = call.constraints(fit.n, None, None, None, None, lb, ub)
        penalty = checked_penalty(fit, backend.zeros(1), weights, l2, constraints, method)
        fit.bind()

        def solve(chunk: Chunk) -> Report:
            nonlocal levels
            first = replace(chunk, span=slice(0, 1))
            problem = Lasso.build(*fit.data(first), penalty)
            strategy = Strategy(method, Settings(), chunk.ledger, 1)
            point = first_point(problem, start(first) if lams is not None else None)
            if lams is None:
                point, top = _all_zero(problem, point, strategy, call.tol)
                levels = top * levels
            order = xp.argsort(-levels, stable=True)
            call.display.in_chunks = True

            def step(i: int) -> Report:
                nonlocal point
                own = replace(
                    problem.with_lam(xp.take(levels, order[i : i + 1])), ids=order[i : i + 1]
                )
                point, grade = strategy.solve(own, point, call.tol / (1 + call.single))
                call.display.advance((i + 1) / chunk.count)
                return lasso_report(call, own, point, grade)

            return Report.join(backend, chunk.ledger.one_by_one(order, step)).take(
                backend, xp.argsort(order)
            )

        result = fit.solve(fit.title("l1_path"), solve)
        return replace(result, lams=call.home.give(backend, levels))


def _all_zero(problem: Lasso, point: Point, strategy: Strategy, tol: float) -> tuple[Point, Array]:
    """The solution for an endless lam, and the least lam for which it holds."""
    backend, xp, (_, weights, l2, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    ceiling = backend.norm(problem.d) * xp.max(backend.ratio(xp.sqrt(problem.metric), weights))
    point, _ = strategy.solve(problem.with_lam(10 * ceiling), point, tol)
    x, pull = point.x, point.g - l2 * point.x
    if not backend.is_complex(x):
        pull = xp.where(xp.where(pull > 0, x < ub, x > lb), pull, 0.0)
    return point, backend.largest(backend.ratio(xp.abs(pull), weights))
