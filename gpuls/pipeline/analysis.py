"""Running a penalty on W x: by first-order methods, or as a sparse program."""

from __future__ import annotations

import math
from dataclasses import replace

from gpuls.backends.state import Penalty
from gpuls.certificates.analysis import Analysis, Sparsity, Variation
from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate, Verdict, as_returned
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.maps.gradient import GradientMap
from gpuls.maps.sparse import sparse_map
from gpuls.maps.stack import stack
from gpuls.methods.ipm.path import Settings
from gpuls.pipeline import choose, rows
from gpuls.pipeline.batch import Chunk
from gpuls.pipeline.call import Call
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.constraints import Constraints
from gpuls.typing import Array

PATIENCE, PROGRESS = 500, 0.9  # iterations, beyond 3/4 of all, in which the error must fall by this


def stated(A: LinearMap | None, d: Array, term: Variation | Sparsity, penalty: Penalty) -> Analysis:
    backend, xp = term.W.backend, term.W.backend.xp
    gain = backend.full((1, 1), 1.0)
    if A is not None:
        seen = backend.ratio(backend.norm(A.adjoint(d)), backend.norm(d))[:, None]
        gain = xp.where(seen > 0, seen, 1.0)
    [is_bounded] = backend.read(xp.any(xp.isfinite(penalty.lb) | xp.isfinite(penalty.ub)))
    return Analysis(A, d, term, penalty, bool(is_bounded), gain)


def solve_analysis(
    problem: Analysis, x: Array | None, constraints: Constraints, method: str, settings: Settings,
    call: Call, chunk: Chunk,
) -> Verdict:  # fmt: skip
    backend, monitor = problem.backend, chunk.monitor
    first_order, limit, has_program = choose.analysis_methods(method, problem, constraints.rows)

    def exact(i: int) -> Verdict:
        program = _as_program(problem, i, constraints, chunk)
        found = by_interior_point(program, call.tol, monitor, settings)
        return _in_x(problem, i, found, constraints, call.eps)

    if first_order is None:
        return rows.one_by_one(chunk.ledger, chunk.count, exact)
    if x is None:
        x = (
            problem.d
            if problem.A is None
            else backend.zeros((chunk.count, problem.term.W.shape[1]), problem.d.dtype)
        )
    x = backend.clip(x, *problem.box) if problem.is_bounded else x
    name, goal = first_order.__name__.replace("_", "-"), call.tol / (1 + (call.eps > backend.eps))
    monitor.uses(name)
    best, record, improved = None, math.inf, 0
    verdicts, x = first_order(problem, x, goal, monitor), None
    for verdict in verdicts:
        best = _better(
            problem, verdict._replace(point=Candidate(backend.copy(verdict.point.x))), best, goal
        )
        objective, error = backend.read(backend.xp.max(best.objective), backend.xp.max(best.error))
        count = monitor.tally.iterations
        record, improved = (error, count) if error < PROGRESS * record else (record, improved)
        stop = monitor.report(name, best.point.x, objective, error)
        if stop or error <= goal or count > min(limit, 4 * (improved + PATIENCE)):
            break
    assert best is not None
    best = _rounded(problem, best, call.eps)
    return rows.retry(chunk.ledger, best, ~(best.error <= call.tol), exact) if has_program else best


def _better(problem: Analysis, new: Verdict, old: Verdict | None, tol: float) -> Verdict:
    """A proved point stays, and otherwise the lower one does."""
    if old is None:
        return new
    wins = ~(old.error <= tol) & ((new.error <= tol) | (new.objective <= old.objective))
    [all_win] = problem.backend.read(problem.backend.xp.all(wins))
    return new if all_win else rows.where(problem.backend, wins, new, old)


def _objective(problem: Analysis, x: Array) -> Array:
    backend, W = problem.backend, problem.term.W
    size = W.shape[1] if isinstance(problem.term, Variation) else W.shape[0]
    u = [backend.zeros((x.shape[0], size), x.dtype)] * (W.shape[0] // max(size, 1) or 1)
    return problem.judge(x, backend.xp.zeros_like(problem.d), u).objective


def _rounded(problem: Analysis, verdict: Verdict, eps: float) -> Verdict:
    """The lower bound that was proved holds for x in float32 too."""
    backend, xp = problem.backend, problem.backend.xp
    if eps <= backend.eps:
        return verdict
    objective = _objective(problem, x := as_returned(backend, verdict.point.x, eps))
    excess = (
        objective
        - verdict.objective * (1 - verdict.gap)
        - eps**2 * backend.dot(problem.d, problem.d)
    )
    gap = xp.maximum(backend.ratio(excess, objective), 0.0)
    return verdict._replace(
        point=Candidate(x),
        objective=objective,
        gap=gap,
        error=xp.maximum(gap, verdict.dual_residual),
    )


def _as_program(problem: Analysis, i: int, constraints: Constraints, chunk: Chunk) -> Program:
    """In x and t, with the rows W x - t = 0 before the caller's own."""
    backend, xp, (lam, weights, l2, lb, ub) = problem.backend, problem.backend.xp, problem.penalty
    W = problem.term.W
    W, (m, n) = W.as_matrix() if isinstance(W, GradientMap) else W, W.shape

    def diagonal(size: int, value: float) -> LinearMap:
        entries = backend.arange(size + 1), backend.arange(size), backend.full(size, value)
        return sparse_map(backend, *entries, (size, size))

    def widened(M: LinearMap, right: LinearMap | None = None) -> LinearMap:
        nothing = backend.zeros(m + 1, backend.index), backend.arange(0), backend.zeros(0)
        right = right or sparse_map(backend, *nothing, (m, M.shape[0]))
        return stack([M.T, right]).T

    def extended(v: Array | float, rest: Array | float) -> Array:
        return xp.concat([backend.zeros(n) + v, backend.zeros(m) + rest])

    wide = constraints._replace(
        A_eq=stack([widened(W, diagonal(m, -1.0)), widened(constraints.A_eq)]),
        b_eq=xp.concat([backend.zeros(m), constraints.b_eq]),
        A_ub=widened(constraints.A_ub), lb=extended(lb, -math.inf), ub=extended(ub, math.inf),
    )  # fmt: skip
    A = widened(diagonal(n, 1.0) if problem.A is None else alone(problem.A, i))
    terms = {"q": extended(l2, 0.0), "l1": extended(0.0, lam[i] * weights)}
    return wide.pose(chunk.monitor, A=A, d=problem.d[i, :], **terms)


def _in_x(
    problem: Analysis, i: int, found: Verdict, constraints: Constraints, eps: float
) -> Verdict:
    n, (x, y, z, _, ray) = problem.term.W.shape[1], found.point
    point = Candidate(x[:n], y, z[:n], ray=None if ray is None else ray[:n])
    one = replace(
        problem, A=problem.A and alone(problem.A, i), d=problem.d[i : i + 1, :],
        gain=problem.gain[:1, :],
        penalty=problem.penalty._replace(lam=problem.penalty.lam[i : i + 1]),
    )  # fmt: skip
    [objective] = problem.backend.read(_objective(one, point.x[None, :]))
    # W x is t only up to rounding, and lam may make much of that.
    gap = found.gap + (max(1 - found.objective / objective, 0.0) if objective else 0.0)
    found = found._replace(point=point, objective=objective, gap=gap, error=max(found.error, gap))
    return constraints.trim(found._replace(worst_gap=1.0))
