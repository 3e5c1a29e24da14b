"""Basis pursuit and its proof, for a batch:  minimize |x|_1  subject to  |A x - d| <= sigma.

Any y with |A'y|_inf <= 1 proves the lower bound  d'y - sigma |y|.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpuls.backends.generic import Backend
from gpuls.certificates.tolerances import CLASH, OPERATOR_ROUNDING, ROUNDING
from gpuls.certificates.verdict import (
    INFEASIBLE,
    Candidate,
    Verdict,
    as_returned,
    beyond,
    of_batch,
    relative,
)
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.typing import Array


@dataclass(frozen=True)
class Pursuit:
    A: LinearMap
    d: Array
    sigma: Array
    eps: float = 0.0
    """The precision in which x is returned, if that is less than the backend's."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def one(self, i: int) -> Pursuit:
        return replace(
            self, A=alone(self.A, i), d=self.d[i : i + 1, :], sigma=self.sigma[i : i + 1]
        )

    def judge(self, point: Candidate) -> Verdict:
        x = as_returned(self.backend, point.x, self.eps)
        return self.judge_products(
            x, self.d - self.A.forward(x), point.dual, self.A.adjoint(point.dual)
        )

    def judge_products(self, x: Array, r: Array, y: Array, g: Array) -> Verdict:
        """`judge`, given r = d - A x and g = A'y."""
        backend, xp = self.backend, self.backend.xp
        y = y * backend.ratio(xp.ones_like(self.sigma), backend.largest(xp.abs(g)))[:, None]
        objective = xp.sum(xp.abs(x), axis=-1)
        bound = backend.dot(self.d, y) - self.sigma * backend.norm(y)
        gap = backend.ratio(xp.abs(objective - bound), objective)
        point, zeros = Candidate(x, dual=y), xp.zeros_like(gap)
        return of_batch(backend, point, objective, gap, self._excess(x, r), zeros)

    def _excess(self, x: Array, r: Array) -> Array:
        """With sigma = 0 the rows are equations, each in units of its own. No x that closes the
        gap is far out, as its size is the objective, so their terms count in full."""
        backend, xp, eps = self.backend, self.backend.xp, max(self.eps, self.backend.eps)
        over = backend.norm(r) - self.sigma - ROUNDING * eps * backend.norm(self.d)
        excess = backend.ratio(xp.maximum(over, 0.0), self.sigma)
        if backend.read(xp.all(self.sigma > 0))[0]:
            return excess
        size = xp.abs(self.d) + self.A.row_terms(x)
        rows = relative(backend, beyond(backend, r, ROUNDING * eps * size), size)
        whole = backend.ratio(xp.maximum(over, 0.0), backend.norm(self.d))
        return xp.where(self.sigma > 0, excess, xp.maximum(backend.largest(rows), whole))

    def with_separation(self, verdict: Verdict, y: Array) -> Verdict | None:
        """The verdict `infeasible` for one problem, if A'y = 0 and d'y > sigma |y|."""
        backend, xp, A = self.backend, self.backend.xp, self.A
        y = y / 2.0 ** xp.round(xp.log2(backend.norm(y)))[:, None]
        rounding = ROUNDING * backend.eps * (1 if A.explicit else OPERATOR_ROUNDING)
        is_normal = xp.all(xp.abs(A.adjoint(y)) <= rounding * A.column_terms(y))
        margin = backend.dot(self.d, y) - self.sigma * backend.norm(y)
        doubt = max(CLASH, ROUNDING * self.eps) * backend.dot(xp.abs(self.d), xp.abs(y))
        if not backend.read(is_normal & (margin > doubt))[0]:
            return None
        return verdict._replace(point=verdict.point._replace(dual=y), finding=INFEASIBLE)
