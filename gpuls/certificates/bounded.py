"""The proof for a statement with no l1 term, where no duality gap can be closed:

minimize  c'x + |A x - d|^2 / 2 + sum(l2 x^2) / 2  over  lb <= x <= ub.

No variable may have a feasible slope. But a slope too small to see can still be worth much along
columns that are nearly dependent, as with heavy rows or raw polynomials. `judge` counts that as
gap, and `judge_on_face` measures it on orthogonal factors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.backends.state import times
from gpuls.certificates.as_program import vector_of
from gpuls.certificates.statement import Statement
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.verdict import (
    Candidate,
    Verdict,
    as_returned,
    beyond,
    is_exact_fit,
    of_batch,
    relative,
    unresolved,
)
from gpuls.linalg.basis import (
    ILL_CONDITIONED,
    Basis,
    amplification,
    can_factor,
    can_factor_cheaply,
    orthonormal_basis,
)
from gpuls.linalg.span import span_of_columns
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

# Up to this amplification, a condition number of 100, what the noise hides is itself rounding.
WELL_CONDITIONED = 1e4
FEW_COLUMNS = 48  # Up to this many, the conditioning of all the columns is cheap to learn.
# The norm given to a zero column, relative to its cost, so that any slope along it is seen.
EMPTY_COLUMN = 1e-15


class BoundedPoint(NamedTuple):
    """A point with its optimality conditions, recomputed from the data."""

    x: Array
    r: Array
    g: Array
    """The steepest descent direction, before the bounds."""
    noise: Array
    slopes: Array
    """The feasible descent along each unit column, beyond the noise. Zero at the minimizer."""
    nu: Array | None
    """The multiplier of the sum constraint."""


class Face(NamedTuple):
    """The minimizer over some free variables, as a change e of the fit, and what lies beyond."""

    basis: Basis
    along: Array
    """e in the basis."""
    e: Array
    blur: Array
    """The rounding of each row."""
    cosines: Array
    """For each other variable, its signed slope along the part of its column that is new."""


@dataclass(frozen=True)
class Bounded:
    """A view of a statement, in which whatever the problems share is a vector.

    d is one problem's vector, or has a row for each problem.
    """

    A: LinearMap
    d: Array
    c: Array
    l2: Array
    lb: Array
    ub: Array
    row: Array | None = None
    """If given, sum(row x) = 1 as well."""
    eps: float = 0.0
    """The precision in which x is returned, if that is less than the backend's."""

    @classmethod
    def of(cls, problem: Statement, row: Array | None = None) -> Bounded:
        penalty = problem.penalty
        zeros = problem.backend.zeros(problem.A.shape[1])
        c = zeros if problem.c is None else vector_of(problem.c)
        l2 = vector_of(penalty.l2)
        return cls(
            A=problem.A,
            d=problem.d,
            c=c + zeros if c.ndim == 1 else c,
            l2=l2 + zeros if l2.ndim == 1 else l2,
            lb=vector_of(penalty.lb),
            ub=vector_of(penalty.ub),
            row=row,
            eps=problem.eps,
        )

    @cached_property
    def backend(self) -> Backend:
        return self.A.backend

    @cached_property
    def size(self) -> Array:
        return self.backend.norm(self.d)

    @cached_property
    def norms(self) -> Array:
        xp = self.backend.xp
        squares = self.A.column_squares() + self.l2
        empty = xp.where(self.c != 0, (EMPTY_COLUMN * self.c) ** 2, 1.0)
        return xp.sqrt(xp.where(squares > 0, squares, empty))

    @cached_property
    def _box(self) -> list[Array]:
        """The bounds for a fused function, in which a vector cannot stand for a number."""
        return [bound[0] if bound.shape == (1,) else bound for bound in (self.lb, self.ub)]

    def is_free(self) -> bool:
        """Whether there are no bounds."""
        xp = self.backend.xp
        return bool(self.backend.read(xp.all(xp.isinf(self.lb) & xp.isinf(self.ub)))[0])

    def _own_vectors(self) -> dict[str, Array]:
        vectors = {"d": self.d, "c": self.c, "l2": self.l2, "lb": self.lb, "ub": self.ub}
        return {name: v for name, v in vectors.items() if v.ndim == 2}

    def take(self, problems: Array) -> Bounded:
        take = self.backend.xp.take
        vectors = {name: take(v, problems, axis=0) for name, v in self._own_vectors().items()}
        return replace(self, A=self.A.select(problems), **vectors)

    @property
    def least_ridge(self) -> Array:
        """For each variable, over the batch."""
        if self.l2.ndim == 1:
            return self.l2
        return self.backend.xp.min(self.l2, axis=0) + self.backend.zeros(self.A.shape[1])

    def clip(self, x: Array) -> Array:
        return self.backend.clip(x, self.lb, self.ub)

    def point(self, x: Array, eps: float = 0.0) -> BoundedPoint:
        backend = self.backend
        norms = self.norms
        r = self.A.forward(-x) + self.d  # In this order, NumPy reuses the product's memory.
        g = self.A.adjoint(r) - (self.c + self.l2 * x)

        # The multiplier of the sum is fitted to the slopes of the variables in use.
        nu = None
        if self.row is not None:
            weights = backend.xp.where(x > self.lb, self.row / (norms * norms), 0.0)
            nu = backend.ratio(backend.dot(weights, g), backend.dot(weights, self.row))
            g = g - nu[..., None] * self.row

        is_batch = x.ndim == 2
        sizes = (backend.norm(r) + self.size)[..., None]
        sizes = sizes if is_batch else sizes[0]
        lb, ub = self._box
        eps_of_x = eps or backend.eps
        noise, slopes = _slopes(backend, x, g, norms, self.c, lb, ub, sizes, eps_of_x, backend.eps)
        return BoundedPoint(x, r, g, noise[:, 0] if is_batch else noise, slopes, nu)

    def objective(self, point: BoundedPoint) -> Array:
        dot = self.backend.dot
        x = point.x
        return dot(point.r, point.r) / 2 + dot(self.c + self.l2 * x / 2, x)

    def judge_slopes(self, point: BoundedPoint) -> Verdict:
        """The verdict if the free columns were well conditioned. Methods stop by it."""
        backend = self.backend
        xp = backend.xp
        x = point.x
        rr = backend.dot(point.r, point.r)
        size = self.size
        noise = point.noise
        if x.ndim == 2:
            rr = rr[:, None]
            size = size[:, None]
            noise = noise[:, None]
        objective, gap, dual = _figures(
            backend, x, point.slopes, self.norms, self.c, self.l2, rr, size, noise, backend.eps
        )
        if x.ndim == 2:
            objective = objective[:, 0]
            gap = gap[:, 0]
            dual = dual[:, 0]
        primal = xp.zeros_like(gap) if self.row is None else xp.abs(backend.dot(x, self.row) - 1)
        return of_batch(backend, Candidate(x), objective, gap, primal, dual)

    def judge(self, point: BoundedPoint, tol: float) -> Verdict:
        """The verdict on a batch. Conditioning is looked into only if it could be worth tol."""
        verdict = self.judge_slopes(point)
        size = self.backend.xp.abs(verdict.objective)
        allowed = tol * size
        hidden = self._hidden_descent(point, allowed) + self._drowned_descent(point, allowed)
        gap = relative(self.backend, hidden, size)
        return self._conclude(point, verdict, verdict.gap + gap, verdict.dual_residual)

    def _drowned_descent(self, point: BoundedPoint, allowed: Array) -> Array:
        """A heavy row raises the noise of every slope. Where that could be worth more than is
        allowed, each slope is measured against the rounding of its own column's rows."""
        backend = self.backend
        xp = backend.xp
        A = self.A
        x = point.x
        is_drowned = x.shape[-1] * point.noise**2 > allowed
        if not (A.explicit and backend.read(xp.any(is_drowned))[0]):
            return xp.zeros_like(allowed)
        is_drowned = is_drowned & ~self._is_least(point)
        if not backend.read(xp.any(is_drowned))[0]:
            return xp.zeros_like(allowed)
        terms = A.column_terms(xp.abs(self.d) + A.row_terms(x)) + xp.abs(self.c)
        terms = terms + self.l2 * xp.abs(x)
        if point.nu is not None:
            terms = terms + xp.abs(point.nu[..., None] * self.row)
        pull = beyond(backend, point.g, 2 * ROUNDING * backend.eps * terms) / self.norms
        pull = xp.where(xp.where(point.g > 0, x < self.ub, x > self.lb), pull, 0.0)
        return xp.where(is_drowned, backend.dot(pull, pull) / 2, 0.0)

    def _hidden_descent(self, point: BoundedPoint, allowed: Array) -> Array:
        """The most that the slopes, and those under the noise, could be worth together."""
        backend = self.backend
        xp = backend.xp
        A = self.A
        is_small = A.shape[1] <= FEW_COLUMNS and can_factor_cheaply(A)
        if is_small and amplification(A, self.least_ridge) <= WELL_CONDITIONED:
            return xp.zeros_like(allowed)  # No face is worse conditioned than the whole.

        # This is what they would be worth if the columns were orthogonal.
        unseen = (backend.eps * backend.norm(self.norms * point.x)) ** 2
        unseen = unseen + backend.dot(point.slopes, point.slopes)
        is_cheap = point.x.shape[0] == 1 and can_factor_cheaply(A)
        if not is_cheap and backend.read(xp.all(unseen <= backend.eps * allowed))[0]:
            return xp.zeros_like(unseen)

        growth = self._growth_on_face(point) if is_cheap else self._growth()
        if is_cheap and growth >= ILL_CONDITIONED:
            unseen = unseen + point.noise**2
        if growth <= WELL_CONDITIONED or backend.read(xp.all(growth * unseen <= allowed))[0]:
            return xp.zeros_like(unseen)
        hidden = xp.where(self._is_least(point), 0.0, growth * unseen)

        # One matrix is looked into further by `judge_on_face`. In a batch, the problems that
        # only this bound keeps open are measured here.
        is_doubtful = (hidden > allowed) & (backend.largest(point.slopes) == 0)
        if is_cheap or self.row is not None or not backend.read(xp.any(is_doubtful))[0]:
            return hidden
        some = backend.nonzero(is_doubtful)
        measured = self.take(some)._descent_on_face(xp.take(point.x, some, axis=0))
        return backend.put(hidden, some, xp.minimum(measured, xp.take(hidden, some)))

    def _growth(self) -> float:
        """How much the inverse of the Hessian may amplify a slope, on any face."""
        p, n = self.A.shape
        most = 1 / self.backend.eps
        if can_factor(self.A) and n <= 2 * p:
            return min(amplification(self.A, self.least_ridge), most)
        return most

    def _growth_on_face(self, point: BoundedPoint) -> float:
        """The same for one problem, on the variables that are free or hardly held."""
        backend = self.backend
        is_inside = (point.x > self.lb) & (point.x < self.ub)
        faint = WELL_CONDITIONED * point.noise[:, None] * self.norms
        is_hardly_held = (backend.xp.abs(point.g) <= faint) & (self.lb < self.ub)
        face = backend.nonzero((is_inside | is_hardly_held)[0, :])
        growth = amplification(self.A, self.least_ridge, face)
        return growth if growth < ILL_CONDITIONED else 1 / backend.eps**2

    def _descent_on_face(self, x: Array) -> Array:
        """What the variables between their bounds could gain together, from their own columns."""
        backend = self.backend
        xp = backend.xp
        A = self.A
        is_inside = (x > self.lb) & (x < self.ub)
        has_ridge, has_cost = backend.read(xp.any(self.l2 > 0), xp.any(self.c != 0))
        l2 = xp.reshape(self.l2, (-1, self.l2.shape[-1])) if has_ridge else None
        span = span_of_columns(A, is_inside, l2, x.dtype)
        if span is None:
            return backend.full(x.shape[0], math.inf)
        r = span.extended(backend, self.d - A.forward(x), x)
        along = span.along(backend, r)
        is_proved = backend.full(x.shape[0], True, xp.bool)
        if has_cost:
            along = along - times(span.T, span.gather(backend, self.c + xp.zeros_like(x)))
            # A cost may fall without limit along dependent columns.
            rank = xp.sum(backend.as_real(backend.norm(span.Q) > 0), axis=-1)
            is_proved = rank == xp.sum(backend.as_real(is_inside), axis=-1)

        # At the face's minimizer, no other variable may be pulled off its bound.
        y = (r - times(span.Q.mT, along))[:, : A.shape[0]]
        g = A.adjoint(y) - self.c - self.l2 * x
        terms = self.norms * backend.norm(y)[:, None] + xp.abs(self.c)
        noise = 2 * ROUNDING * backend.eps * terms
        is_pulled = ~is_inside & xp.where(g > 0, x < self.ub, x > self.lb) & (xp.abs(g) > noise)
        is_proved = is_proved & ~xp.any(is_pulled, axis=-1)
        blur = backend.eps * backend.norm(self.norms * x)
        return xp.where(is_proved, (backend.dot(along, along) + blur**2) / 2, math.inf)

    def _is_least(self, point: BoundedPoint) -> Array:
        """Whether the objective is zero, and cannot be negative."""
        backend = self.backend
        xp = backend.xp
        terms = self.A.row_terms(point.x)
        is_bare = xp.all((self.c == 0) & (self.l2 * point.x == 0), axis=-1)
        return is_bare & is_exact_fit(backend, point.r, self.d, terms, backend.eps)

    def face(self, x: Array, free: Array) -> Face:
        """From the orthogonal factors of the free columns. Rounding x does not move its slopes."""
        backend = self.backend
        xp = backend.xp
        A = self.A.dense()
        d = self.d
        if backend.read(xp.any(self.l2 > 0))[0]:
            A = xp.concat([A, backend.eye(A.shape[1]) * xp.sqrt(self.l2)])
            d = xp.concat([d, xp.zeros_like(x)], axis=-1)
        c = self.c + backend.zeros(A.shape[1])

        basis = orthonormal_basis(backend, backend.take_columns(A, free))
        Q = basis.Q
        cost = xp.take(c, free, axis=-1) @ basis.T
        r = d - x @ A.T
        along = r @ Q - cost
        e = along @ Q.T
        blur = backend.eps * (xp.abs(x) @ xp.abs(A).T)
        if free.shape[0] == A.shape[1]:
            return Face(basis, along, e, blur, xp.zeros_like(x))

        # Take the face out of every column, and out of the residual. One pass leaves rounding.
        shares = Q.T @ A
        B = A - Q @ shares
        rest = r - (r @ Q) @ Q.T
        rest = rest - (rest @ Q) @ Q.T

        g = rest @ B - self.c + cost @ shares
        terms = xp.abs(rest) @ (xp.abs(A) + xp.abs(Q) @ xp.abs(shares))
        terms = terms + xp.abs(self.c) + xp.abs(cost) @ xp.abs(shares)
        rounding = ROUNDING * (blur @ xp.abs(B) + backend.eps * terms)
        g = backend.sign(g) * beyond(backend, g, rounding)
        size = xp.sqrt(backend.column_squares(B)) * backend.norm(rest)[..., None] + xp.abs(self.c)
        return Face(basis, along, e, blur, relative(backend, g, size))

    def judge_on_face(self, point: BoundedPoint) -> Verdict:
        """The verdict on a batch whose problems have the same variables on their bounds."""
        backend = self.backend
        xp = backend.xp
        x = point.x
        verdict = self.judge_slopes(point)
        is_inside = (x > self.lb) & (x < self.ub)
        face = self.face(x, backend.nonzero(xp.any(is_inside, axis=0)))

        size = xp.abs(verdict.objective)
        rounding = backend.dot(face.blur, face.blur) / 2
        fall = xp.maximum(backend.dot(face.e, face.e) / 2 - rounding, 0.0)
        fall = fall + unresolved(backend, rounding, size, backend.eps)
        gap = relative(backend, fall if face.basis.is_whole else fall + size, size)

        may_move = ~is_inside & xp.where(face.cosines > 0, x < self.ub, x > self.lb)
        dual = backend.largest(xp.where(may_move, xp.abs(face.cosines), 0.0))
        dual = xp.maximum(dual, verdict.dual_residual)

        is_least = self._is_least(point)
        gap = xp.where(is_least, 0.0, gap)
        dual = xp.where(is_least, 0.0, dual)
        return self._conclude(point, verdict, gap, dual)

    def _conclude(self, point: BoundedPoint, verdict: Verdict, gap: Array, dual: Array) -> Verdict:
        """The verdict for the x that is returned, with its multipliers."""
        backend = self.backend
        xp = backend.xp
        objective = verdict.objective
        primal = verdict.primal_residual
        x = point.x
        g = point.g
        if self.eps > backend.eps:
            # The bound proved at the float64 point holds for the rounded one too.
            x = self.clip(as_returned(backend, x, self.eps))
            objective = self.objective(self.point(x, self.eps))
            blur = self.eps**2 * backend.dot(self.d, self.d)
            rise = xp.maximum(objective - verdict.objective - blur, 0.0)
            gap = gap + backend.ratio(rise, xp.abs(objective))
        z = xp.where(xp.where(g > 0, x == self.ub, x == self.lb), -g, 0.0)
        found = Candidate(x, None if point.nu is None else point.nu[:, None], z)
        worst = xp.where(xp.all(self.c == 0), xp.ones_like(gap), math.inf)
        return of_batch(backend, found, objective, gap, primal, dual)._replace(worst_gap=worst)


