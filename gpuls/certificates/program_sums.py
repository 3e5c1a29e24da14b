"""The sums in the proof of a program, each as one kernel. docs/verdicts.md gives the formulas.

For one problem the figures are scalars. For a batch they are columns, with a row for each problem.
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.loss import RowSums
from gpuls.certificates.tolerances import CANCELLING, ROUNDING
from gpuls.certificates.verdict import beyond, relative
from gpuls.typing import Array


class Precision(NamedTuple):
    eps: float
    """Of the arithmetic."""
    eps_of_x: float
    """Of x as it is returned."""
    cancelling: float
    """The share of terms that cancel which counts as size."""
    blur_limit: float
    """The most of an objective's size that rounding may excuse."""


class Separable(NamedTuple):
    """The terms of a program that treat each variable alone."""

    c: Array
    q: Array
    l1: Array | None
    lb: Array
    ub: Array


class Coupling(NamedTuple):
    """What a Hessian H that is no diagonal matrix does at x."""

    times_x: Array
    terms: Array
    """|H| |x|."""
    diagonal: Array


class Expansion(NamedTuple):
    """The smooth part of the objective near x."""

    value: Array
    gradient: Array
    diagonal: Array
    """The diagonal part of its Hessian."""
    coupling: Coupling | None
    is_quadratic: bool


class RowPull(NamedTuple):
    g: Array
    """C'y."""
    terms: Array
    """|C|'|y|."""
    bounded_terms: Array | None
    """The same for the rows of a check loss. Their y is bounded, and so cannot run far out."""


class Slopes(NamedTuple):
    """The Lagrangian's derivatives at a candidate."""

    value: Array
    """The objective without the rows."""
    g: Array
    """The gradient, without the l1 term."""
    pull: Array
    """What is left of it beyond the l1 term's reach and beyond rounding."""
    size: Array
    """What a pull is measured against."""
    noise: Array
    curved: Array
    """The size of the objective's terms that are not linear."""


class Rows(NamedTuple):
    """The rows of a program at a candidate."""

    excess: Array
    """C x - b."""
    y: Array
    terms: Array
    """|C| |x|."""
    b: Array
    e: Array
    is_inequality: Array


class HardSums(NamedTuple):
    """What the constraints add to a proof."""

    primal_residual: Array
    gap: Array
    rounding: Array
    """The gap that rounding has excused."""
    limits: Array
    """|y|'|b|."""


class Figures(NamedTuple):
    z: Array
    objective: Array
    gap: Array
    dual_residual: Array


@fused
def quadratic(
    xp: Vocabulary, x: Array, Qx: Array | None, q: Array, c: Array, constant: float
) -> tuple[Array, Array]:
    """The value and the gradient of the terms that are at most quadratic."""
    bend = q * x if Qx is None else q * x + Qx
    return xp.dot(x, c + bend / 2) + constant, c + bend


@fused
def hard_row_sums(xp: Vocabulary, rows: Rows, rounding: float, cancelling: float) -> HardSums:
    is_hard = rows.e == 0
    miss = xp.where(is_hard, beyond(xp, rows.excess, rounding * rows.terms), 0.0)
    violation = xp.where(rows.is_inequality & (rows.excess < 0), 0.0, miss)
    size = xp.abs(rows.b) + cancelling * rows.terms
    price = xp.where(is_hard, xp.abs(rows.y), 0.0)
    return HardSums(
        primal_residual=xp.largest(relative(xp, violation, size)),
        gap=xp.dot(price, miss),
        rounding=rounding * xp.dot(price, rows.terms),
        limits=xp.dot(price, xp.abs(rows.b)),
    )


@fused
def squared_row_sums(xp: Vocabulary, rows: Rows, precision: Precision) -> RowSums:
    """For the soft rows, each of which costs its residual squared over 2 e."""
    is_soft = rows.e > 0

    def cost(residual: Array) -> Array:
        return xp.sum(xp.where(is_soft, xp.ratio(0.5, rows.e) * residual * residual, 0.0))

    objective = cost(rows.excess)
    blur = precision.eps_of_x**2 * cost(rows.terms)
    miss = cost(rows.excess - rows.e * rows.y)
    gap = xp.maximum(miss - blur, 0.0) + xp.maximum(blur - precision.blur_limit * objective, 0.0)
    price = xp.where(is_soft, xp.abs(rows.y), 0.0)
    size = objective + xp.dot(price, xp.minimum(xp.abs(rows.b), rows.terms))
    return RowSums(objective, gap, scale=objective, rounding=xp.where(gap < 0, gap, 0.0), size=size)


