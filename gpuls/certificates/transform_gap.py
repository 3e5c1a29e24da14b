"""The duality gap of a statement with a transform.

The dual point is a y for the fitted rows, a u for W x, and multipliers for any constraints. They
are scaled together until no group of u is longer than its level. What is left of the gradient,

    z = W'u + C'(multipliers) - A'y + l2 x,

is worth at most what a step against it gains before a bound or the curvature stops it. Where
nothing would stop it, z must vanish to its rounding, or else nothing is proved. So the bound never
rests on a guess at how far away the minimizer is.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates import program_sums
from gpuls.certificates.statement import Statement
from gpuls.certificates.tolerances import BALANCE, CANCELLING_ESTIMATED, FAR_JUMP, ROUNDING
from gpuls.certificates.transform import Ball, Differences, Divergence, Image, field_of, signal_of
from gpuls.certificates.verdict import Candidate, Verdict, is_exact_fit, of_batch
from gpuls.maps.base import LinearMap
from gpuls.maps.diagonal import Identity
from gpuls.maps.gradient import Field
from gpuls.maps.probing import sees_each_alone
from gpuls.maps.stack import RowBlocks
from gpuls.typing import Array

AT_THE_EDGE = 0.99  # A group of u that is this share of its level marks a jump.
# A jump this many times their mean is left out of the usual one. That removes a far no-data margin
# even where it makes two thirds of the jumps, and hardly changes the figure for a photograph.
OUTLYING = 8
NEARLY_ZERO = 1e-16  # An objective under this share of |d|^2 may be zero but for rounding.
RESOLVED = 1e10  # A gap is measured against at least this many eps of the penalty.


class Box(NamedTuple):
    lb: Array
    ub: Array


class Separable(NamedTuple):
    """A misfit with a diagonal A'A, as  sum(curvature |x - centre|^2) / 2 + floor."""

    curvature: Array
    centre: Array
    floor: Array


class Rows(NamedTuple):
    """The constraints C x = b, or <= b where `is_inequality`."""

    C: LinearMap
    b: Array
    is_inequality: Array


class Duals(NamedTuple):
    u: Field
    y: Array = None
    """Not needed for a separable misfit, whose best y follows from u."""
    of_rows: Array = None


def box_of(problem: Statement) -> Box | None:
    return Box(problem.penalty.lb, problem.penalty.ub) if problem.facts.bounded else None


def separable_misfit(problem: Statement) -> Separable | None:
    backend = problem.backend
    A = problem.A
    d = problem.d
    if isinstance(A, Identity):
        return Separable(backend.full((1, 1), 1.0), d, backend.zeros((1, 1)))
    form = A.normal_form()
    if form is None or not form.is_diagonal:
        return None
    centre = backend.contiguous(backend.ratio(A.adjoint(d), form.values))
    rest = d - A.forward(centre)
    return Separable(form.values, centre, backend.dot(rest, rest)[:, None] / 2)


def rows_of_constraints(problem: Statement) -> Rows | None:
    xp = problem.backend.xp
    limits = problem.constraints
    if limits is None:
        return None
    C = RowBlocks([block for block in (limits.A_eq, limits.A_ub) if block.shape[0]])
    sides = [xp.broadcast_to(b, (problem.count, b.shape[-1])) for b in (limits.b_eq, limits.b_ub)]
    is_inequality = problem.backend.arange(limits.rows) >= limits.A_eq.shape[0]
    return Rows(C, xp.concat(sides, axis=-1), is_inequality)


