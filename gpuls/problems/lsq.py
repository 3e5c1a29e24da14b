"""Least squares with bounds and linear constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from gpuls.maps.dense import Dense
from gpuls.methods.bounded.batch import pivot_all, pivots_pay, unconstrained
from gpuls.methods.bounded.orthogonal import lawson_hanson, may_hide_descent
from gpuls.methods.bounded.problem import Bounded, Check
from gpuls.methods.bounded.strategy import solve_one
from gpuls.methods.ipm.certificates import Solution, regrade
from gpuls.methods.ipm.least_norm import least_norm
from gpuls.methods.ipm.program import Program
from gpuls.methods.ipm.solver import Settings, solve_program
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Chunk, Fit
from gpuls.pipeline.call import Call, Constraints
from gpuls.problems.constrained import ipm_settings, pose, report_of
from gpuls.problems.report import Report
from gpuls.result import Result, Status
from gpuls.typing import Array

METHODS = ("auto", "block3", "block2", "ipm")


def solve_lsq(
    A: Any,
    d: Any,
    *,
    c: Any = None,
    l2: Any = 0.0,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    lb: Any = None,
    ub: Any = None,
    min_norm: bool = False,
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
    """Minimize c'x + |A x - d|^2 / 2 + sum(l2 x^2) / 2, under optional constraints.

    A and d are as in `solve_l1`; l2 is a scalar or a vector. A may have any rank, and `min_norm`
    picks the shortest minimizer. `method` is "auto", "block3", "block2" or "ipm".
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    check_choice("method", method, METHODS)
    settings, limits = ipm_settings(linear_solver, step_rule), [A_eq, b_eq, A_ub, b_ub, lb, ub]
    fit = Fit(options, A, d, limits)
    call, n = fit.call, fit.n
    with call.running():
        c, l2 = call.vector("c", 0.0 if c is None else c, n), call.non_negative("l2", l2, n)
        constraints = call.constraints(n, *limits)
        if constraints.rows:
            check_choice("method with A_eq or A_ub", method, ("auto", "ipm"))
        if method == "auto" and settings != Settings():
            method = "ipm"
        shared, start = fit.bind(), fit.start(x0)
        solver = LeastSquares(call, constraints, method, settings, min_norm, fit.count)

        def solve(chunk: Chunk) -> Report:
            A, d = fit.data(chunk)
            return solver.solve(
                Bounded(A, d, c, l2, constraints.lb, constraints.ub), start(chunk), chunk
            )

        bytes_each = (
            8 * (2 * fit.p + 4 * n + (0 if call.backend.compiled else 3 * min(n, 2048) ** 2))
            + fit.stack_bytes
        )
        threads = shared is None or isinstance(shared, Dense)
        return fit.solve(fit.title("solve_lsq"), solve, bytes_each, threads and (n <= 2048))


