"""The terms that ADMM splits off, each a function h of B x.

A block keeps its multiplier u and  w = rho v - u,  where v is its own copy of B x. With the
relaxation gamma, its step is

    t <- w + 2 u + gamma (rho B x - w - u),   v <- prox of h / rho at t / rho,   u <- t - rho v,

and it then pulls on x with  B'(rho B x - w).
"""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.transform import Ball, Differences, Image, field_of
from gpuls.certificates.transform_gap import Box, Rows, Separable, TransformProof
from gpuls.maps.diagonal import weighted
from gpuls.maps.gradient import Field, divergence
from gpuls.typing import Array

RELAXATION = 1.8


def _relaxed(Bx: Array, u: Array, w: Array, rho: Array) -> Array:
    return w + 2 * u + RELAXATION * (rho * Bx - w - u)


def rescaled(u: Array, w: Array, factor: Array) -> Array:
    """w for a penalty that is `factor` times as large."""
    return factor * (w + u) - u


class PenaltyBlock:
    """B is W, and u is the nearest point of the ball to t."""

    def __init__(self, proof: TransformProof, x: Array, u: Field, rho: Array) -> None:
        self.proof, self.transform = proof, proof.transform
        self.u = list(u)
        Wx = self.transform.split(self.transform.W.forward(x))
        self.w = [rho * image - part for image, part in zip(Wx, u, strict=True)]

    def step(self, x: Array, rho: Array) -> Array:
        """Returns the pull."""
        transform = self.transform
        image = transform.image(x)
        if isinstance(image, Differences):
            self.u, self.w = transform.run(
                _penalty_step, image, self.u, self.w, rho, self.proof.ball, False
            )
            return _pull_of_differences(transform.backend, image, self.w, rho)
        self.u, self.w, pull = transform.run(
            _penalty_step, image, self.u, self.w, rho, self.proof.ball, True
        )
        return transform.W.adjoint(pull[0])

    def copy_of_image(self, rho: Array) -> list[Array]:
        """v, which is exactly zero wherever u is inside its ball."""
        return [(w + u) / rho for w, u in zip(self.w, self.u, strict=True)]

    def rescale(self, factor: Array) -> None:
        self.w = [rescaled(u, w, factor) for u, w in zip(self.u, self.w, strict=True)]


@fused
def _penalty_step(
    xp: Vocabulary, image: Image, u: Field, w: Field, rho: Array, ball: Ball, gives_pull: bool
) -> list[Field]:
    Wx = field_of(xp, image)
    t = [_relaxed(*parts, rho) for parts in zip(Wx, u, w, strict=True)]
    u = ball.nearest(xp, t)
    w = [whole - 2 * part for whole, part in zip(t, u, strict=True)]
    return [u, w, [rho * Wx[0] - w[0]]] if gives_pull else [u, w]


@fused
def _pull_of_differences(xp: Vocabulary, image: Differences, w: Field, rho: Array) -> Array:
    pull = [part - rho * slope for part, slope in zip(w, field_of(xp, image), strict=True)]
    return divergence(xp, pull, image.grid)


class PointBlock:
    """B is the identity, and h holds all that treats each entry alone: the box, the ridge, and a
    separable misfit."""

    def __init__(
        self, proof: TransformProof, misfit: Separable | None, x: Array, u: Array, beta: Array
    ) -> None:
        self.backend = proof.problem.backend
        self.terms = misfit, proof.problem.penalty.l2, proof.box
        self.v, self.u = x, u
        self.w = beta * x - u

    def step(self, x: Array, beta: Array, other_pull: Array) -> Array:
        """Returns its pull plus the other."""
        self.v, self.u, self.w, pull = _point_step(
            self.backend, x, self.u, self.w, beta, *self.terms, other_pull
        )
        return pull

    def rescale(self, factor: Array) -> None:
        self.w = rescaled(self.u, self.w, factor)


@fused
def _point_step(
    xp: Vocabulary,
    x: Array,
    u: Array,
    w: Array,
    beta: Array,
    misfit: Separable | None,
    l2: Array,
    box: Box | None,
    other_pull: Array,
) -> tuple[Array, Array, Array, Array]:
    t = _relaxed(x, u, w, beta)
    if misfit is None:
        v = t / (beta + l2)
    else:
        v = (t + misfit.curvature * misfit.centre) / (beta + l2 + misfit.curvature)
    v = v if box is None else xp.clip(v, *box)
    w = 2 * beta * v - t
    return v, t - beta * v, w, other_pull + beta * x - w


class RowBlock:
    """B is the matrix of the constraints, with rows of length 1."""

    def __init__(self, rows: Rows, x: Array, beta: Array) -> None:
        self.backend = backend = rows.C.backend
        squares = rows.C.row_squares() + backend.zeros(rows.C.shape[0])
        self.scales = 1 / backend.xp.sqrt(backend.xp.where(squares > 0, squares, 1.0))
        self.C = weighted(rows.C, self.scales, rows.C.shape[0])
        self.b = rows.b * self.scales
        self.is_inequality = rows.is_inequality
        self.w = beta * self.C.forward(x)
        self.u = backend.xp.zeros_like(self.w)

    def step(self, x: Array, beta: Array) -> Array:
        xp, Cx = self.backend.xp, self.C.forward(x)
        t = _relaxed(Cx, self.u, self.w, beta)
        self.u = xp.where(self.is_inequality, xp.maximum(t - beta * self.b, 0.0), t - beta * self.b)
        self.w = t - 2 * self.u
        return self.C.adjoint(beta * Cx - self.w)

    def rescale(self, factor: Array) -> None:
        self.w = rescaled(self.u, self.w, factor)

    @property
    def multipliers(self) -> Array:
        """Of the caller's rows."""
        return self.u * self.scales