class TransformProof:
    """What the verdicts on one statement share."""

    def __init__(self, problem: Statement) -> None:
        backend = problem.backend
        xp = backend.xp
        assert problem.transform is not None
        self.problem = problem
        self.transform = problem.transform
        self.ball = problem.transform.ball(problem.penalty)
        self.box = box_of(problem)
        self.rows = rows_of_constraints(problem)
        self.separable = None if self.rows else separable_misfit(problem)
        self._norms_of_W = xp.sqrt(problem.transform.W.column_squares())
        self._norms_of_W = xp.reshape(self._norms_of_W, (1, -1))
        self._data_squares = backend.dot(problem.d, problem.d)
        self._nothing = backend.zeros((problem.count, 1))

    @functools.cached_property
    def has_curvature(self) -> bool:
        """Whether the misfit is separable and stops every step, so that any u proves something."""
        if self.separable is None:
            return False
        backend = self.problem.backend
        return bool(backend.read(backend.xp.all(self.separable.curvature > 0))[0])

    @functools.cached_property
    def is_denoising(self) -> bool:
        """Whether A sees every sample by itself. A probe tells that of a black box.

        The answer only chooses between two sizes for the gap, neither of them above the objective.
        """
        if self.problem.A.normal_form() is not None or self.transform.gradient is None:
            return self.has_curvature
        return self.problem.A.remember("is denoising", lambda: sees_each_alone(self.problem.A))

    def judge(self, x: Array, duals: Duals, r: Array | None = None) -> Verdict:
        """For an x in the box, whose residual is r if that is known."""
        problem = self.problem
        backend = problem.backend
        xp = backend.xp
        transform = self.transform
        term = _Term(
            transform.image(x),
            list(duals.u),
            transform.back(duals.u),
            self.ball,
            self._norms_of_W,
            self.is_denoising,
        )
        common = x, term, problem.penalty.l2, self.box, backend.eps
        primal = self._nothing[:, 0]
        if self.separable is not None:
            figures = transform.run(_separable_figures, self.separable, *common)
        else:
            r = problem.d - problem.A.forward(x) if r is None else r
            fit, primal = self._fit(x, r, duals)
            figures = transform.run(_figures, fit, *common)
        objective, gap, dual = (v[:, 0] for v in figures)

        if backend.read(_may_be_exact(backend, objective, gap, self._data_squares))[0]:
            is_least = self._is_least(x)
            gap = xp.where(is_least, 0.0, gap)
            dual = xp.where(is_least, 0.0, dual)
        return of_batch(backend, Candidate(x, duals.of_rows), objective, gap, primal, dual)

    def _fit(self, x: Array, r: Array, duals: Duals) -> tuple[_Fit, Array]:
        """What the fitted rows and the constraints bring to the proof; and the primal residual."""
        backend = self.problem.backend
        xp = backend.xp
        A = self.problem.A
        pull = A.adjoint(duals.y)
        terms = A.column_terms(duals.y)
        slack = self._nothing
        curvature = A.typical_squares()
        if self.rows is None:
            return _Fit(r, duals.y, pull, terms, slack, curvature), slack[:, 0]
        C, b, is_inequality = self.rows
        is_set = xp.isfinite(b)
        prices = xp.where(is_inequality, xp.maximum(duals.of_rows, 0.0), duals.of_rows)
        prices = xp.where(is_set, prices, 0.0)
        excess = xp.where(is_set, C.forward(x) - b, 0.0)
        rounding = ROUNDING * max(self.problem.eps, backend.eps)
        rows = program_sums.Rows(
            excess=excess,
            y=prices,
            terms=C.row_terms(x),
            b=xp.where(is_set, b, 0.0),
            e=backend.zeros(C.shape[0]),
            is_inequality=is_inequality,
        )
        hard = program_sums.hard_row_sums(backend, rows, rounding, CANCELLING_ESTIMATED)
        pull = pull - C.adjoint(prices)
        terms = terms + C.column_terms(prices)
        return _Fit(r, duals.y, pull, terms, hard.gap, curvature), hard.primal_residual[:, 0]

    def is_flat(self, x: Array) -> Array:
        """Whether the penalised entries of W x are zero to their rounding."""
        backend = self.problem.backend
        xp = backend.xp
        W = self.transform.W
        penalty = self.problem.penalty
        is_zero = xp.abs(W.forward(x)) <= 2 * ROUNDING * backend.eps * W.row_terms(x)
        is_free = penalty.lam[:, None] * self.transform.entry_weights(penalty) == 0
        return xp.all(is_zero | is_free, axis=-1)

    def _is_least(self, x: Array) -> Array:
        """Whether every term is zero to its rounding, so that nothing is lower."""
        problem = self.problem
        backend = problem.backend
        xp = backend.xp
        x = backend.widen(x)
        r = problem.d - problem.A.forward(x)
        terms = problem.A.row_terms(x)
        is_bare = self.is_flat(x) & xp.all(problem.penalty.l2 * x == 0, axis=-1)
        return is_bare & is_exact_fit(backend, r, problem.d, terms, backend.eps)

    def share(self, u: Field, radius: float = 1.0) -> Array:
        """The largest multiple of u, up to 1, that lies in `radius` times the ball."""
        ball = self.ball._replace(lam=radius * self.ball.lam)
        return self.transform.run(_share, list(u), ball, self.problem.backend.eps)

    def shown(self, x: Array, duals: Duals) -> Candidate:
        """x with the dual vectors as the proof used them, for the caller to check."""
        problem = self.problem
        backend = problem.backend
        xp = backend.xp
        transform = self.transform
        l2 = problem.penalty.l2
        x = backend.widen(x)
        share = self.share(duals.u)
        u = share * backend.widen(transform.joined(duals.u))
        z = transform.W.adjoint(u) + l2 * x
        prices = None
        if self.separable is not None:
            curvature, centre, _ = self.separable
            step = -backend.ratio(z + curvature * (x - centre), curvature + l2)
            y = problem.d - problem.A.forward(problem.clip(x + step))
        else:
            y = share * duals.y
        z = z - problem.A.adjoint(y)
        if self.rows is not None:
            prices = share * duals.of_rows
            z = z + self.rows.C.adjoint(prices)
        if self.box is None:
            return Candidate(x, prices, dual=y, dual_penalty=u)
        z = xp.where(xp.isfinite(xp.where(z > 0, self.box.lb, self.box.ub)), z, 0.0)
        return Candidate(x, prices, z, dual=y, dual_penalty=u)


