"""An l1 or quantile fit without constraints, and its proof:

    minimize  sum(max(low r, high r)),   r = d - A x.

Its dual is  maximize d'u  subject to  A'u = 0,  low <= u <= high.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from gpuls.backends.generic import Backend
from gpuls.certificates.loss import CheckLoss, total_loss
from gpuls.certificates.program import Program
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.verdict import (
    Candidate,
    Verdict,
    as_returned,
    beyond,
    is_exact_fit,
    of_one,
    relative,
    unresolved,
)
from gpuls.linalg.basis import ILL_CONDITIONED, amplification, basis_of, can_factor_cheaply
from gpuls.maps.base import LinearMap
from gpuls.typing import Array


@dataclass(frozen=True)
class Quantile:
    A: LinearMap
    d: Array
    low: Array
    high: Array
    eps: float = 0.0
    """The precision in which x is returned, if that is less than the backend's."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def check_loss(self) -> CheckLoss:
        return CheckLoss(self.low, self.high)

    def take_rows(self, rows: Array) -> Quantile:
        d, low, high = (self.backend.xp.take(v, rows) for v in (self.d, self.low, self.high))
        return replace(self, A=self.A.take_rows(rows), d=d, low=low, high=high)

    def slope(self, r: Array) -> Array:
        return self.check_loss.slope(self.backend, r)

    def loss(self, r: Array) -> Array:
        return total_loss(self.backend, self.check_loss, r)

    def as_program(self) -> Program:
        p, n = self.A.shape
        zeros = self.backend.zeros(n)
        return Program(
            c=zeros,
            q=zeros,
            C=self.A,
            b=self.d,
            e=self.backend.full(p, 1.0),
            fitted=p,
            lb=zeros - math.inf,
            ub=zeros + math.inf,
            loss=self.check_loss,
            eps=self.eps,
        )

    def judge(self, point: Candidate) -> Verdict:
        backend = self.backend
        xp = backend.xp
        eps = max(self.eps, backend.eps)
        x = as_returned(backend, point.x, eps)
        u = backend.clip(point.dual, self.low, self.high)
        r = self.d - self.A.forward(x)
        terms = self.A.row_terms(x)
        rows = self.check_loss.sums(backend, r, u, self.d, terms, eps)
        dual, worth = self._lean(x, u)
        lost = unresolved(backend, rows.rounding, rows.size, eps)
        gap = relative(backend, rows.gap + worth + lost, rows.scale)
        # No fit has a lower loss than none, which u = 0 proves. A row of zeros has no say in that.
        is_empty = self.A.remember("empty rows", self._empty_rows)
        is_least = is_exact_fit(backend, xp.where(is_empty, 0.0, r), self.d, terms, eps)
        u = xp.where(is_least, xp.where(is_empty, self.slope(r), 0.0), u)
        gap = xp.where(is_least, 0.0, gap)
        dual = xp.where(is_least, 0.0, dual)
        return of_one(backend, Candidate(x, dual=u), rows.objective, gap, backend.zeros(()), dual)

    def _empty_rows(self) -> Array:
        terms = self.A.row_terms(self.backend.full(self.A.shape[1], 1.0))
        return terms == 0 if self.A.explicit else terms < 0

    def _lean(self, x: Array, u: Array) -> tuple[Array, Array]:
        """How far A'u is from zero, and the gap that this is worth."""
        backend = self.backend
        xp = backend.xp
        A = self.A
        terms = A.column_terms(u)
        lean = beyond(backend, A.adjoint(u), ROUNDING * backend.eps * terms)
        dual = backend.largest(relative(backend, lean, terms))
        if not can_factor_cheaply(A) or amplification(A) < ILL_CONDITIONED:
            return dual, backend.dot(lean, xp.abs(x))
        # Columns that are nearly dependent span directions to which each alone is blind.
        basis = basis_of(A)
        along = relative(backend, backend.norm(u @ basis.Q), backend.norm(u))
        return xp.maximum(dual, along if basis.is_whole else 1 + along), backend.zeros(())
