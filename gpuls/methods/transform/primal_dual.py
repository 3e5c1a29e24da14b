"""Denoising by Chambolle and Pock's accelerated primal-dual method (2011, Algorithm 2):

    u <- the nearest point of the ball to  u + sigma D (x + theta (x - last x)),
    x <- the prox of the misfit at  x - tau D'u,

where tau falls and sigma rises as the misfit's curvature allows. Each line is one kernel.
"""

from __future__ import annotations

import math

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.statement import Point
from gpuls.certificates.transform import Ball, Differences, field_of
from gpuls.certificates.transform_gap import Box, Duals, Separable, TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.maps.gradient import Field, Grid, divergence
from gpuls.progress import Monitor
from gpuls.typing import Array

FIRST_TAU = 1.0  # over the least curvature
GAMMA = 0.35  # the share of that curvature which the steps count on
SINGLE_FROM = 2e-5  # the least tol for which float32 data is iterated on in float32


class PrimalDual:
    name = "primal-dual"

    def __init__(
        self, proof: TransformProof, start: Point, age: int, tol: float, monitor: Monitor
    ) -> None:
        problem, backend, xp = proof.problem, proof.problem.backend, proof.problem.backend.xp
        assert proof.separable is not None
        self.proof = proof
        self.misfit = proof.separable
        self.curvature = xp.min(self.misfit.curvature + problem.penalty.l2, axis=1, keepdims=True)
        self.single = problem.eps > backend.eps and tol >= SINGLE_FROM and problem.facts.data < 1e10

        def stored(v: Array) -> Array:
            return xp.astype(v, backend.single(v), copy=False) if self.single else backend.widen(v)

        self.x = self.ahead = stored(
            problem.clip(self.misfit.centre) if start.x is None else start.x
        )
        self.u = proof.transform.zeros(self.x)
        if start.u is not None:
            self.u = [backend.contiguous(stored(part)) for part in proof.transform.split(start.u)]
        self.tau = 1 / (1 / FIRST_TAU + GAMMA * age)

    def advance(self, count: int) -> None:
        proof, backend = self.proof, self.proof.problem.backend
        gradient, l2 = proof.transform.gradient, proof.problem.penalty.l2
        for _ in range(count):
            sigma = 1 / (gradient.norm_squared * self.tau)
            image = Differences(self.ahead, gradient.grid)
            self.u = _ascend(backend, self.u, image, sigma, self.curvature, proof.ball, self.single)
            del image, self.ahead

            theta = 1 / math.sqrt(1 + 2 * GAMMA * self.tau)
            terms = self.misfit, l2, proof.box
            steps = self.tau, self.curvature, theta
            self.x, self.ahead = _descend(
                backend, self.x, self.u, gradient.grid, *terms, *steps, self.single
            )
            self.tau *= theta

    def look(self, is_last: bool) -> tuple[Verdict, Duals]:
        duals = Duals(self.u)
        return self.proof.judge(self.x, duals), duals


@fused
def _ascend(
    xp: Vocabulary,
    u: Field,
    image: Differences,
    sigma: float,
    curvature: Array,
    ball: Ball,
    single: bool,
) -> list[Array]:
    moved = [
        part + sigma * curvature * slope for part, slope in zip(u, field_of(xp, image), strict=True)
    ]
    return [xp.single(part) if single else part for part in ball.nearest(xp, moved)]


@fused
def _descend(
    xp: Vocabulary,
    x: Array,
    u: Field,
    grid: Grid,
    misfit: Separable,
    l2: Array,
    box: Box | None,
    tau: float,
    curvature: Array,
    theta: float,
    single: bool,
) -> list[Array]:
    """The new x, and its overshoot."""
    pull = misfit.curvature * (misfit.centre - x) - l2 * x + divergence(xp, u, grid)
    new = x + pull / (curvature / tau + misfit.curvature + l2)
    new = new if box is None else xp.clip(new, *box)
    return [xp.single(v) if single else v for v in (new, new + theta * (new - x))]