@fused
def slopes_at(
    xp: Vocabulary,
    x: Array,
    terms: Separable,
    smooth: Expansion,
    rows: RowPull,
    precision: Precision,
) -> Slopes:
    moves = terms.lb < terms.ub
    # A fixed variable sits on its bound, where phi may have no finite slope.
    gradient = xp.where(moves | xp.isfinite(smooth.gradient), smooth.gradient, 0.0)
    own, bend, curved = _curvature(xp, x, terms, smooth._replace(gradient=gradient))
    if rows.bounded_terms is not None:
        own = own + rows.bounded_terms

    value = smooth.value
    g = pull = gradient + rows.g
    if terms.l1 is not None:
        cost = xp.dot(terms.l1, xp.abs(x))
        value = value + cost
        curved = curved + cost
        own = own + terms.l1
        pull = g - xp.clip(g, -terms.l1, terms.l1)

    noise = ROUNDING * (precision.eps * (own + rows.terms) + precision.eps_of_x * bend)
    return Slopes(
        value=value,
        g=g,
        pull=xp.where(moves, pull - xp.clip(pull, -noise, noise), 0.0),
        size=own + precision.cancelling * (rows.terms + bend),
        noise=xp.where(moves, noise, 0.0),
        curved=curved,
    )


def _curvature(
    xp: Vocabulary, x: Array, terms: Separable, smooth: Expansion
) -> tuple[Array, Array, Array]:
    """The gradient's own size, the terms |H||x| that may cancel in it, and `Slopes.curved`."""
    diagonal = xp.where(xp.isfinite(smooth.diagonal), smooth.diagonal, 0.0)
    bend = diagonal * xp.abs(x)
    curved = xp.dot(bend, xp.abs(x))
    own = xp.abs(terms.c) + terms.q * xp.abs(x)
    H = smooth.coupling
    if H is not None:
        bend = bend + H.terms
        diagonal = diagonal + xp.abs(H.diagonal)
        curved = curved + xp.abs(xp.dot(x, H.times_x))
    if smooth.is_quadratic:
        # By Cauchy and Schwarz this bounds Q x, and x cannot swell it along Q's null space.
        return own if H is None else own + xp.sqrt(diagonal * curved), bend, curved

    # The curvature of phi may fade, so it is trusted no further than the nearest bound.
    room = xp.minimum(x - terms.lb, terms.ub - x)
    reach = xp.minimum(xp.sqrt(xp.ratio(xp.abs(smooth.value), diagonal)), room)
    steep = xp.where(x == 0, 0.0, smooth.gradient)
    curved = curved + xp.abs(smooth.value) + xp.dot(xp.abs(steep), xp.abs(x))
    return own + xp.abs(smooth.gradient) + diagonal * reach, bend, curved


@fused
def figures_at(
    xp: Vocabulary,
    x: Array,
    terms: Separable,
    slopes: Slopes,
    soft: RowSums,
    hard: HardSums,
    precision: Precision,
) -> Figures:
    objective = slopes.value + soft.objective
    fixed_cost = xp.dot(xp.where(terms.lb == terms.ub, terms.c, 0.0), x)
    movable = xp.abs(slopes.value - fixed_cost + soft.scale)

    # A pull is a bound's multiplier if the bound is near enough, and else a residual.
    pull = slopes.pull
    distance = xp.where(pull > 0, x - terms.lb, xp.where(pull < 0, terms.ub - x, 0.0))
    as_multiplier = xp.abs(pull) * distance
    residual = relative(xp, xp.abs(pull), slopes.size)
    is_held = as_multiplier <= residual * movable
    gaps = xp.where(is_held, as_multiplier, xp.abs(pull * x))

    nearest = xp.minimum(xp.maximum(terms.lb, 0.0), terms.ub)
    z = slopes.g
    if terms.l1 is not None:
        # Between zero and a bound that excludes zero, the l1 term is just linear.
        kink = terms.l1 * xp.sign(x) + xp.clip(slopes.g, -terms.l1, terms.l1)
        gaps = gaps + beyond(xp, kink, slopes.noise) * xp.abs(x - nearest)
        z = z + xp.where(x == 0, xp.clip(-z, -terms.l1, terms.l1), terms.l1 * xp.sign(x))
    is_on_bound = x == xp.where(z > 0, terms.lb, terms.ub)
    z = xp.where(is_on_bound, z, xp.where(is_held, pull, 0.0))

    # Rounding that is too large to be excused counts as gap.
    size = slopes.curved + _linear_size(xp, x, z, nearest, terms, hard.limits)
    whole_size = size + soft.size
    rounding = hard.rounding + soft.rounding + xp.dot(slopes.noise, xp.abs(x))
    excused = precision.blur_limit * whole_size
    lost = xp.maximum(xp.where(whole_size > 0, rounding, 0.0) - excused, 0.0)

    scale = xp.maximum(xp.minimum(movable, xp.abs(objective)), CANCELLING * size)
    gap = relative(xp, xp.sum(gaps) + hard.gap + soft.gap + lost, scale)
    return Figures(z, objective, gap, xp.largest(xp.where(is_held, 0.0, residual)))


def _linear_size(
    xp: Vocabulary, x: Array, z: Array, nearest: Array, terms: Separable, limits: Array
) -> Array:
    """The lesser of the primal and the dual objective's terms: x or y alone cannot swell it."""
    moves = terms.lb < terms.ub
    sizes = xp.where(moves, xp.abs(x), 0.0)
    fixed = xp.where(moves, 0.0, xp.abs((z - terms.c) * nearest))
    dual = limits + xp.dot(xp.abs(z), sizes) + xp.sum(fixed)
    return xp.minimum(xp.dot(xp.abs(terms.c), sizes), dual)
