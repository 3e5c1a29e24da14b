"""A lasso without its unpenalised variables.

Whatever the other variables are, these take the residual's part in the span of their columns. So
the others solve a lasso in which A and d are projected off that span. No method then sees how badly
the unpenalised columns are scaled or conditioned.
"""

from __future__ import annotations

from gpuls.backends.state import rows_of
from gpuls.certificates import free
from gpuls.certificates.statement import Point, Statement
from gpuls.linalg.span import Span
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.methods.run import Memory, Run
from gpuls.progress import Tally
from gpuls.typing import Array

# For a matrix, other methods do well until unit columns must be mixed with factors this large.
WELL_CONDITIONED = 30.0
MARGIN = 0.9  # The lasso that is left gets this share of tol, since it has its own rounding.


def without_free_variables(problem: Statement, start: Point, run: Run) -> Array | None:
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    penalty = problem.penalty
    is_free = free.unpenalised(problem)
    if problem.facts.bounded:
        is_free = is_free & (start.x > penalty.lb) & (start.x < penalty.ub)
    span = free.span_of_free(problem, is_free)
    if span is None:
        return None
    norms = xp.sqrt(span.gather(backend, problem.metric))
    [growth] = backend.read(xp.max(xp.abs(span.T) * norms[:, None, :]))
    is_first = not any(run.tried.values())
    if A.explicit and is_first and growth < WELL_CONDITIONED:
        return None

    def completed(x: Array) -> Array:
        # The second pass makes up for the rounding of the first.
        for _ in range(2):
            r = span.extended(backend, problem.d - A.forward(x), x)
            x = x + span.scatter(backend, span.fit(backend, r), A.shape[1])
        return problem.clip(x)

    # The columns that were taken out are zero now, so any weight keeps their variables at zero.
    is_gone = (
        is_free if problem.groups is None else problem.groups.sums(backend.as_real(is_free)) > 0
    )
    lam = xp.where(xp.all(is_free, axis=-1), 1.0, penalty.lam)
    lb = penalty.lb
    ub = penalty.ub
    if problem.facts.bounded:
        lb = xp.where(is_free, 0.0, lb)
        ub = xp.where(is_free, 0.0, ub)
    rest = problem.restated(
        A=_projected(A, span, is_free),
        d=backend.contiguous(span.across(backend, span.extended(backend, problem.d))),
        penalty=penalty._replace(
            lam=lam, weights=xp.where(is_gone, 1.0, penalty.weights), lb=lb, ub=ub
        ),
        eps=0.0,
    )
    inner = run.but(tol=MARGIN * run.tol, memory=Memory(), keeps_duals=False)
    with run.ledger.through(lambda x: completed(x) if x.shape == start.x.shape else x):
        found = run.solve(rest, xp.where(is_free, xp.zeros_like(start.x), start.x), inner)
    return completed(found.point.x)


def _projected(A: LinearMap, span: Span, is_free: Array) -> LinearMap:
    backend = A.backend
    xp = backend.xp
    p, n = A.shape
    kept = backend.as_real(~is_free)
    if not A.is_dense or (span.Q.shape[0] > 1 and not A.stacked):
        return _Projected(A.counted(Tally()), span, kept).counted(A.tally)
    M = xp.astype(xp.reshape(A.dense(), (-1, p, n)), span.Q.dtype) * kept[:, None, :]
    below = backend.zeros((M.shape[0], span.Q.shape[2] - p, n), M.dtype)
    M = xp.concat([M, below], axis=1)
    for _ in range(2):
        M = M - span.Q.mT @ (backend.conj(span.Q) @ M)
    return dense_map(backend, backend.contiguous(M if A.stacked else M[0, ...])).counted(A.tally)


class _Projected(LinearMap):
    """The columns of A that are `kept`, less their parts in the span."""

    takes_complex = True

    def __init__(self, A: LinearMap, span: Span, kept: Array) -> None:
        super().__init__(A.backend, (span.Q.shape[2], A.shape[1]), A.backend.is_complex(span.Q))
        self.A = A
        self.free = span
        self.kept = kept
        self.acts_as_random = A.acts_as_random
        self.column_bands = A.column_bands
        self.count = A.count or (span.Q.shape[0] if span.Q.shape[0] > 1 else None)

    def _forward(self, x: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        image = self.A.forward(xp.reshape(x, (-1, self.shape[1])) * self.kept)
        image = self.free.across(backend, self.free.extended(backend, image))
        return xp.reshape(image, (*x.shape[:-1], -1))

    def _adjoint(self, y: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        normal = self.free.across(backend, xp.reshape(y, (-1, self.shape[0])))
        back = self.A.adjoint(normal[:, : self.A.shape[0]]) * self.kept
        return xp.reshape(back, (*y.shape[:-1], -1))

    def _select(self, problems: Array) -> LinearMap:
        kept = rows_of(self.backend.xp, self.kept, problems)
        part = _Projected(self.A.select(problems), self.free.take(self.backend, problems), kept)
        part.count = problems.shape[0]
        return part

    def _member(self, i: int) -> LinearMap:
        own = i + self.backend.arange(1)
        kept = rows_of(self.backend.xp, self.kept, own)
        return _Projected(self.A.member(i), self.free.take(self.backend, own), kept)