class _Term(NamedTuple):
    image: Image
    u: Field
    back: Divergence | Array
    ball: Ball
    column_norms: Array
    is_denoising: bool


class _Fit(NamedTuple):
    r: Array
    y: Array
    pull: Array
    """A'y, less the pull of the constraints."""
    terms: Array
    """The size of the terms that it sums."""
    slack: Array
    """The gap in the constraints."""
    curvature: Array
    """The squared norms of A's columns."""


@fused
def _may_be_exact(xp: Vocabulary, objective: Array, gap: Array, data_squares: Array) -> Array:
    """Whether some objective is so small that its relative gap may be all rounding."""
    return xp.largest(xp.as_real((objective <= NEARLY_ZERO * data_squares) & (gap > 0)))


@fused
def _share(xp: Vocabulary, u: Field, ball: Ball, eps: Array) -> Array:
    return ball.share(xp, u) * (1 - ROUNDING * eps)


def _penalty_sums(xp: Vocabulary, term: _Term, alpha: Array) -> tuple[Array, Array, Array]:
    """The penalty, its excess over the pairing with alpha u, and the size of the terms of W'u."""
    Wx = field_of(xp, term.image)
    value = term.ball.value(xp, Wx)
    pairing = xp.sum(sum(map(xp.inner, term.u, Wx)))
    longest = xp.sqrt(xp.largest(sum(xp.inner(part, part) for part in term.u)))
    return value, xp.maximum(value - alpha * pairing, 0.0), longest * term.column_norms


def _descent(
    xp: Vocabulary, x: Array, z: Array, curvature: Array, terms: Array, box: Box | None, eps: Array
) -> tuple[Array, Array]:
    """The most that steps against z can gain, and the largest relative z that nothing stops."""
    steep = xp.maximum(xp.abs(z) - BALANCE * eps * terms, 0.0)
    step = xp.where(curvature > 0, xp.ratio(steep, curvature), math.inf)
    if box is not None:
        step = xp.minimum(step, xp.where(z > 0, x - box.lb, box.ub - x))
    is_stopped = step < math.inf
    step = xp.where(is_stopped, step, 0.0)
    gain = xp.sum(step * (steep - curvature * step / 2))
    return gain, xp.largest(xp.where(is_stopped, 0.0, xp.ratio(steep, terms + steep)))


def _relative(xp: Vocabulary, gap: Array, scale: Array, loose: Array) -> Array:
    # The objective is never negative, so it bounds the gap too.
    gap = xp.where(scale > 0, xp.minimum(xp.ratio(gap, scale), 1.0), 0.0)
    return xp.where((loose > 0) & (scale > 0), 1.0, gap)


