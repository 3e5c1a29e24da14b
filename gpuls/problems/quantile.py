"""Least absolute deviations and quantile regression."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from gpuls.linalg.least_squares import orthonormal_basis, trusted_cholesky
from gpuls.maps.dense import Dense, alone, dense_map
from gpuls.maps.sparse import Sparse
from gpuls.methods.ipm.solver import Settings
from gpuls.methods.quantile.affine import affine_scaling
from gpuls.methods.quantile.constrained import Constrained
from gpuls.methods.quantile.dual import CLOSE, Rows, frisch_newton
from gpuls.methods.quantile.problem import Fitted, Quantile
from gpuls.methods.quantile.subsampling import is_tall, solve_tall
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.pipeline.call import Call, Constraints
from gpuls.problems.constrained import ipm_settings, multipliers
from gpuls.problems.report import Report
from gpuls.progress import Monitor
from gpuls.result import Result, Status
from gpuls.typing import Array

METHODS = ("auto", "affine-scaling", "ipm")
SMALL = 3e6  # operations for a QR; below this affine scaling's light iterations win
WELL_CONDITIONED = 100


def solve_lad(
    A: Any,
    d: Any,
    *,
    sample_weight: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    lb: Any = None,
    ub: Any = None,
    linear_solver: str = "auto",
    step_rule: str = "mehrotra",
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Minimize sum(sample_weight |A x - d|), under optional constraints.

    A and d are as in `solve_l1`. `Result.dual` is a u with |u| <= sample_weight and, without
    constraints, A'u = 0 and d'u = objective. `method` is "auto", "affine-scaling" or "ipm".
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    limits = [A_eq, b_eq, A_ub, b_ub, lb, ub]
    return _solve(
        A,
        d,
        0.5,
        2.0,
        sample_weight,
        limits,
        x0,
        method,
        ipm_settings(linear_solver, step_rule),
        options,
    )


def solve_quantile(
    A: Any,
    d: Any,
    tau: Any,
    *,
    sample_weight: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    lb: Any = None,
    ub: Any = None,
    linear_solver: str = "auto",
    step_rule: str = "mehrotra",
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Minimize sum(sample_weight max(tau r, (tau - 1) r)) for r = d - A x; see `solve_lad`.

    tau lies strictly between 0 and 1. With a vector of them, x has a column for each.
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    limits = [A_eq, b_eq, A_ub, b_ub, lb, ub]
    return _solve(
        A,
        d,
        tau,
        1.0,
        sample_weight,
        limits,
        x0,
        method,
        ipm_settings(linear_solver, step_rule),
        options,
    )


def _solve(
    A: Any,
    d: Any,
    tau: Any,
    scale: float,
    weights: Any,
    limits: list[Any],
    x0: Any,
    method: str,
    settings: Settings,
    options: Options,
) -> Result:
    check_choice("method", method, METHODS)
    fit = Fit(options, A, d, [weights, *limits])
    call, backend, xp = fit.call, fit.call.backend, fit.call.backend.xp
    with call.running():
        tau = fit.fan_out("tau", tau)
        call.require((tau > 0) & (tau < 1), "tau must lie strictly between 0 and 1")
        weights = scale * call.non_negative(
            "sample_weight", 1.0 if weights is None else weights, fit.p
        )
        constraints = call.constraints(fit.n, *limits)
        is_free = (
            not constraints.rows
            and backend.read(xp.all(xp.isinf(constraints.lb) & xp.isinf(constraints.ub)))[0]
        )
        if not is_free:
            check_choice("method with constraints", method, ("auto", "ipm"))
        fit.bind()
        start = fit.start(x0)

        def solve(chunk: Chunk) -> Report:
            (A, d), x, taus = fit.data(chunk), start(chunk), tau[chunk.span]

            def one(i: int) -> Report:
                problem = Quantile(alone(A, i), d[i, :], (taus[i] - 1) * weights, taus[i] * weights)
                if not is_free:
                    return _constrained(call, problem, constraints, chunk.monitor, settings)
                x_i, u = _free(
                    call, problem, None if x is None else x[i, :], method, chunk.monitor, settings
                )
                return _report(call, problem.grade(call.rounded(x_i), u, eps=call.eps), 0.0, {})

            return Report.join(backend, chunk.ledger.one_by_one(backend.arange(chunk.count), one))

        name = "solve_lad" if scale == 2 else "solve_quantile"
        return fit.solve(fit.title(name), solve, 24 * (fit.p + fit.n) + fit.stack_bytes)


def _report(call: Call, fitted: Fitted, primal: float, vectors: dict[str, Array]) -> Report:
    figures = fitted.objective, fitted.gap, primal, fitted.dual_residual, max(fitted.error, primal)
    objective, gap, primal, dual, error = (call.backend.full(1, value) for value in figures)
    return Report(
        fitted.x[None, :],
        objective,
        gap,
        primal,
        dual,
        error,
        vectors | {"dual": fitted.u[None, :]},
    )


def _free(
    call: Call,
    problem: Quantile,
    x: Array | None,
    method: str,
    monitor: Monitor,
    settings: Settings,
) -> tuple[Array, Array]:
    """x and u. Methods see only rows with weight, and solve for a correction in a good basis."""
    backend, xp, (p, n) = problem.backend, problem.backend.xp, problem.A.shape
    used = backend.nonzero(problem.high > 0)
    if used.shape[0] == 0 or n == 0:
        return backend.zeros(n), problem.slope(problem.d)
    part, T = problem if used.shape[0] == p else problem.take_rows(used), None
    A, is_warm, origin = part.A, x is not None, backend.zeros(n) if x is None else x
    if isinstance(A, Sparse) and math.prod(A.shape) <= 4 * A.entries:
        # This takes little more memory, and QR then copes with any conditioning.
        A = dense_map(backend, A.remember("dense", A.dense)).counted(A.tally)
        part = replace(part, A=A)
    if isinstance(A, Dense):
        solve = A.remember(
            "normal",
            lambda: (
                trusted_cholesky(backend, A.gram(), WELL_CONDITIONED) if n <= A.shape[0] else None
            ),
        )
        if solve is None:
            Q, T = A.remember("basis", lambda: orthonormal_basis(backend, A.dense()))
            part = replace(part, A=dense_map(backend, Q).counted(A.tally))
            if Q.shape[1] < n:
                call.notes.append(
                    f"A has rank {Q.shape[1]} of {n}, so x is one of many minimizers."
                )
            if Q.shape[1] == 0:
                return backend.zeros(n), problem.slope(problem.d)
        for _ in range(0 if is_warm else 1 if solve else 2):
            r = part.d - A.forward(origin)
            origin = origin + (solve(A.adjoint(r)) if solve else T @ (r @ Q))

    def restore(correction: Array) -> Array:
        return origin + (correction if T is None else T @ correction)

    whole = part
    part = replace(
        part, d=part.d - A.forward(origin), origin=origin if T is None else A.forward(origin) @ Q
    )
    fitted = replace(whole, A=A).grade(origin, xp.zeros_like(part.d), eps=call.eps)
    if fitted.error > 0:
        fitted = _correct(part, is_warm, method, call.tol, monitor.through(restore), settings)
        fitted = fitted._replace(x=restore(fitted.x))
    return fitted.x, backend.put(backend.zeros(p), used, fitted.u)


def _correct(
    problem: Quantile, is_warm: bool, method: str, tol: float, monitor: Monitor, settings: Settings
) -> Fitted:
    (p, n), fitted = problem.A.shape, None
    is_small = isinstance(problem.A, Dense) and p * n * n <= SMALL and settings == Settings()
    if method == "auto" and is_tall(problem):
        fitted = solve_tall(
            problem, problem.backend.zeros(n) if is_warm else None, tol / 2, monitor, settings
        )
    elif method == "affine-scaling" or (method == "auto" and is_small):
        fitted = affine_scaling(problem, tol / 10, monitor, 40 if method == "auto" else 300)
    # Affine scaling's theory does not cover degenerate problems, and on a few it stalls.
    if fitted is not None and (fitted.error <= tol / 2 or monitor.stop):
        return fitted
    solution = frisch_newton(problem, tol / 10, monitor, settings)
    last = problem.grade(solution.y, solution.x)
    [loss] = problem.backend.read(problem.loss(problem.d))
    if last.error > tol / 2 and last.objective < CLOSE * loss and not monitor.stop:
        x, rest = last.x, replace(problem, d=problem.d - problem.A.forward(last.x))
        solution = frisch_newton(rest, tol / 10, monitor.through(lambda e: x + e), settings)
        last = min(last, problem.grade(x + solution.y, solution.x), key=lambda fit: fit.error)
    return last if fitted is None or last.error < fitted.error else fitted


def _constrained(
    call: Call, problem: Quantile, constraints: Constraints, monitor: Monitor, settings: Settings
) -> Report:
    A_eq, b_eq, A_ub, b_ub, lb, ub, *_ = constraints
    rows = Rows(A_eq, b_eq, True), Rows(A_ub, b_ub, False)
    answer = Constrained(problem, *rows, lb, ub, call.tol, call.eps, call.rounded).solve(
        monitor, settings
    )
    vectors = multipliers(constraints, answer.y[None, :]) | {"z": answer.z[None, :]}
    report = _report(call, answer.fitted, answer.primal_residual, vectors)
    return replace(report, verdicts=[Status.INFEASIBLE if answer.is_infeasible else None])
