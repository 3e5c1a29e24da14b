"""A better basis for the variables that no penalty sees.

Where columns of W are zero, such as those of a baseline, any basis of their columns in A states the
same problem. In a bad one, such as an offset and a time in Unix seconds, each slope can be too
small to see while together they gain much. In an orthonormal one that cannot happen, so both the
methods and their proofs are given that.
"""

from __future__ import annotations

import math

from gpuls.certificates import free
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.span import Span, span_of_columns
from gpuls.maps.base import LinearMap, Scaling, Selection
from gpuls.maps.composite import Product, Sum
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.stack import stack
from gpuls.methods.lasso.elimination import WELL_CONDITIONED
from gpuls.methods.run import Run
from gpuls.progress import Tally
from gpuls.typing import Array


def may_have_unseen_variables(problem: Statement) -> bool:
    """A gradient and a tight W see every variable, and constraints would see the new basis."""
    assert problem.transform is not None
    W = problem.transform.W
    if problem.constraints is not None or W.gradient is not None:
        return False
    form = W.normal_form()
    return problem.has_free_variables or form is None or not form.is_tight


def in_orthonormal_basis(problem: Statement, start: Point, run: Run) -> Verdict | None:
    backend = problem.backend
    xp = backend.xp
    n = problem.A.shape[1]
    is_unseen = _unseen_variables(problem)
    dtype = backend.complex if problem.A.is_complex else backend.real
    span = span_of_columns(problem.A, is_unseen, None, dtype)
    if span is None or _growth(problem, span) < WELL_CONDITIONED:
        return None

    def in_callers_basis(z: Array) -> Array:
        unseen = span.scatter(backend, span.combination(span.gather(backend, z)), n)
        return problem.clip(xp.where(is_unseen, unseen, z))

    # Bounds on those variables are dropped. If they bind after all, the verdict shows it.
    penalty = problem.penalty
    if problem.facts.bounded:
        lb = xp.where(is_unseen, -math.inf, penalty.lb)
        ub = xp.where(is_unseen, math.inf, penalty.ub)
        penalty = penalty._replace(lb=lb, ub=ub)
    rebased = problem.restated(A=_rebased(problem.A, span, is_unseen), penalty=penalty, eps=0.0)
    with run.ledger.through(lambda z: in_callers_basis(z) if z.shape[0] == problem.count else z):
        found = run.solve(rebased, None, run)

    x = in_callers_basis(found.point.x)
    return free.carried_over(problem, x, rebased, found)


def _unseen_variables(problem: Statement) -> Array:
    """A mask, (1, n), of the variables that have neither a penalty nor a ridge in any problem."""
    assert problem.transform is not None
    backend = problem.backend
    xp = backend.xp
    W = problem.transform.W
    is_penalised = xp.any(problem.transform.entry_weights(problem.penalty) > 0, axis=0)
    probe = (1 + backend.uniform(W.shape[0], 0)) * backend.as_real(is_penalised)
    has_no_ridge = xp.all(problem.penalty.l2 == 0, axis=0, keepdims=True)
    return (W.adjoint(probe[None, :]) == 0) & has_no_ridge


def _growth(problem: Statement, span: Span) -> float:
    """The largest factor with which unit columns are mixed to make them orthonormal."""
    backend = problem.backend
    xp = backend.xp
    squares = problem.A.column_squares()
    squares = xp.reshape(squares, (-1, squares.shape[-1]))
    norms = xp.sqrt(span.gather(backend, squares))
    return backend.read(xp.max(xp.abs(span.T) * norms[:, None, :]))[0]


def _rebased(A: LinearMap, span: Span, is_unseen: Array) -> LinearMap:
    """A with the span's orthonormal columns in place of its own. A matrix stays a matrix."""
    backend = A.backend
    xp = backend.xp
    n = A.shape[1]
    index = span.index[0, :]
    kept = backend.as_real(~is_unseen[0, :])
    if A.explicit and not A.stacked:
        both = stack([A.T, dense_map(backend, backend.conj(span.Q[0, ...]))]).T
        order = backend.put(backend.arange(n), index, n + backend.arange(index.shape[0]))
        return both.take_columns(order).counted(A.tally)

    columns = backend.contiguous(span.Q.mT if A.stacked else span.Q[0, ...].T)
    if isinstance(A, Dense):
        places = xp.astype(index[:, None] == backend.arange(n), columns.dtype)
        return dense_map(backend, A.dense() * kept + columns @ places).counted(A.tally)
    old = Product(A.counted(Tally()), Scaling(backend, kept))
    new = Product(dense_map(backend, columns), Selection(backend, index, n))
    return Sum(old, new).counted(A.tally)