@fused
def _figures(
    xp: Vocabulary, fit: _Fit, x: Array, term: _Term, l2: Array, box: Box | None, eps: Array
) -> tuple[Array, Array, Array]:
    alpha = _share(xp, term.u, term.ball, eps)
    value, excess, terms = _penalty_sums(xp, term, alpha)
    smooth = (xp.dot(fit.r, fit.r) + xp.dot(x, l2 * x)) / 2

    z = alpha * (signal_of(xp, term.back) - fit.pull) + l2 * x
    terms = terms + fit.terms + l2 * xp.abs(x)
    gain, loose = _descent(xp, x, z, l2, terms, box, eps)
    miss = fit.r - alpha * fit.y
    gap = xp.dot(miss, miss) / 2 + excess + gain + fit.slack
    scale = smooth + _without_far_jumps(xp, term, xp.mean(fit.curvature), value, eps)
    return smooth + value, _relative(xp, gap, scale, loose), xp.where(scale > 0, loose, 0.0)


@fused
def _separable_figures(
    xp: Vocabulary, misfit: Separable, x: Array, term: _Term, l2: Array, box: Box | None, eps: Array
) -> tuple[Array, Array, Array]:
    alpha = _share(xp, term.u, term.ball, eps)
    value, excess, terms = _penalty_sums(xp, term, alpha)
    offset = x - misfit.centre
    smooth = (xp.dot(offset, misfit.curvature * offset) + xp.dot(x, l2 * x)) / 2

    # Here the misfit's own curvature stops the steps too.
    z = alpha * signal_of(xp, term.back) + misfit.curvature * offset + l2 * x
    gain, loose = _descent(xp, x, z, misfit.curvature + l2, terms, box, eps)

    objective = smooth + misfit.floor + value
    near = _without_far_jumps(xp, term, xp.mean(misfit.curvature + l2), value, eps)
    gap = _relative(xp, excess + gain, smooth + misfit.floor + near, loose)
    return objective, gap, xp.where(objective > 0, loose, 0.0)


def _without_far_jumps(
    xp: Vocabulary, term: _Term, curvature: Array, value: Array, eps: Array
) -> Array:
    """The penalty, as far as it counts in the size that the gap is measured against.

    It moves a sample by about its level over the curvature. A jump far longer than that could be
    any longer still and leave the answer as it is, so its length must buy no slack.
    """
    if not isinstance(term.image, Differences):
        return value
    ball = term.ball
    levels = ball.levels()
    lengths = ball.lengths(xp, field_of(xp, term.image))
    reach = xp.ratio(xp.largest(term.column_norms) ** 2, curvature)

    # Where A hides some of x, the penalty also decides that part, whatever its level.
    usual = 0.0 if term.is_denoising else _usual_jump(xp, ball, term.u, lengths)
    caps = [FAR_JUMP * xp.maximum(reach * level, usual) for level in levels]
    near = ball.total(
        xp,
        [level * xp.minimum(*sizes) for level, *sizes in zip(levels, lengths, caps, strict=True)],
    )
    # The gap is a difference, and cannot be known more finely than the penalty is.
    return xp.maximum(near, xp.minimum(RESOLVED * eps, 1.0) * value)


def _usual_jump(xp: Vocabulary, ball: Ball, u: Field, lengths: list[Array]) -> Array:
    """The size of the jumps, which are the groups whose u is at the edge of its ball.

    It is a mean of eighth roots, which far jumps move little. A second mean leaves out those that
    are far beyond the first, so that they do not move it at all.
    """
    pairs = zip(ball.lengths(xp, u), ball.levels(), strict=True)
    is_jump = [size > AT_THE_EDGE * level for size, level in pairs]
    roots = [xp.sqrt(xp.sqrt(xp.sqrt(length))) for length in lengths]

    def mean_root(is_counted: list[Array]) -> Array:
        weights = [xp.as_real(counts) for counts in is_counted]
        terms = [weight * root for weight, root in zip(weights, roots, strict=True)]
        return xp.ratio(ball.total(xp, terms), ball.total(xp, weights))

    limit = OUTLYING ** (1 / 8) * mean_root(is_jump)
    is_usual = [jumps & (root <= limit) for jumps, root in zip(is_jump, roots, strict=True)]
    return mean_root(is_usual) ** 8
