"""The terms that ADMM splits off, each a function h of B x.

A block has its multiplier u and  w = rho v - u,  where v is its own copy of B x. With the
relaxation gamma, its step is

    t <- w + 2 u + gamma (rho B x - w - u),   v <- prox of h / rho at t / rho,   u <- t - rho v,

and it then pulls on x with  B'(rho B x - w).
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.transform import Ball, Differences, Image, field_of
from gpuls.certificates.transform_gap import Box, Rows, Separable, TransformProof
from gpuls.maps.diagonal import weighted
from gpuls.maps.gradient import Field, divergence
from gpuls.typing import Array

RELAXATION = 1.8  # gamma. Anything under 2 converges, and this takes about half the steps of 1.


class Split(NamedTuple):
    """The variables of a block. Each is a field: a list with one or more parts."""

    u: list[Array]
    w: list[Array]

    def copy_of_image(self, rho: Array) -> list[Array]:
        """v."""
        return [(w + u) / rho for u, w in zip(self.u, self.w, strict=True)]

    def rescaled_w(self, factor: Array) -> list[Array]:
        """w for a penalty that is `factor` times as large."""
        return [factor * (w + u) - u for u, w in zip(self.u, self.w, strict=True)]


def _relaxed(Bx: Array, u: Array, w: Array, rho: Array) -> Array:
    return w + 2 * u + RELAXATION * (rho * Bx - w - u)


def stored(xp: Vocabulary, v: Array, single: bool) -> Array:
    """An output of a fused function, in float32 if `single`."""
    return xp.single(v) if single else v


class PenaltyBlock:
    """B is W, and u is the nearest point of the ball to t. If `single`, it pulls in float32."""

    def __init__(self, proof: TransformProof, single: bool) -> None:
        self.ball = proof.ball
        self.transform = proof.transform
        self.single = single and proof.transform.W.has_single

    def start(self, x: Array, u: Field, rho: Array) -> Split:
        w = self.transform.run(_first_w, self.transform.image(x), list(u), rho)
        return Split(list(u), w)

    def step(self, x: Array, split: Split, rho: Array) -> tuple[Split, Array]:
        """Returns the new variables, and the pull."""
        transform = self.transform
        image = transform.image(x)
        if isinstance(image, Differences):
            split = transform.run(_penalty_step, image, split, rho, self.ball)
            return split, _pull_of_differences(transform.backend, image, split.w, rho, self.single)
        split, pull = transform.run(
            _penalty_step_and_pull, image, split, rho, self.ball, self.single
        )
        return split, transform.W.adjoint(pull)


@fused
def _first_w(xp: Vocabulary, image: Image, u: Field, rho: Array) -> list[Array]:
    return [rho * Wx - part for Wx, part in zip(field_of(xp, image), u, strict=True)]


@fused
def _penalty_step(xp: Vocabulary, image: Image, old: Split, rho: Array, ball: Ball) -> Split:
    parts = zip(field_of(xp, image), old.u, old.w, strict=True)
    t = [_relaxed(Wx, u, w, rho) for Wx, u, w in parts]
    u = ball.nearest(xp, t)
    w = [whole - 2 * part for whole, part in zip(t, u, strict=True)]
    return Split(u, w)


@fused
def _penalty_step_and_pull(
    xp: Vocabulary, image: Field, old: Split, rho: Array, ball: Ball, single: bool
) -> tuple[Split, Array]:
    new = _penalty_step(xp, image, old, rho, ball)
    return new, stored(xp, rho * image[0] - new.w[0], single)


@fused
def _pull_of_differences(
    xp: Vocabulary, image: Differences, w: Field, rho: Array, single: bool
) -> Array:
    pull = [part - rho * slope for part, slope in zip(w, field_of(xp, image), strict=True)]
    return stored(xp, divergence(xp, pull, image.grid), single)


class PointBlock(NamedTuple):
    """B is the identity, and h holds all that treats each entry alone: a separable misfit, the
    ridge and the box."""

    misfit: Separable | None
    l2: Array
    box: Box | None


@fused
def point_step(
    xp: Vocabulary,
    block: PointBlock,
    x: Array,
    old: Split,
    beta: Array,
    other_pull: Array,
    single: bool,
) -> tuple[Array, Split, Array]:
    """v, which is inside the box exactly; the new variables; and the pull plus the other one."""
    misfit, l2, box = block
    t = _relaxed(x, old.u[0], old.w[0], beta)
    if misfit is None:
        v = t / (beta + l2)
    else:
        v = (t + misfit.curvature * misfit.centre) / (beta + l2 + misfit.curvature)
    if box is not None:
        v = xp.clip(v, box.lb, box.ub)
    u = t - beta * v
    w = beta * v - u
    return v, Split([u], [w]), stored(xp, other_pull + beta * x - w, single)


class RowBlock:
    """B is the matrix of the constraints, with rows of length 1."""

    def __init__(self, rows: Rows) -> None:
        backend = rows.C.backend
        xp = backend.xp
        squares = rows.C.row_squares() + backend.zeros(rows.C.shape[0])
        self.xp = xp
        self.scales = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0))
        self.C = weighted(rows.C, self.scales, rows.C.shape[0])
        self.b = rows.b * self.scales
        self.is_inequality = rows.is_inequality

    def start(self, x: Array, beta: Array) -> Split:
        w = beta * self.C.forward(x)
        return Split([self.xp.zeros_like(w)], [w])

    def step(self, x: Array, old: Split, beta: Array) -> tuple[Split, Array]:
        """Returns the new variables, and the pull."""
        xp = self.xp
        Cx = self.C.forward(x)
        t = _relaxed(Cx, old.u[0], old.w[0], beta)
        excess = t - beta * self.b
        u = xp.where(self.is_inequality, xp.maximum(excess, 0.0), excess)
        w = t - 2 * u
        return Split([u], [w]), self.C.adjoint(beta * Cx - w)

    def multipliers(self, split: Split) -> Array:
        """Of the caller's rows."""
        return split.u[0] * self.scales