def solve_nnls(
    A: Any,
    d: Any,
    *,
    l2: Any = 0.0,
    min_norm: bool = False,
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Minimize |A x - d|^2 / 2 + sum(l2 x^2) / 2 over x >= 0: `solve_lsq` with `lb=0`."""
    return solve_lsq(
        A, d, l2=l2, lb=0.0, min_norm=min_norm, device=device, method=method, tol=tol, x0=x0,
        max_iter=max_iter, time_limit=time_limit, verbose=verbose, callback=callback,
    )  # fmt: skip


class LeastSquares:
    """Solves a chunk at once where it can, and then what is left one problem at a time."""

    def __init__(
        self,
        call: Call,
        constraints: Constraints,
        method: str,
        settings: Settings,
        min_norm: bool,
        batch_size: int,
    ) -> None:
        self.call, self.constraints = call, constraints
        self.method, self.settings = method, settings
        self.min_norm, self.batch_size = min_norm, batch_size
        self.row = self._simplex_row()

    def _simplex_row(self) -> Array | None:
        """The row a, if the constraints are a'x = 1 with a > 0 and x >= 0."""
        backend, xp = self.call.backend, self.call.backend.xp
        A_eq, b_eq, _, _, lb, ub, *_ = self.constraints
        if self.constraints.rows != 1 or A_eq.shape[0] != 1 or A_eq.shape[1] == 0:
            return None
        row = A_eq.adjoint(backend.full(1, 1.0)) / b_eq
        return (
            row
            if backend.read(xp.all((row > 0) & xp.isfinite(row) & (lb == 0) & (ub * row >= 1)))[0]
            else None
        )

    def solve(self, problem: Bounded, x: Array | None, chunk: Chunk) -> Report:
        backend, count = problem.backend, chunk.count
        problem, check, is_free = replace(problem, row=self.row), None, False
        if self.method == "auto" and (self.row is not None or not self.constraints.rows):
            A, is_free = problem.A, self.row is None and problem.is_free()
            if is_free and isinstance(A, Dense) and not A.stacked and A.entries:
                check = unconstrained(problem, chunk.monitor)
            elif pivots_pay(problem, self.batch_size):
                check, is_free = pivot_all(problem, x, chunk.ledger), False
        if check is None:
            todo, report = backend.arange(count), None
        else:
            report = self._report(problem, check)
            # Slopes above the rounding level mean that the Gram matrix was too ill-conditioned.
            is_open = ~(backend.largest(check.slopes) == 0) | self.min_norm
            if not is_free:
                is_open = is_open | may_hide_descent(
                    problem, check, report.objective, self.call.tol
                )
            todo = backend.nonzero(is_open)
            if todo.shape[0] == 0 or chunk.monitor.stop:
                return report

        starts = x if check is None else check.x

        def one(i: int) -> Report:
            row = int(backend.read(todo[i])[0])
            start = None if starts is None else starts[row, :]
            return self._solve_one(problem.one(row), start, chunk)

        return Report.join(backend, chunk.ledger.one_by_one(todo, one), into=report, rows=todo)

    def _report(self, problem: Bounded, check: Check) -> Report:
        call, backend, xp = self.call, problem.backend, problem.backend.xp
        if call.single:
            check = problem.check(problem.clip(call.rounded(check.x)), call.eps)
        objective, gap, dual = problem.figures(check)
        x, primal = check.x, xp.zeros_like(gap)
        vectors = {
            "z": xp.where(xp.where(check.g > 0, x == problem.ub, x == problem.lb), -check.g, 0.0)
        }
        if check.nu is not None:
            primal = xp.abs(backend.dot(x, self.row) - 1)
            vectors["y_eq"] = check.nu[:, None] / self.constraints.b_eq
        return Report(
            x, objective, gap, primal, dual, xp.maximum(xp.maximum(gap, dual), primal), vectors
        )

    def _report_one(self, problem: Bounded, x: Array) -> Report:
        problem = replace(problem, d=problem.d[None, :])
        return self._report(problem, problem.check(x[None, :]))

    def _solve_one(self, problem: Bounded, x: Array | None, chunk: Chunk) -> Report:
        call, backend, monitor = self.call, problem.backend, chunk.monitor

        def program() -> Program:
            return pose(
                self.constraints, monitor, A=problem.A, d=problem.d, c=problem.c, q=problem.l2
            )

        if self.method == "ipm" or self.constraints.rows:
            solution = solve_program(
                program(), call.tol, monitor, self.settings, rounded=call.rounded
            )
            if self.min_norm and solution.error <= call.tol:
                shortest = least_norm(
                    program(), problem.A, solution.x, solution.z, call.tol, monitor, self.settings
                )
                if shortest is not None:
                    solution = replace(
                        regrade(program(), call.rounded(shortest.x), solution.y),
                        verdict=self._doubt(shortest, chunk),
                    )
            return report_of(call, self.constraints, [solution])
        check = solve_one(problem, x, self.method, monitor)
        figures = backend.read(*problem.figures(check)[1:])
        if self.method == "auto" and not max(figures) <= 0.01 * call.tol and not monitor.stop:
            solution = solve_program(
                program(), call.tol, monitor, self.settings, rounded=call.rounded
            )
            if solution.verdict is not None:
                return report_of(call, self.constraints, [solution])
            again = solve_one(problem, solution.x, self.method, monitor)
            old, new = backend.read(problem.figures(check)[0], problem.figures(again)[0])
            check = check if old < new - call.tol * abs(new) else again
        if backend.read(may_hide_descent(problem, check, problem.figures(check)[0], call.tol))[0]:
            if (sharp := lawson_hanson(problem, check, monitor)) is None:
                unproved: list[Status | None] = [monitor.stop or Status.INACCURATE]
                return replace(self._report_one(problem, check.x), verdicts=unproved)
            check = sharp
        shortest = None
        if self.min_norm and not monitor.stop:
            shortest = least_norm(
                program(), problem.A, check.x, check.g, call.tol, monitor, self.settings
            )
        if shortest is None:
            return self._report_one(problem, check.x)
        report = self._report_one(problem, shortest.x)
        if backend.read(report.error)[0] > call.tol:
            report = self._report_one(problem, solve_one(problem, shortest.x, "block3", monitor).x)
        report.verdicts = [self._doubt(shortest, chunk)]
        return report

    def _doubt(self, shortest: Solution, chunk: Chunk) -> Status | None:
        """A minimizer that is not proved the shortest is not what was asked for."""
        return None if shortest.error <= self.call.tol else chunk.monitor.stop or Status.INACCURATE
