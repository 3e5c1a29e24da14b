"""The lasso and its proof, for a batch:

minimize  |A x - d|^2 / 2 + lam sum(weights |x|) + l2 |x|^2 / 2  over  lb <= x <= ub.

The proof is the duality gap at a multiple of the residual. A fused kernel computes its sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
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


class Facts(NamedTuple):
    columns: float
    """How far a squared column norm strays from 1, as a factor either way."""
    data: float
    """The same for |d|."""
    spread: float
    """The largest squared column norm over the mean."""
    bounded: float
    excludes_zero: float
    unpenalised: float


@fused
def _survey(xp: Vocabulary, squares: Array, dd: Array, *values: Array) -> tuple[Array, ...]:
    """The metric, the noise and the Facts."""
    weights, lb, ub, eps = values
    typical, size = xp.largest(squares), xp.sqrt(dd)
    metric = xp.where(squares > 0, squares, xp.where(typical > 0, typical, 1.0))
    strays = [xp.largest(xp.maximum(v, xp.ratio(1.0, v))) for v in (metric, size)]
    return (
        metric, 2 * ROUNDING * eps * size, *strays, xp.largest(metric) / xp.mean(metric),
        sum(xp.largest(xp.as_real(xp.isfinite(bound))) for bound in (lb, ub)),
        xp.largest(lb) + xp.largest(-ub), xp.sum(xp.as_real(weights == 0)),
    )  # fmt: skip


@fused
def _relative(xp: Vocabulary, objective: Array, gap: Array, slope: Array) -> tuple[Array, ...]:
    # The objective is never negative, so it bounds the gap too.
    gap = xp.clip(xp.ratio(gap, objective), 0.0, 1.0)
    dual = SLOPE_MARGIN * xp.ratio(slope, xp.sqrt(2 * objective))
    return gap, dual, xp.maximum(gap, dual)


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
    facts: Facts

    @classmethod
    def build(cls, A: LinearMap, d: Array, penalty: Penalty) -> Lasso:
        backend, xp, k = A.backend, A.backend.xp, d.shape[0] if A.stacked else 1
        squares = xp.reshape(A.column_squares() if A.shape[1] else backend.zeros(k), (k, -1))
        if A.stacked:
            typical = xp.max(squares, axis=-1, keepdims=True)
            squares = xp.where(squares > 0, squares, xp.where(typical > 0, typical, 1.0))
        vectors = xp.reshape(squares, (-1,)), backend.dot(d, d), penalty.weights, *penalty[3:]
        metric, noise, *facts = _survey(backend, *vectors, backend.eps)
        facts = Facts(*backend.read(*facts))
        single = A.has_single and facts.columns < SINGLE_COLUMNS and facts.data < SINGLE_DATA
        ids = backend.arange(d.shape[0])
        return cls(A, d, penalty, xp.reshape(metric, (k, -1)), noise, single, ids, facts)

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
        sums, zeros = self.sums(point), self.backend.zeros(point.rr.shape)
        objective, (gap, dual, error) = sums.objective, _relative(self.backend, *sums)
        return Verdict(Candidate(point.x), objective, gap, zeros, dual, error, 1.0)

    def judge_with(self, point: LassoPoint, e: Array) -> Verdict:
        """`judge`, with the dual point r - A e in place of the residual r."""
        backend, xp, change = self.backend, self.backend.xp, self.A.forward(e)
        moved = backend.dot(change, change)
        yy = xp.maximum(point.rr - 2 * backend.dot(point.g, e) + moved, 0.0)
        _, gap, slope = self.sums(LassoPoint(point.x, point.g - self.A.adjoint(change), yy))
        # That gap holds (1 - alpha)^2 |y|^2 / 2, where the true one has |r - alpha y|^2 / 2.
        gap, objective = gap + moved / 2 + xp.sqrt(2 * gap * moved), self.sums(point).objective
        gap, dual, error = _relative(backend, objective, gap, slope)
        proof = Candidate(point.x, dual=self.d - self.A.forward(point.x) - change)
        return Verdict(proof, objective, gap, xp.zeros_like(gap), dual, error, 1.0)

    def conclude(self, point: LassoPoint, verdict: Verdict, eps: float) -> Verdict:
        """What `judge` found, completed for the x that is returned."""
        backend, xp = self.backend, self.backend.xp
        x, objective, gap = as_returned(backend, point.x, eps), verdict.objective, verdict.gap
        if eps > backend.eps:
            # The lower bound proved at the float64 point holds for the rounded one too.
            objective, blur = self._objective(x), eps**2 * backend.dot(self.d, self.d)
            excess = objective - verdict.objective * (1 - gap) - blur
            gap = xp.maximum(backend.ratio(excess, objective), 0.0)
        if self.facts.unpenalised > 1 and not self.penalty.l2:
            gap = gap + backend.ratio(self._unpenalised_descent(point.x), objective)
        z = self._bound_multipliers(x, point.g) if self.facts.bounded else None
        proof = verdict.point._replace(x=x, z=z)
        if gap is verdict.gap:
            return verdict._replace(point=proof)
        primal, dual = verdict.primal_residual, verdict.dual_residual
        return of_batch(backend, proof, objective, gap, primal, dual)

    def _objective(self, x: Array) -> Array:
        dot, r, (lam, _, l2, _, _) = self.backend.dot, self.d - self.A.forward(x), self.penalty
        return (dot(r, r) + l2 * dot(x, x)) / 2 + lam * self._penalised(x)

    def _penalised(self, x: Array) -> Array:
        return self.backend.xp.sum(self.penalty.weights * self.backend.xp.abs(x), axis=-1)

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
