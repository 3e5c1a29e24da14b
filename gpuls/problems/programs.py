"""Linear and quadratic programs."""

from __future__ import annotations

from typing import Any

from gpuls.backends import arrays
from gpuls.linalg.convexity import asymmetry, is_convex
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Batch, Chunk
from gpuls.pipeline.call import Call, as_map_source, entries
from gpuls.problems.constrained import ipm_settings, pose, solve_each, thinned
from gpuls.problems.report import Report
from gpuls.result import Result


def solve_lp(
    c: Any,
    *,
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
    """Minimize c'x subject to A_eq x = b_eq, A_ub x <= b_ub and lb <= x <= ub.

    Variables are free unless bounded: pass `lb=0` for the textbook form.
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    return _solve(
        None, c, [A_eq, b_eq, A_ub, b_ub, lb, ub], x0, method, linear_solver, step_rule, options
    )


def solve_qp(
    Q: Any,
    c: Any,
    *,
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
    """Minimize x'Qx / 2 + c'x under the constraints of `solve_lp`.

    Q is a matrix or an operator. It must be symmetric, with both triangles given, and positive
    semidefinite; if it is found not to be, ValueError is raised.
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    Q = as_map_source("Q", Q)
    return _solve(
        Q, c, [A_eq, b_eq, A_ub, b_ub, lb, ub], x0, method, linear_solver, step_rule, options
    )


def _hessian(call: Call, source: Any, n: int) -> LinearMap:
    Q = call.matrix("Q", source, columns=n)
    if Q.shape[0] != n:
        raise ValueError(f"Q must have shape ({n}, {n}) to match c, not {Q.shape}")
    if asymmetry(Q) > (1e-5 if call.single else 1e-10):
        raise ValueError("Q must be symmetric, with both triangles given; pass (Q + Q.T) / 2")
    if isinstance(Q, Dense):
        Q = thinned(dense_map(call.backend, (Q.dense() + Q.dense().T) / 2))
    if not is_convex(Q):
        raise ValueError("Q must be positive semidefinite: gpuls solves convex problems only")
    return Q.counted(type(Q.tally)())


def _solve(
    Q: Any,
    c: Any,
    limits: list[Any],
    x0: Any,
    method: str,
    linear_solver: str,
    step_rule: str,
    options: Options,
) -> Result:
    check_choice("method", method, ("auto", "ipm"))
    settings, c = ipm_settings(linear_solver, step_rule), arrays.as_numeric("c", c)
    if c.ndim != 1:
        raise ValueError(f"c must be a vector, not of shape {tuple(c.shape)}")
    for i, name in ((0, "A_eq"), (2, "A_ub")):
        limits[i] = None if limits[i] is None else as_map_source(name, limits[i])
    matrices = [A for A in (Q, limits[0], limits[2]) if A is not None]
    call, n = Call(options, [*matrices, c], limits, sum(map(entries, matrices))), c.shape[0]
    with call.running():
        c, constraints = call.vector("c", c, n), call.constraints(n, *limits)
        Q, batch = None if Q is None else _hessian(call, Q, n), Batch(call, n)
        start = batch.start(x0)

        def solve(chunk: Chunk) -> Report:
            start(chunk)  # checked, though an interior point gains nothing from it
            return solve_each(
                call,
                chunk,
                constraints,
                settings,
                lambda _: pose(constraints, chunk.monitor, c=c, Q=Q),
            )

        kind = "solve_lp" if Q is None else "solve_qp"
        return batch.solve(f"{kind}: {n} variables, {constraints.rows} constraints", solve)
