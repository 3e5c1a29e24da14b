"""A statement with no groups, as the general program."""

from __future__ import annotations

import math
from typing import Any

from gpuls.certificates.constraints import Constraints
from gpuls.certificates.program import Program
from gpuls.certificates.statement import Statement
from gpuls.certificates.verdict import Candidate
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import as_sparse, diagonal_matrix, sparse_map
from gpuls.maps.stack import stack
from gpuls.typing import Array


def vector_of(table: Array) -> Array:
    """A table that all the problems share as a vector, which is how programs take it."""
    return table[0, :] if table.shape[0] == 1 else table


def limits_of(problem: Statement) -> Constraints:
    """The rows with the bounds."""
    lb = vector_of(problem.penalty.lb)
    ub = vector_of(problem.penalty.ub)
    if problem.constraints is None:
        return Constraints.of_box(problem.backend, problem.A.shape[1], lb, ub, problem.eps)
    return problem.constraints._replace(lb=lb, ub=ub)


def terms_of(problem: Statement) -> dict[str, Any]:
    """The objective in the words of `Constraints.pose`, where there is no transform."""
    backend = problem.backend
    penalty = problem.penalty
    terms = {"A": problem.A, "d": vector_of(problem.d), "q": vector_of(penalty.l2)}
    if problem.c is not None:
        terms["c"] = vector_of(problem.c)
    if problem.is_penalised:
        is_shared = (
            problem.count == 1 or backend.read(backend.xp.all(penalty.lam == penalty.lam[0]))[0]
        )
        terms["l1"] = vector_of(penalty.lam[0] * penalty.weights if is_shared else penalty.levels)
    return terms


def as_program(problem: Statement) -> Program:
    """For a batch of one. With a transform it is in x and t, with the rows W x - t = 0 first."""
    if problem.transform is None:
        return limits_of(problem).pose(problem.A.tally, **terms_of(problem))
    backend = problem.backend
    xp = backend.xp
    penalty = problem.penalty
    limits = limits_of(problem)
    W = problem.transform.W
    m, n = W.shape

    def widened(M: LinearMap, right: LinearMap | None = None) -> LinearMap:
        nothing = backend.zeros(m + 1, backend.index), backend.arange(0), backend.zeros(0)
        right = right or sparse_map(backend, *nothing, (m, M.shape[0]))
        return stack([written_out(M).T, right]).T

    def extended(of_x: Array | float, of_t: Array | float) -> Array:
        return xp.concat([backend.zeros(n) + of_x, backend.zeros(m) + of_t])

    minus_t = diagonal_matrix(backend, backend.full(m, -1.0))
    wide = limits._replace(
        A_eq=stack([widened(W, minus_t), widened(limits.A_eq)]),
        b_eq=xp.concat([backend.zeros(m), limits.b_eq]),
        A_ub=widened(limits.A_ub),
        lb=extended(limits.lb, -math.inf),
        ub=extended(limits.ub, math.inf),
    )
    levels = penalty.lam * problem.transform.entry_weights(penalty)[0, :]
    return wide.pose(
        problem.A.tally,
        A=widened(problem.A),
        d=problem.d[0, :],
        q=extended(penalty.l2[0, :], 0.0),
        l1=extended(0.0, levels),
    )


def written_out(M: LinearMap) -> LinearMap:
    """A banded operator as a sparse matrix; any other map as it is."""
    return as_sparse(M) if M.is_banded else M


def from_program(problem: Statement, point: Candidate) -> Candidate:
    """A candidate for `as_program` as one for the statement, with the dual vectors of its terms."""
    p, n = problem.A.shape
    m = 0 if problem.transform is None else problem.transform.W.shape[0]
    y = point.y
    return Candidate(
        x=point.x[:n],
        y=y[p + m :] if p + m < y.shape[0] else y[:0],
        z=None if point.z is None else point.z[:n],
        dual=-y[:p],
        ray=None if point.ray is None else point.ray[:n],
        dual_penalty=y[p : p + m] if m else None,
    )
