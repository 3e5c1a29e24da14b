"""The lasso and its proof, for a batch:

minimize  |A x - d|^2 / 2 + lam sum(weights |x|) + l2 |x|^2 / 2  over  lb <= x <= ub.

The proof is the duality gap at a multiple of the residual. A fused kernel computes its sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.backends.state import Penalty, Sums
from gpuls.certificates.program import Program
from gpuls.certificates.tolerances import ROUNDING, SLOPE_MARGIN
from gpuls.certificates.verdict import Candidate, Verdict, as_returned, of_batch
from gpuls.linalg.basis import basis_of, can_factor
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import alone
from gpuls.maps.stack import stack
from gpuls.typing import Array

# Outside these ranges of squared column norms and of |d|, float32 products could overflow or
# flush to zero.
SINGLE_COLUMNS, SINGLE_DATA = 1e14, 1e10


class LassoPoint(NamedTuple):
    """x with g = A'(d - A x) and rr = |d - A x|^2."""

    x: Array
    g: Array
    rr: Array


@dataclass(frozen=True)
class Lasso:
    """A batch of problems, a row of d each."""

    A: LinearMap
    d: Array
    penalty: Penalty
    metric: Array
    """The squared column norms, made positive: (1 or k, 1 or n)."""
    noise: Array
    """The rounding level of A'r for a unit column."""
    single: bool
    """Whether steps may be multiplied in float32."""
    ids: Array
    """The problems' places in the caller's batch."""

    @classmethod
    def build(cls, A: LinearMap, d: Array, penalty: Penalty) -> Lasso:
        backend, xp = A.backend, A.backend.xp
        squares = (
            A.column_squares() if A.shape[1] else backend.zeros(d.shape[0] if A.stacked else 1)
        )
        squares = xp.reshape(squares, (d.shape[0] if A.stacked else 1, -1))
        typical = xp.max(squares, axis=-1, keepdims=True)
        metric = xp.where(squares > 0, squares, xp.where(typical > 0, typical, 1.0))
        size = backend.norm(d)
        live = xp.where(size > 0, size, 1.0)
        low, high, faint, loud = backend.read(
            xp.min(metric), xp.max(metric), xp.min(live), xp.max(live)
        )
        fits = max(1 / low, high) < SINGLE_COLUMNS and max(1 / faint, loud) < SINGLE_DATA
        noise, ids = 2 * ROUNDING * backend.eps * size, backend.arange(d.shape[0])
        return cls(A, d, penalty, backend.contiguous(metric), noise, A.has_single and fits, ids)

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def take(self, rows: Array) -> Lasso:
        """Some of the problems."""

        def pick(a: Array) -> Array:
            return self.backend.xp.take(a, rows, axis=0)

        A = self.A.select(rows)
        return replace(
            self,
            A=alone(A, 0) if rows.shape[0] == 1 else A,
            d=pick(self.d),
            penalty=self.penalty._replace(lam=pick(self.penalty.lam)),
            metric=pick(self.metric) if self.A.stacked else self.metric,
            noise=pick(self.noise),
            ids=pick(self.ids),
        )

    def on_columns(self, index: Array) -> Lasso:
        """The penalty and metric of some variables; the caller supplies their columns of A."""

        def pick(v: Array) -> Array:
            return v if v.shape[-1] == 1 else self.backend.xp.take(v, index, axis=-1)

        lam, weights, l2, lb, ub = self.penalty
        penalty = Penalty(lam, pick(weights), l2, pick(lb), pick(ub))
        return replace(self, penalty=penalty, metric=pick(self.metric))

    def with_lam(self, lam: Array) -> Lasso:
        return replace(self, penalty=self.penalty._replace(lam=lam))

    def as_program(self, eps: float = 0.0) -> Program:
        """The batch's only problem, in the general form."""
        backend, (lam, weights, l2, lb, ub), (p, n) = self.backend, self.penalty, self.A.shape
        zeros = backend.zeros(n)
        return Program(
            c=zeros, q=zeros + l2, l1=zeros + lam * weights, lb=zeros + lb, ub=zeros + ub,
            C=stack([self.A]), b=self.d[0, :], e=backend.full(p, 1.0), fitted=p, eps=eps,
        )  # fmt: skip

    def point(self, x: Array, r: Array | None = None) -> LassoPoint:
        """x with its gradient, recomputed from the data; r is its residual, if that is known."""
        r = self.d - self.A.forward(x) if r is None else r
        return LassoPoint(x, self.backend.contiguous(self.A.adjoint(r)), self.backend.dot(r, r))

    def sums(self, point: LassoPoint) -> Sums:
        if self.A.shape[1] == 0:
            return Sums(point.rr / 2, *[self.backend.xp.zeros_like(point.rr)] * 2)
        return self.backend.kernels.fenchel_sums(self.penalty, self.metric, *point, self.noise)

    def judge(self, point: LassoPoint) -> Verdict:
        """The verdict on each problem, where unpenalised columns are independent enough."""
        backend, xp, (objective, gap, slope) = self.backend, self.backend.xp, self.sums(point)
        # The objective is never negative, so it bounds the gap too.
        gap = backend.clip(backend.ratio(gap, objective), 0.0, 1.0)
        dual = SLOPE_MARGIN * backend.ratio(slope, xp.sqrt(2 * objective))
        error, zeros = xp.maximum(gap, dual), xp.zeros_like(gap)
        return Verdict(Candidate(point.x), objective, gap, zeros, dual, error, 1.0)

    def conclude(self, point: LassoPoint, verdict: Verdict, eps: float) -> Verdict:
        """What `judge` found, completed for the x that is returned."""
        backend, xp = self.backend, self.backend.xp
        x, objective, gap = as_returned(backend, point.x, eps), verdict.objective, verdict.gap
        if eps > backend.eps:
            # The lower bound proved at the float64 point holds for the rounded one too.
            objective, blur = self._objective(x), eps**2 * backend.dot(self.d, self.d)
            excess = objective - verdict.objective * (1 - gap) - blur
            gap = xp.maximum(backend.ratio(excess, objective), 0.0)
        is_bounded, has_free = backend.read(
            xp.any(xp.isfinite(self.penalty.lb) | xp.isfinite(self.penalty.ub)),
            xp.sum(backend.as_real(self.penalty.weights == 0)) > 1,
        )
        if has_free and not self.penalty.l2:
            gap = gap + backend.ratio(self._unpenalised_descent(point.x), objective)
        z = self._bound_multipliers(x, point.g) if is_bounded else None
        primal, dual = verdict.primal_residual, verdict.dual_residual
        return of_batch(backend, Candidate(x, z=z), objective, gap, primal, dual)

    def _objective(self, x: Array) -> Array:
        backend, xp, (lam, weights, l2, _, _) = self.backend, self.backend.xp, self.penalty
        r, size = self.d - self.A.forward(x), xp.abs(x)
        squares = backend.dot(r, r) + l2 * backend.dot(size, size)
        return squares / 2 + lam * xp.sum(weights * size, axis=-1)

    def _unpenalised_descent(self, x: Array) -> Array:
        """What the unpenalised variables could gain together, though none could alone."""
        backend, xp, (_, weights, _, lb, ub) = self.backend, self.backend.xp, self.penalty
        inside = weights == 0
        if not backend.is_complex(x):
            inside = inside & xp.all((x > lb) & (x < ub), axis=0)
        part = self.A.take_columns(backend.nonzero(inside))
        if part.stacked or backend.is_complex(x) or not can_factor(part):
            return backend.zeros(x.shape[0])
        basis, r = basis_of(part), self.d - self.A.forward(x)
        along = r @ basis.Q if basis.is_whole else r
        return xp.maximum(backend.norm(along) - self.noise, 0.0) ** 2 / 2

    def _bound_multipliers(self, x: Array, g: Array) -> Array:
        backend, xp, (lam, weights, l2, lb, ub) = self.backend, self.backend.xp, self.penalty
        slope, level = l2 * x - g, lam[:, None] * weights
        z = slope + xp.where(x != 0, level * backend.sign(x), backend.clip(-slope, -level, level))
        return xp.where(((x == lb) & (z > 0)) | ((x == ub) & (z < 0)), z, 0.0)
