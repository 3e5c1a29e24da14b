"""Posing problems with general constraints to the interior-point method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import as_sparse
from gpuls.maps.stack import stack
from gpuls.methods.ipm.certificates import Solution
from gpuls.methods.ipm.newton import LINEAR_SOLVERS
from gpuls.methods.ipm.program import Program
from gpuls.methods.ipm.solver import Settings, solve_program
from gpuls.methods.ipm.steps import STEP_RULES
from gpuls.options import check_choice
from gpuls.pipeline.batch import Chunk
from gpuls.pipeline.call import Call, Constraints
from gpuls.problems.report import FIGURES, Report
from gpuls.progress import Monitor
from gpuls.typing import Array

SPARSE_BELOW = 0.05  # a large dense array with fewer non-zeros than this is treated as sparse


def ipm_settings(linear_solver: str, step_rule: str) -> Settings:
    check_choice("linear_solver", linear_solver, LINEAR_SOLVERS)
    check_choice("step_rule", step_rule, STEP_RULES)
    return Settings(step_rule, linear_solver)


def thinned(A: LinearMap) -> LinearMap:
    """A in sparse form, if it is a dense array of mostly zeros."""
    backend = A.backend
    if not isinstance(A, Dense) or A.entries < 10_000 or not backend.has_ldl:
        return A
    [filled] = backend.read(backend.xp.count_nonzero(A.matrix))
    return as_sparse(A) if filled < SPARSE_BELOW * A.entries else A


def pose(
    constraints: Constraints,
    monitor: Monitor,
    *,
    A: LinearMap | None = None,
    d: Array | None = None,
    softness: Array | None = None,
    **terms: Any,
) -> Program:
    """The program of these terms, the least-squares term of A and d, and the constraints."""
    A_eq, b_eq, A_ub, b_ub, lb, ub, *_ = constraints
    backend, xp, n = A_eq.backend, A_eq.backend.xp, A_eq.shape[1]
    if A is None:
        A, d = dense_map(backend, backend.zeros((0, n))), backend.zeros(0)
    e = [
        xp.ones_like(d),
        xp.zeros_like(b_eq) if softness is None else softness,
        xp.zeros_like(b_ub),
    ]
    vectors = {"c": 0.0, "q": 0.0, "lb": lb, "ub": ub}
    vectors |= {name: terms.pop(name) for name in ("c", "q", "l1") if terms.get(name) is not None}
    return Program(
        C=stack([thinned(block).counted(monitor.tally) for block in (A, A_eq, A_ub)]),
        b=xp.concat([d, b_eq, b_ub]),
        e=xp.concat(e),
        squares=A.shape[0],
        inequalities=A_ub.shape[0],
        **{name: backend.zeros(n) + value for name, value in vectors.items()},
        **{name: value for name, value in terms.items() if value is not None},
    )


def solve_each(
    call: Call,
    chunk: Chunk,
    constraints: Constraints,
    settings: Settings,
    program_of: Callable[[int], Program],
    start: Array | None = None,
) -> Report:
    """Solve a chunk's programs one after another."""

    def solve(i: int) -> Solution:
        return solve_program(program_of(i), call.tol, chunk.monitor, settings, start, call.rounded)

    solutions = chunk.ledger.one_by_one(call.backend.arange(chunk.count), solve)
    return report_of(call, constraints, solutions)


def report_of(call: Call, constraints: Constraints, solutions: list[Solution]) -> Report:
    backend, xp = call.backend, call.backend.xp

    def figure(name: str) -> Array:
        return xp.concat([backend.full(1, getattr(solution, name)) for solution in solutions])

    y = xp.stack([solution.y for solution in solutions])
    vectors = multipliers(constraints, y) | {"z": xp.stack([solution.z for solution in solutions])}
    if any(solution.ray is not None for solution in solutions):
        vectors["ray"] = xp.stack(
            [xp.zeros_like(s.x) if s.ray is None else s.ray for s in solutions]
        )
    figures = {name: figure(name) for name in FIGURES}
    x = xp.stack([solution.x for solution in solutions])
    return Report(x, **figures, vectors=vectors, verdicts=[s.verdict for s in solutions])


def multipliers(constraints: Constraints, y: Array) -> dict[str, Array]:
    """y_eq and y_ub, from the last columns of y."""
    backend, xp = constraints.A_eq.backend, constraints.A_eq.backend.xp
    first = y.shape[1] - constraints.rows + backend.arange(constraints.rows)
    y_eq = xp.take(y, first[: constraints.A_eq.shape[0]], axis=1)
    y_ub = xp.take(
        y,
        y.shape[1] - constraints.A_ub.shape[0] + backend.arange(constraints.A_ub.shape[0]),
        axis=1,
    )
    if constraints.kept is not None:
        y_ub = backend.put(
            backend.zeros((y.shape[0], constraints.given)), constraints.kept, y_ub, axis=-1
        )
    return {"y_eq": y_eq, "y_ub": y_ub}