@fused
def _slopes(
    xp: Vocabulary,
    x: Array,
    g: Array,
    norms: Array,
    c: Array,
    lb: Array,
    ub: Array,
    sizes: Array,
    eps_of_x: float,
    eps: float,
) -> tuple[Array, Array]:
    """The noise and the slopes of a `BoundedPoint`, where `sizes` is |r| + |d|."""
    noise = 2 * ROUNDING * eps_of_x * (sizes + xp.norm(norms * x))
    is_movable = ((g > 0) & (x < ub)) | (~(g > 0) & (x > lb))
    pull = (xp.abs(g) - 2 * ROUNDING * eps * xp.abs(c)) / norms - noise
    return noise, xp.where(is_movable & ~(pull <= 0), pull, 0.0)


@fused
def _figures(
    xp: Vocabulary,
    x: Array,
    slopes: Array,
    norms: Array,
    c: Array,
    l2: Array,
    rr: Array,
    size: Array,
    noise: Array,
    eps: float,
) -> tuple[Array, Array, Array]:
    """The objective, the gap and the dual residual."""
    squares = rr + xp.dot(x, l2 * x)
    objective = squares / 2 + xp.dot(c, x)
    scale = xp.abs(objective) + noise**2
    gap = xp.ratio(xp.dot(slopes, norms * xp.abs(x)), scale)
    # A huge x raises the noise until any slope passes, so the rounding of A x counts as gap.
    blur = (eps * xp.norm(norms * x)) ** 2
    gap = gap + xp.ratio(blur, scale + xp.sqrt(eps) * size**2)
    reach = xp.sqrt(squares) + noise + xp.abs(c) / norms
    return objective, gap, xp.largest(xp.ratio(slopes, reach))
