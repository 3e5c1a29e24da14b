"""l1-regularized least squares."""

from __future__ import annotations

from typing import Any

from gpuls.backends.state import Grade, Penalty
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.methods.bounded.problem import Bounded
from gpuls.methods.ipm.solver import Settings
from gpuls.methods.lasso.problem import Lasso, Point
from gpuls.methods.lasso.strategy import METHODS, Strategy
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.pipeline.call import Call, Constraints
from gpuls.problems.constrained import ipm_settings, pose, solve_each
from gpuls.problems.lsq import LeastSquares
from gpuls.problems.report import Report
from gpuls.result import Result
from gpuls.typing import Array

VECTORS = 12  # of length n + p that a problem needs


def solve_l1(
    A: Any,
    d: Any,
    lam: Any,
    *,
    weights: Any = None,
    l2: float = 0.0,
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
    """Minimize |A x - d|^2 / 2 + lam sum(weights |x|) + l2 |x|^2 / 2, under optional constraints.

    A is a dense or sparse matrix, an operator, or a stack (k, p, n). d is (p,), or (p, k) for a
    batch, or (k, p) with a stack; lam is a scalar or (k,). A zero weight leaves its variable
    unpenalised. Data may be complex where there are no constraints. `tol` bounds the duality gap
    over the objective. `method` is "auto", "amp", "fista", "working-set" or "ipm".
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    check_choice("method", method, METHODS)
    settings, limits = ipm_settings(linear_solver, step_rule), [A_eq, b_eq, A_ub, b_ub, lb, ub]
    fit = Fit(options, A, d, limits, complex_ok=True)
    call = fit.call
    with call.running():
        lam = fit.fan_out("lam", lam)
        call.require(lam >= 0, "lam must not be negative")
        constraints = call.constraints(fit.n, *limits)
        penalty = checked_penalty(fit, lam, weights, l2, constraints, method)
        if method == "auto" and settings != Settings() and not call.is_complex:
            method = "ipm"
        shared, start = fit.bind(), fit.start(x0)

        def solve(chunk: Chunk) -> Report:
            (A, d), x = fit.data(chunk), start(chunk)
            own = penalty._replace(lam=call.backend.copy(lam[chunk.span]))
            if constraints.rows:
                return _solve_constrained(call, chunk, A, d, own, constraints, settings)
            if (
                method == "auto"
                and not call.is_complex
                and call.backend.read(call.backend.xp.all(own.lam == 0))[0]
            ):
                # With no penalty there is no duality gap to close, and QR is the accurate way.
                zeros = call.backend.zeros(fit.n)
                solver = LeastSquares(call, constraints, method, settings, False, fit.count)
                return solver.solve(Bounded(A, d, zeros, zeros + own.l2, own.lb, own.ub), x, chunk)
            problem = Lasso.build(A, d, own)
            strategy = Strategy(method, settings, chunk.ledger, fit.count)
            # Some of the tolerance is kept for the rounding to float32.
            solved = strategy.solve(problem, first_point(problem, x), call.tol / (1 + call.single))
            return lasso_report(call, problem, *solved)

        bytes_each = 8 * VECTORS * (fit.n + fit.p) + fit.stack_bytes
        threads = not constraints.rows and (shared is None or shared.explicit)
        return fit.solve(fit.title("solve_l1"), solve, bytes_each // 4, threads)


def checked_penalty(
    fit: Fit, lam: Array, weights: Any, l2: Any, constraints: Constraints, method: str
) -> Penalty:
    call, xp = fit.call, fit.call.backend.xp
    weights = call.non_negative("weights", 1.0 if weights is None else weights, fit.n, compact=True)
    l2 = call.array("l2", l2)
    if l2.ndim or (l2 := call.backend.read(l2)[0]) < 0:
        raise ValueError("l2 must be a scalar that is not negative")
    if call.is_complex:
        free = xp.isinf(constraints.lb) & xp.isinf(constraints.ub) & (constraints.rows == 0)
        call.require(free, "complex data takes no constraints: lb, ub, A_eq and A_ub must be None")
        check_choice("method for complex data", method, ("auto", "amp", "fista"))
    if constraints.rows:
        check_choice("method with A_eq or A_ub", method, ("auto", "ipm"))
    return Penalty(lam, weights, l2, constraints.lb, constraints.ub)


def first_point(problem: Lasso, x: Array | None) -> Point:
    """The start, moved inside the bounds."""
    backend, xp, (_, _, _, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    if x is not None:
        # With no data to fit, zero is the answer, and no start gets there exactly.
        x = xp.where(problem.noise[:, None] > 0, x, xp.zeros_like(x))
        return problem.point(x if backend.is_complex(x) else backend.clip(x, lb, ub))
    x = backend.zeros((problem.d.shape[0], problem.A.shape[1]), problem.d.dtype)
    if backend.read(xp.all((lb <= 0) & (ub >= 0)))[0]:
        return problem.point(x, problem.d)
    return problem.point(backend.clip(x, lb, ub))


def lasso_report(call: Call, problem: Lasso, point: Point, grade: Grade) -> Report:
    backend, xp, (lam, weights, l2, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    x, objective, gap = call.rounded(point.x), grade.objective, grade.gap
    if call.single:
        # The lower bound proved at the float64 point holds for the rounded one too.
        r, size = problem.d - problem.A.forward(x), xp.abs(x)
        objective = (backend.dot(r, r) + l2 * backend.dot(size, size)) / 2 + lam * xp.sum(
            weights * size, axis=-1
        )
        excess = (
            objective
            - grade.objective * (1 - gap)
            - call.eps**2 * backend.dot(problem.d, problem.d)
        )
        gap = xp.maximum(backend.ratio(excess, objective), 0.0)
    report = Report(
        x, objective, gap, xp.zeros_like(gap), grade.slope, xp.maximum(gap, grade.error)
    )
    if backend.read(xp.any(xp.isfinite(lb) | xp.isfinite(ub)))[0]:
        slope, level = l2 * x - point.g, lam[:, None] * weights
        z = slope + xp.where(x != 0, level * backend.sign(x), backend.clip(-slope, -level, level))
        report.vectors["z"] = xp.where(((x == lb) & (z > 0)) | ((x == ub) & (z < 0)), z, 0.0)
    return report


def _solve_constrained(
    call: Call,
    chunk: Chunk,
    A: LinearMap,
    d: Array,
    penalty: Penalty,
    constraints: Constraints,
    settings: Settings,
) -> Report:
    return solve_each(
        call,
        chunk,
        constraints,
        settings,
        lambda i: pose(
            constraints,
            chunk.monitor,
            A=alone(A, i),
            d=d[i, :],
            q=penalty.l2,
            l1=penalty.lam[i] * penalty.weights,
        ),
    )
