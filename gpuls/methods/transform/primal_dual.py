"""Denoising by Chambolle and Pock's accelerated primal-dual method (2011, Algorithm 2):

    u <- the nearest point of the ball to  u + sigma D (x + theta (x - last x)),
    x <- the prox of the misfit at  x - tau D'u,

where tau falls and sigma rises as the misfit's curvature allows. Each line is one kernel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.loops import Step
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.transform import Ball, Differences, field_of
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.maps.gradient import Field, Grid, divergence
from gpuls.methods.loops import loop_for
from gpuls.methods.transform.blocks import PointBlock, stored
from gpuls.typing import Array

FIRST_TAU = 1.0  # In units of one over the least curvature.
GAMMA = 0.35  # The share of that curvature which the steps count on, as in the paper's experiments.
SINGLE_FROM = 2e-5  # The least tol for which float32 data is iterated on in float32,
SINGLE_RANGE = 1e10  # if |d| is within this factor of 1.
EVEN = 10  # The most that the curvatures of the samples may differ. Beyond it, ADMM is faster.


def suits(problem: Statement) -> bool:
    """Whether the problem is to denoise under a gradient, with about equal weights."""
    assert problem.transform is not None
    if problem.transform.gradient is None or problem.constraints is not None:
        return False
    form = problem.A.normal_form()
    if form is None or not form.is_diagonal:
        return False
    backend = problem.backend
    is_uneven = _is_uneven(backend, form.values, problem.penalty.l2)
    return not backend.read(backend.xp.max(is_uneven) if is_uneven.shape[0] > 1 else is_uneven)[0]


@fused
def _is_uneven(xp: Vocabulary, of_A: Array, l2: Array) -> Array:
    curvature = of_A + l2
    is_light = (curvature <= 0) | (EVEN * curvature < xp.largest(curvature))
    return xp.largest(xp.as_real(is_light))


@dataclass
class Variables:
    x: Array
    ahead: Array
    """x + theta (x - last x)."""
    u: list[Array]
    tau: Array
    """(k, 1)."""


class PrimalDual:
    name = "primal-dual"

    def __init__(self, proof: TransformProof, start: Point, age: int, tol: float) -> None:
        problem = proof.problem
        backend = problem.backend
        xp = backend.xp
        misfit = proof.separable
        assert misfit is not None
        self.proof = proof
        self.terms = PointBlock(misfit, problem.penalty.l2, proof.box)
        self.curvature = xp.min(misfit.curvature + problem.penalty.l2, axis=1, keepdims=True)
        is_coarse = problem.eps > backend.eps and tol >= SINGLE_FROM
        self.single = is_coarse and problem.facts.data < SINGLE_RANGE

        def in_precision(v: Array) -> Array:
            return xp.astype(v, backend.single(v), copy=False) if self.single else backend.widen(v)

        x = in_precision(problem.clip(misfit.centre) if start.x is None else start.x)
        if start.u is None:
            u = proof.transform.zeros(x)
        else:
            u = [backend.contiguous(in_precision(part)) for part in proof.transform.split(start.u)]
        tau = backend.full((problem.count, 1), 1 / (1 / FIRST_TAU + GAMMA * age))
        self.now = Variables(x, x, u, tau)
        self._iterations = loop_for(problem, Step(self._iterate, problem.A.tally))

    def advance(self, count: int) -> None:
        self._iterations.run(count, self.now)

    def _iterate(self, now: Variables) -> None:
        backend = self.proof.problem.backend
        gradient = self.proof.transform.gradient
        now.u = self._ascended(now)

        # A volume's memory peaks here, so the old overshoot goes before the new one is made.
        now.ahead = None
        now.x, now.ahead, now.tau = _descend(
            backend, now.x, now.u, gradient.grid, self.terms, now.tau, self.curvature, self.single
        )

    def _ascended(self, now: Variables) -> list[Array]:
        backend = self.proof.problem.backend
        gradient = self.proof.transform.gradient
        ball = self.proof.ball
        image = Differences(now.ahead, gradient.grid)
        ascend = partial(
            _ascend, backend, now.u, image, now.tau, self.curvature, gradient.norm_squared
        )
        if not ball.siblings:
            return ascend(ball, self.single)
        # One kernel would work out each ascent again for every channel that reads it.
        return _project(backend, ascend(None, self.single), ball, self.single)

    def look(self, is_last: bool) -> tuple[Verdict, Duals]:
        duals = Duals(self.now.u)
        return self.proof.judge(self.now.x, duals), duals


@fused
def _ascend(
    xp: Vocabulary,
    u: Field,
    image: Differences,
    tau: Array,
    curvature: Array,
    norm_squared: float,
    ball: Ball | None,
    single: bool,
) -> list[Array]:
    sigma = curvature / (norm_squared * tau)
    moved = [part + sigma * slope for part, slope in zip(u, field_of(xp, image), strict=True)]
    return _project(xp, moved, ball, single)


@fused
def _project(xp: Vocabulary, u: Field, ball: Ball | None, single: bool) -> list[Array]:
    return [stored(xp, part, single) for part in (u if ball is None else ball.nearest(xp, u))]


@fused
def _descend(
    xp: Vocabulary,
    x: Array,
    u: Field,
    grid: Grid,
    terms: PointBlock,
    tau: Array,
    curvature: Array,
    single: bool,
) -> tuple[Array, Array, Array]:
    """The new x, its overshoot, and the next tau."""
    misfit, l2, box = terms
    assert misfit is not None
    pull = misfit.curvature * (misfit.centre - x) - l2 * x + divergence(xp, u, grid)
    new = x + pull / (curvature / tau + misfit.curvature + l2)
    if box is not None:
        new = xp.clip(new, box.lb, box.ub)
    theta = 1 / xp.sqrt(1 + 2 * GAMMA * tau)
    ahead = new + theta * (new - x)
    return stored(xp, new, single), stored(xp, ahead, single), theta * tau
