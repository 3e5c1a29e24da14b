"""Basis pursuit, with and without noise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from gpuls.backends.state import Penalty
from gpuls.methods.ipm.solver import Settings, solve_program
from gpuls.methods.lasso.problem import Lasso
from gpuls.methods.lasso.pursuit import ROUNDS, Pursuit, grade, pursue
from gpuls.methods.lasso.strategy import METHODS, Strategy
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.pipeline.call import Call
from gpuls.problems.constrained import pose
from gpuls.problems.l1 import VECTORS, first_point
from gpuls.problems.report import Report
from gpuls.result import Result, Status
from gpuls.typing import Array

# A proof of infeasibility rules out every x whose terms are up to this many times the size of d.
HORIZON = 1e7


def solve_bp(
    A: Any,
    d: Any,
    sigma: Any = 0.0,
    *,
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Minimize |x|_1 subject to |A x - d| <= sigma, for real or complex data.

    A, d and `method` are as in `solve_l1`, and sigma is a scalar or (k,). `tol` bounds the relative
    gap, and the residual's excess over sigma, relative to sigma or, if that is zero, to |d|.
    `Result.dual` is a y with |A'y|_inf <= 1, which proves the bound d'y - sigma |y|.
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    fit = Fit(options, A, d, [], complex_ok=True)
    call, backend, xp = fit.call, fit.call.backend, fit.call.backend.xp
    check_choice("method", method, METHODS[:3] if call.is_complex else METHODS)
    with call.running():
        sigma = fit.fan_out("sigma", sigma)
        call.require(sigma >= 0, "sigma must not be negative")
        fit.bind()
        start, one, endless = fit.start(x0), backend.full(1, 1.0), backend.full(1, math.inf)

        def solve(chunk: Chunk) -> Report:
            own = sigma[chunk.span]
            problem = Lasso.build(
                *fit.data(chunk), Penalty(xp.zeros_like(own), one, 0.0, -endless, endless)
            )
            strategy = Strategy(method, Settings(), chunk.ledger, fit.count)
            is_program = method == "ipm" and backend.read(xp.all(own == 0))[0]
            point = first_point(problem, start(chunk))
            best = pursue(
                problem,
                own,
                point,
                strategy,
                call.tol / (1 + call.single),
                0 if is_program else ROUNDS,
            )
            report = _report(call, problem, own, best)
            todo = backend.nonzero(~(best.error <= call.tol))
            if todo.shape[0] == 0 or chunk.monitor.stop:
                return report

            def again(i: int) -> Report:
                row = todo[i : i + 1]
                part = Pursuit(*(xp.take(a, row, axis=0) for a in best))
                return _last_resort(call, problem.take(row), xp.take(own, row), part, chunk)

            return Report.join(
                backend, chunk.ledger.one_by_one(todo, again), into=report, rows=todo
            )

        return fit.solve(
            fit.title("solve_bp"), solve, 8 * VECTORS * (fit.n + fit.p) + fit.stack_bytes
        )


def _report(call: Call, problem: Lasso, sigma: Array, best: Pursuit) -> Report:
    if call.single:
        best = grade(problem.A, problem.d, sigma, call.rounded(best.x), best.y, call.eps)
    zeros = problem.backend.xp.zeros_like(best.gap)
    return Report(
        best.x, best.objective, best.gap, best.excess, zeros, best.error, {"dual": best.y}
    )


def _separation(problem: Lasso, sigma: Array, tol: float, chunk: Chunk) -> Array | None:
    """A unit y with A'y = 0 and d'y > sigma, which proves d too far from the range of A."""
    backend, xp, A, d = problem.backend, problem.backend.xp, problem.A, problem.d
    y = d
    for _ in range(2):  # the second fit removes the rounding errors of the first
        plain = Lasso.build(A, y, problem.penalty._replace(lam=backend.zeros(1)))
        strategy = Strategy("auto", Settings(), chunk.ledger, 1)
        y = y - A.forward(strategy.solve(plain, first_point(plain, None), 1e-4 * tol)[0].x)
        y = backend.ratio(y, backend.norm(y))
    lean = backend.largest(xp.abs(A.adjoint(y)) / xp.sqrt(problem.metric))
    margin = backend.dot(d, y) - sigma * (1 + tol)
    return y if backend.read(margin > (tol + HORIZON * lean) * backend.norm(d))[0] else None


def _last_resort(call: Call, problem: Lasso, sigma: Array, best: Pursuit, chunk: Chunk) -> Report:
    """For one unsolved problem: look for a proof of infeasibility, then try the linear program."""
    backend, A, d = problem.backend, problem.A, problem.d
    is_short = backend.read(best.excess)[0] > call.tol
    if is_short and (y := _separation(problem, sigma, call.tol, chunk)) is not None:
        report = _report(call, problem, sigma, best)
        return replace(report, vectors={"dual": y}, verdicts=[Status.INFEASIBLE])
    if backend.read(sigma)[0] == 0 and not call.is_complex:
        constraints = call.constraints(A.shape[1], *[None] * 6)._replace(A_eq=A, b_eq=d[0, :])
        solution = solve_program(
            pose(constraints, chunk.monitor, l1=1.0), call.tol / 10, chunk.monitor, Settings()
        )
        new = grade(A, d, sigma, solution.x[None, :], -solution.y[None, :])
        best = new if backend.read(new.error < best.error)[0] else best
    return _report(call, problem, sigma, best)
