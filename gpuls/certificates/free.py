"""The part of the proof that covers the variables which no penalty holds.

Each of them may have a slope too small to see, while together they can gain much, as an offset and
a time in Unix seconds can. So the dual point is the residual's part y that is normal to all their
columns. The rest of the residual, r - y, is exactly what they could gain, and counts as gap.
"""

from __future__ import annotations

import math

from gpuls.backends.state import Sums
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.linalg.span import Span, span_of_columns
from gpuls.typing import Array

WIDENINGS = 4  # Variables on their bounds may join the free ones this many times.
CG_STEPS = 100  # CG takes this many steps where the free columns are too many to form.


def are_hidden(problem: Statement) -> bool:
    """Whether the slopes may miss some descent. They do not for one column of known norm."""
    if problem.A.shape[1] == 0 or problem.A.shape[0] == 0:
        return False
    facts = problem.facts
    is_one_column = facts.unpenalised == 1 and problem.penalty.weights.shape[1] > 1
    if is_one_column and problem.A.explicit and not (facts.zero_lams or problem.groups):
        return False
    return problem.has_free_variables


def unpenalised(problem: Statement) -> Array:
    """A mask of shape (1 or k, n)."""
    xp = problem.backend.xp
    penalty = problem.penalty
    groups = problem.groups
    weights = penalty.levels if problem.facts.zero_lams else penalty.weights
    weights = weights if groups is None else groups.spread(weights)
    return xp.broadcast_to(weights == 0, (weights.shape[0], problem.A.shape[1]))


def span_of_free(problem: Statement, is_free: Array) -> Span | None:
    l2 = problem.penalty.l2 if problem.facts.ridge else None
    return span_of_columns(problem.A, is_free, l2, problem.d.dtype)


def judge(problem: Statement, point: Point) -> Verdict:
    backend = problem.backend
    xp = backend.xp
    penalty = problem.penalty
    x = point.x
    plain = gap.sums(problem, point)
    is_unpenalised = is_free = unpenalised(problem)
    if problem.facts.bounded:
        is_inside = (x > penalty.lb) & (x < penalty.ub)
        is_free = is_unpenalised & (is_inside | (gap.feasible_pull(problem, point) != 0))

    for _ in range(WIDENINGS):
        if not backend.read(xp.any(is_free))[0]:
            return gap.verdict_of(problem, Candidate(x), plain)
        span = span_of_free(problem, is_free)
        if span is None:
            return _judge_by_iteration(problem, point, is_free, plain)
        rest, y, gain = _projected(problem, x, is_free, span)
        if not problem.facts.bounded:
            break

        # A variable that y pulls off its bound is freed too. That can only lower the bound.
        pull = gap.feasible_pull(problem, Point(x, rest.g))
        joins = is_unpenalised & ~is_free & (pull != 0)
        if not backend.read(xp.any(joins))[0]:
            break
        is_free = is_free | joins
    else:
        gain = xp.where(xp.any(joins, axis=-1), math.inf, gain)

    _, remainder, slope = gap.sums(problem, rest)
    return gap.verdict_of(
        problem, Candidate(x, dual=y), Sums(plain.objective, remainder + gain, slope)
    )


def carried_over(problem: Statement, x: Array, rebased: Statement, found: Verdict) -> Verdict:
    """The verdict on x, from one on the same problem with its free variables in another basis.

    The lower bound holds in either basis. The objective may be higher at x, where that was rounded
    or clipped, and any rise counts as gap.
    """
    backend = problem.backend
    xp = backend.xp
    z = found.point.x
    r = rebased.d - rebased.A.forward(z)
    miss = rebased.A.forward(z) - problem.A.forward(x)

    # The free variables may be huge and cancel, and the rounding of their product is no error in x.
    rounding = ROUNDING * backend.eps * problem.A.row_terms(x)
    is_rounding = xp.all(xp.abs(miss) <= rounding, axis=-1)
    first_order = xp.where(is_rounding, 0.0, xp.abs(backend.dot(r, miss)))
    rise = first_order + backend.dot(miss, miss) / 2

    objective = found.objective + rise
    total_gap = found.gap + backend.ratio(rise, objective)
    return found._replace(
        point=found.point._replace(x=x),
        objective=objective,
        gap=total_gap,
        error=xp.maximum(found.error, total_gap),
    )


def _projected(
    problem: Statement, x: Array, is_free: Array, span: Span
) -> tuple[Point, Array, Array]:
    """The point without the free variables and with y as its residual; y; and their gain."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    zeros = xp.zeros_like(x)
    held = xp.where(is_free, zeros, x)

    # The free variables may be huge and cancel, so y is found without them.
    r = problem.d - A.forward(held)
    y = span.across(backend, span.extended(backend, r))
    y_of_data = y[:, : A.shape[0]]
    g = backend.contiguous(xp.where(is_free, zeros, A.adjoint(y_of_data)))

    whole = span.extended(backend, r - A.forward(x - held), x)
    distance = xp.maximum(backend.norm(span.along(backend, whole)) - problem.noise, 0.0)
    return Point(held, g, backend.dot(y, y)), y_of_data, distance**2 / 2


def _judge_by_iteration(problem: Statement, point: Point, is_free: Array, plain: Sums) -> Verdict:
    """The slopes, each against its own column, and the descent that conjugate gradients find."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    l2 = problem.penalty.l2
    squares = A.column_squares() + l2
    scales = backend.ratio(backend.as_real(is_free), xp.sqrt(squares))

    def curvature(v: Array) -> Array:
        return scales * (A.normal(scales * v) + l2 * scales * v)

    slopes = scales * (point.g - l2 * point.x)
    noise = problem.noise[:, None]
    steep = xp.maximum(xp.abs(slopes) - noise, 0.0)
    floor = noise * math.sqrt(A.shape[1])
    e = conjugate_gradient(backend, curvature, slopes, lambda v: v, floor, CG_STEPS)
    gain = xp.where(backend.norm(steep) > 0, xp.abs(backend.dot(e, slopes)) / 2, 0.0)
    slope = xp.maximum(plain.slope, backend.largest(steep))
    return gap.verdict_of(
        problem, Candidate(point.x), Sums(plain.objective, plain.gap + gain, slope)
    )
