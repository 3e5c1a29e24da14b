"""Basis pursuit and its proof, for a batch:

    minimize  sum(weights |x|), or the same of its groups' lengths,  subject to  |A x - d| <= sigma.

Any y with |A'y| <= weights proves the lower bound  d'y - sigma |y|.  A'y may be longer where it
pushes x against a bound, which then takes the excess times that bound off.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from gpuls.backends.generic import Backend
from gpuls.backends.state import span_of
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
from gpuls.linalg.span import span_of_columns
from gpuls.maps.base import LinearMap
from gpuls.maps.groups import Groups
from gpuls.typing import Array


@dataclass(frozen=True)
class Pursuit:
    A: LinearMap
    d: Array
    sigma: Array
    weights: Array
    """Like the bounds, it has a first axis of 1 or k."""
    box: tuple[Array, Array] | None = None
    groups: Groups | None = None
    eps: float = 0.0
    """The precision in which x is returned, if that is less than the backend's."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def one(self, i: int) -> Pursuit:
        own = slice(i, i + 1)
        return replace(
            self,
            A=self.A.member(i),
            d=self.d[own, :],
            sigma=self.sigma[own],
            weights=span_of(self.weights, own),
            box=self.box and (span_of(self.box[0], own), span_of(self.box[1], own)),
        )

    def judge(self, point: Candidate) -> Verdict:
        x = as_returned(self.backend, point.x, self.eps)
        return self.judge_products(
            x, self.d - self.A.forward(x), point.dual, self.A.adjoint(point.dual)
        )

    def judge_products(self, x: Array, r: Array, y: Array, g: Array) -> Verdict:
        """`judge`, given r = d - A x and g = A'y."""
        backend = self.backend
        xp = backend.xp
        size = self.sizes(x)
        w = self.weights

        # y is scaled until it meets the limit of every variable that no bound holds.
        is_held = None if self.box is None else x == xp.where(g > 0, *self.box[::-1])
        free = self.sizes(g if is_held is None else xp.where(is_held, 0.0, g))
        scale = backend.largest(backend.ratio(free, w))[:, None]
        scale = backend.ratio(xp.ones_like(scale), xp.where(scale > 0, scale, 1.0))
        y = y * scale

        objective = xp.sum(w * size, axis=-1)
        bound = backend.dot(self.d, y) - self.sigma * backend.norm(y)
        primal = self.excess(x, r)
        if self.box is not None:
            low, high = self.box
            primal = xp.where(xp.all((x >= low) & (x <= high), axis=-1), primal, math.inf)
        if self.box is not None and self.groups is None:
            # With groups every finite bound is zero, and takes nothing off.
            ends = backend.clip(xp.zeros_like(x), *self.box), xp.where(is_held, x, math.nan)
            rest, end = (scale * g * t - w * xp.abs(t) for t in ends)
            bound = bound - xp.sum(xp.where(end > rest, end, rest), axis=-1)
        dual, worth = self._unpenalised(x, y, scale * free, size)
        gap = backend.ratio(xp.abs(objective - bound) + worth, objective)
        dual = xp.where(objective == 0, 0.0, dual)
        return of_batch(backend, Candidate(x, dual=y), objective, gap, primal, dual)

    def sizes(self, v: Array) -> Array:
        """For each entry or group."""
        return self.backend.xp.abs(v) if self.groups is None else self.groups.norms(v)

    def _unpenalised(self, x: Array, y: Array, pull: Array, size: Array) -> tuple[Array, Array]:
        """No scaling of y helps these: their slopes must vanish, and what is left counts as gap."""
        backend = self.backend
        xp = backend.xp
        if backend.read(xp.all(self.weights > 0))[0]:
            return backend.zeros(y.shape[0]), backend.zeros(y.shape[0])
        pull = xp.where(self.weights > 0, 0.0, pull)
        terms = self.sizes(self.A.column_terms(y))
        pull = beyond(backend, pull, ROUNDING * backend.eps * terms)
        dual = backend.largest(relative(backend, pull, terms))

        # Columns that are nearly dependent span directions to which each alone is blind.
        is_free = (self.weights == 0) & (size >= 0)
        is_free = is_free if self.groups is None else self.groups.spread(is_free)
        if self.box is not None:
            is_free = is_free & (x > self.box[0]) & (x < self.box[1])
        if (span := span_of_columns(self.A, is_free, None, y.dtype)) is not None:
            dual = xp.maximum(
                dual, backend.ratio(backend.norm(span.along(backend, y)), backend.norm(y))
            )
        return dual, backend.dot(pull, size)

    def excess(self, x: Array, r: Array) -> Array:
        """With sigma = 0 the rows are equations, each in units of its own. No x that closes the
        gap is far out, as its size is the objective, so their terms count in full."""
        backend = self.backend
        xp = backend.xp
        eps = max(self.eps, backend.eps)
        over = backend.norm(r) - self.sigma - ROUNDING * eps * backend.norm(self.d)
        excess = backend.ratio(xp.maximum(over, 0.0), self.sigma)
        if backend.read(xp.all(self.sigma > 0))[0]:
            return excess
        size = xp.abs(self.d) + self.A.row_terms(x)
        rows = relative(backend, beyond(backend, r, ROUNDING * eps * size), size)
        whole = backend.ratio(xp.maximum(over, 0.0), backend.norm(self.d))
        return xp.where(self.sigma > 0, excess, xp.maximum(backend.largest(rows), whole))

    def with_separation(self, verdict: Verdict, y: Array) -> Verdict | None:
        """The verdict `infeasible` for one problem, if y'(d - A x) > sigma |y| all over the box."""
        backend = self.backend
        xp = backend.xp
        A = self.A
        y = y / 2.0 ** xp.round(xp.log2(backend.norm(y)))[:, None]
        rounding = ROUNDING * backend.eps * (1 if A.explicit else OPERATOR_ROUNDING)
        g = A.adjoint(y)
        pushes = xp.abs(g) * math.inf if self.box is None else g * xp.where(g > 0, *self.box[::-1])
        reach = xp.where(xp.abs(g) <= rounding * A.column_terms(y), 0.0, pushes)
        margin = backend.dot(self.d, y) - self.sigma * backend.norm(y) - xp.sum(reach, axis=-1)
        terms = backend.dot(xp.abs(self.d), xp.abs(y)) + xp.sum(xp.abs(reach), axis=-1)
        if not backend.read(margin > max(CLASH, ROUNDING * self.eps) * terms)[0]:
            return None
        return verdict._replace(point=verdict.point._replace(dual=y), finding=INFEASIBLE)
