"""What a method proposes, and what a certificate says of it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.certificates.tolerances import EXACT_FIT, blur_limit
from gpuls.typing import Array

# Values of Verdict.finding. They are numbers so that a batch keeps them on its device.
NOTHING = 0.0
INFEASIBLE = 1.0
UNBOUNDED = 2.0


class Candidate(NamedTuple):
    """The vectors of one problem, or a row of each for every problem of a batch."""

    x: Array
    y: Array = None
    """The multipliers of a program's rows."""
    z: Array = None
    """The multipliers of the bounds. A certificate derives them."""
    dual: Array = None
    """The dual vector of the fitted rows."""
    ray: Array = None
    dual_penalty: Array = None
    """The dual vector of W x."""
    lams: Array = None
    """(k, 1): the lam that matches a noise level."""


class Verdict(NamedTuple):
    """A candidate with its figures: Python numbers for one problem, and arrays for a batch."""

    point: Candidate
    objective: Any
    gap: Any
    """A bound on the relative distance to the minimum, provided that both residuals are nil."""
    primal_residual: Any
    dual_residual: Any
    error: Any
    """The largest of the three. The point is optimal if this is at most tol."""
    worst_gap: Any = math.inf
    """A bound that holds whatever the dual residual."""
    finding: Any = NOTHING

    def settles(self, tol: float) -> bool:
        """For one problem: whether anything has been proved."""
        return self.error <= tol or self.finding != NOTHING


def of_one(backend: Backend, point: Candidate, *figures: Array, worst_gap: float = 1.0) -> Verdict:
    """The verdict from one problem's objective, gap and residuals, for one synchronization."""
    objective, *errors = backend.read(*figures)
    error = max(errors) if math.isfinite(objective + sum(errors)) else math.inf
    return Verdict(point, objective, errors[0], errors[1], errors[2], error, worst_gap)


def of_batch(
    backend: Backend, point: Candidate, objective: Array, gap: Array, primal: Array, dual: Array
) -> Verdict:
    """The verdict on a batch whose objectives cannot be negative."""
    return Verdict(point, objective, gap, primal, dual, _worst(backend, gap, primal, dual), 1.0)


@fused
def _worst(xp: Vocabulary, gap: Array, primal: Array, dual: Array) -> Array:
    return xp.maximum(xp.maximum(gap, primal), dual)


def honest_gap(xp: Any, verdict: Verdict, tol: float) -> Array:
    """The gap to show for a batch. Where a residual fails, the usual one bounds nothing."""
    gap = xp.where(verdict.dual_residual <= tol, verdict.gap, verdict.worst_gap)
    return xp.where(verdict.primal_residual <= tol, xp.minimum(gap, verdict.worst_gap), math.inf)


def as_returned(backend: Backend, x: Array, eps: float) -> Array:
    """x as the caller will get it, whose precision is eps, but in the working precision."""
    return backend.widen(backend.xp.astype(x, backend.single(x))) if eps > backend.eps else x


def beyond(backend: Backend | Vocabulary, value: Array, rounding: Array) -> Array:
    """The part of a value's size that rounding does not explain."""
    return backend.xp.maximum(backend.xp.abs(value) - rounding, 0.0)


def relative(backend: Backend | Vocabulary, error: Array, size: Array) -> Array:
    """error / size, where no error at all is the only one that a size of zero allows."""
    return error / backend.xp.where(error == 0, 1.0, size)


def unresolved(backend: Backend, rounding: Array, size: Array, eps: float) -> Array:
    """The rounding that is too large to be excused in an objective of this size."""
    return backend.xp.maximum(rounding - blur_limit(eps) * size, 0.0)


def is_exact_fit(backend: Backend, r: Array, d: Array, terms: Array, eps: float) -> Array:
    """Whether each residual is zero beside its own row's terms, if those are not far beyond d."""
    xp = backend.xp
    share = max(EXACT_FIT, 8 * eps)
    if backend.sequential:
        # Two bounds on the usual size nearly always agree, which spares a CPU the logarithms.
        surely_off, maybe_off = _misses(backend, r, d, terms, share, blur_limit(eps))
        if backend.read(xp.all(surely_off == maybe_off))[0]:
            return xp.reshape(surely_off == 0, r.shape[:-1])

    size = xp.abs(d)
    count = xp.sum(backend.as_real(size > 0), axis=-1, keepdims=True)
    logs = xp.sum(xp.log(xp.where(size > 0, size, 1.0)), axis=-1, keepdims=True)
    usual = xp.where(count > 0, xp.exp(backend.ratio(logs, count)), math.inf)
    allowed = share * size + xp.minimum(share * terms, blur_limit(eps) * usual)
    return xp.all(xp.abs(r) <= allowed, axis=-1)


@fused
def _misses(
    xp: Vocabulary, r: Array, d: Array, terms: Array, share: float, limit: float
) -> tuple[Array, Array]:
    """1 if some residual is too large: with no cap on the terms, and with the least size for it."""
    size = xp.abs(d)
    miss = xp.abs(r) - share * size
    cap = limit / xp.largest(xp.ratio(1.0, size))
    is_within = miss <= share * terms
    return xp.largest(xp.as_real(~is_within)), xp.largest(xp.as_real(~(is_within & (miss <= cap))))
