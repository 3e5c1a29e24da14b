"""The duality gap of a statement with no transform, at a multiple of the residual.

The gap holds every penalised variable, whatever the conditioning. It cannot hold an unpenalised
one, of which it only measures the slope: `free.py` completes the proof for those.
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.state import Penalty, Sums
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.tolerances import SLOPE_MARGIN
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.typing import Array


def sums(problem: Statement, point: Point) -> Sums:
    backend = problem.backend
    if problem.A.shape[1] == 0:
        nothing = backend.xp.zeros_like(point.rr)
        return Sums(point.rr / 2, nothing, nothing)
    if problem.groups is not None:
        return _group_sums(problem, point)
    return backend.kernels.fenchel_sums(
        problem.penalty, problem.metric, point.x, point.g, point.rr, problem.noise
    )


def verdict_of(problem: Statement, candidate: Candidate, figures: Sums) -> Verdict:
    gap, dual, error = _relative(problem.backend, *figures)
    return Verdict(
        candidate, figures.objective, gap, problem.backend.zeros(gap.shape), dual, error, 1.0
    )


def judge(problem: Statement, point: Point) -> Verdict:
    """The verdict if the unpenalised columns were orthogonal. Methods stop by it."""
    return verdict_of(problem, Candidate(point.x), sums(problem, point))


def judge_with(problem: Statement, point: Point, e: Array) -> Verdict:
    """`judge`, with the dual point y = r - A e in place of the residual r."""
    backend = problem.backend
    A = problem.A
    y = problem.d - A.forward(point.x + e)
    slope_of_y = backend.contiguous(A.adjoint(y))
    at_y = sums(problem, Point(point.x, slope_of_y, backend.dot(y, y)))
    gap = _gap_at_residual(backend, at_y.gap[:, None], e, point.g, slope_of_y)[:, 0]
    figures = Sums(sums(problem, point).objective, gap, at_y.slope)
    return verdict_of(problem, Candidate(point.x, dual=y), figures)


@fused
def _gap_at_residual(xp: Vocabulary, gap: Array, e: Array, g: Array, slope_of_y: Array) -> Array:
    """The gap at y holds (1 - alpha)^2 |y|^2 / 2, where the true one has |r - alpha y|^2 / 2."""
    moved = xp.abs(xp.dot(e, g - slope_of_y))  # This is |A e|^2.
    return gap + moved / 2 + xp.sqrt(2 * gap * moved)


@fused
def _relative(
    xp: Vocabulary, objective: Array, gap: Array, slope: Array
) -> tuple[Array, Array, Array]:
    # The objective is never negative, so it bounds the gap too.
    gap = xp.clip(xp.ratio(gap, objective), 0.0, 1.0)
    dual = SLOPE_MARGIN * xp.ratio(slope, xp.sqrt(2 * objective))
    return gap, dual, xp.maximum(gap, dual)


def feasible_pull(problem: Statement, point: Point) -> Array:
    """The descent direction of the smooth terms, but zero where a bound holds it."""
    xp = problem.backend.xp
    penalty = problem.penalty
    x = point.x
    pull = point.g - penalty.l2 * x if problem.facts.ridge else point.g
    if not problem.facts.bounded:
        return pull
    return xp.where(xp.where(pull > 0, x < penalty.ub, x > penalty.lb), pull, 0.0)


def bound_multipliers(problem: Statement, x: Array, g: Array) -> Array:
    backend = problem.backend
    xp = backend.xp
    penalty = problem.penalty
    z = penalty.l2 * x - g
    if problem.groups is None:
        level = penalty.levels
        z = z + xp.where(x != 0, level * backend.sign(x), backend.clip(-z, -level, level))
    return xp.where(((x == penalty.lb) & (z > 0)) | ((x == penalty.ub) & (z < 0)), z, 0.0)


class _Products(NamedTuple):
    """Of x and the feasible pull, for each entry or summed over each group."""

    x_x: Array
    pull_pull: Array
    x_pull: Array


def _group_sums(problem: Statement, point: Point) -> Sums:
    """Every finite bound is zero here, so its multiplier may be scaled along with the residual."""
    backend = problem.backend
    groups = problem.groups
    penalty = problem.penalty
    assert groups is not None
    products = _products(backend, point.x, feasible_pull(problem, point))
    products = _Products(*map(groups.sums, products))
    figures = _group_gap(
        backend,
        products,
        point.rr[:, None],
        penalty._replace(lam=penalty.lam[:, None], lb=None, ub=None),
        groups.firsts(problem.metric),
        groups.sizes,
        problem.noise[:, None],
        backend.eps,
    )
    return Sums(*(v[:, 0] for v in figures))


@fused
def _products(xp: Vocabulary, x: Array, pull: Array) -> _Products:
    return _Products(xp.inner(x, x), xp.inner(pull, pull), xp.inner(x, pull))


@fused
def _group_gap(
    xp: Vocabulary,
    products: _Products,
    rr: Array,
    penalty: Penalty,
    metric: Array,
    sizes: Array,
    noise: Array,
    eps: float,
) -> Sums:
    """As `Kernels.fenchel_sums`, with the l2 term as more rows of A."""
    level = penalty.lam * penalty.weights
    length = xp.sqrt(products.x_x)
    pull = xp.sqrt(products.pull_pull)
    rr = rr + penalty.l2 * xp.sum(products.x_x)
    alpha = 1 / xp.maximum(xp.largest(xp.ratio(pull, level)) * (1 + 4 * eps), 1.0)
    loose = xp.where(level > 0, 0.0, xp.maximum(pull - noise * xp.sqrt(metric * sizes), 0.0))
    slack = xp.maximum(level * length - alpha * products.x_pull, 0.0)
    gap = (1 - alpha) ** 2 * rr / 2 + xp.sum(xp.where(level > 0, slack, loose * length))
    objective = rr / 2 + xp.dot(level, length)
    return Sums(objective, gap, xp.largest(xp.ratio(loose, xp.sqrt(metric))))
