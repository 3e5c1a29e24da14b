"""The alternating direction method of multipliers, over-relaxed (Eckstein and Bertsekas, 1992).

The penalty on W x, the terms that treat each entry alone, and any constraints are each split off as
a block. An iteration is one linear solve and a cheap step for each block, with no inner loop.
"""

from __future__ import annotations

import math

from gpuls.certificates.statement import Point
from gpuls.certificates.transform_gap import Duals, Separable, TransformProof
from gpuls.certificates.verdict import Candidate, Verdict, of_batch
from gpuls.maps.diagonal import Identity
from gpuls.maps.gradient import Field
from gpuls.methods.transform.balance import Balance
from gpuls.methods.transform.blocks import PenaltyBlock, PointBlock, RowBlock
from gpuls.methods.transform.flat import flat_fit
from gpuls.methods.transform.preconditioners import Penalties
from gpuls.methods.transform.repair import repaired
from gpuls.methods.transform.schedule import Schedule
from gpuls.methods.transform.x_step import x_step_for
from gpuls.progress import Monitor
from gpuls.typing import Array

# The penalty of the other blocks, over rho times the squared column norms of W.
BETA = 0.2
# Steps are found in float32 from this tol up, if rho and |d| are within this factor of 1.
SINGLE_FROM, SINGLE_RANGE = 1e-6, 1e10


class Admm:
    name = "admm"

    def __init__(
        self, proof: TransformProof, start: Point, age: int, tol: float, monitor: Monitor
    ) -> None:
        problem, backend, xp = proof.problem, proof.problem.backend, proof.problem.backend.xp
        transform, misfit = proof.transform, proof.separable
        self.proof, self.problem, self.age = proof, problem, age
        self.balance = Balance(proof, monitor)
        self.x = x = _first_x(proof) if start.x is None else backend.widen(start.x)
        u = transform.zeros(x) if start.u is None else transform.split(backend.widen(start.u))
        self.rho = _first_rho(proof, x)
        self.beta = BETA * xp.mean(transform.W.column_squares()) * self.rho
        self.schedule = Schedule(backend, tol, self.rho)

        self.penalty = PenaltyBlock(proof, x, u, self.rho)
        self.rows = proof.rows and RowBlock(proof.rows, x, self.beta)
        splits_misfit = misfit is not None and misfit.curvature.shape[1] > 1
        self.points = None
        if splits_misfit or proof.box is not None or problem.penalty.l2.shape[1] > 1:
            own_misfit = misfit if splits_misfit else None
            held = xp.zeros_like(x) if start.u is None else _held(proof, own_misfit, x, u)
            self.points = PointBlock(proof, own_misfit, x, held, self.beta)

        [strays] = backend.read(xp.max(xp.maximum(self.rho, 1 / self.rho)))
        single = tol >= SINGLE_FROM and max(strays, problem.facts.data) < SINGLE_RANGE
        A = None if splits_misfit else problem.A
        self.solver = x_step_for(problem, A, self.rows.C if self.rows else None, x, single)
        self._tune_solver()
        self._best: tuple[Array, Array] | None = None
        self._gap = backend.full(problem.count, 1.0)

    def advance(self, count: int) -> None:
        for _ in range(count):
            pull = self.penalty.step(self.x, self.rho)
            if self.points is not None:
                pull = self.points.step(self.x, self.beta, pull)
            elif self.problem.facts.ridge:
                pull = pull + self.problem.penalty.l2 * self.x
            if self.rows is not None:
                pull = pull + self.rows.step(self.x, self.beta)
            self.x = self.solver.step(self.x, pull)
        self.age += count

    def look(self, is_last: bool) -> tuple[Verdict, Duals]:
        problem, proof, backend = self.problem, self.proof, self.problem.backend
        y = problem.d - problem.A.forward(self.x)
        self.solver.refresh(self.x, y)
        x = self._answer()
        objective = problem.objective(x, y if x is self.x else None)
        is_due = self.schedule.proof_is_due(objective, self.age)
        x, objective = self._lowest(x, objective)

        duals = Duals(self.penalty.u, y, self.rows.multipliers if self.rows else None)
        if not proof.has_curvature and (is_due or is_last):
            held = self.points.u if self.points else None
            duals = repaired(self.balance, self.solver, x, self.x, duals, held, self.rho)
        if proof.has_curvature or is_due or is_last:
            verdict = proof.judge(x, duals)
            self._gap = verdict.error
        else:
            # The objective has not risen since the last proof, so that one's gap still stands.
            nothing = backend.zeros(problem.count)
            primal = nothing if self.rows is None else nothing + 1
            verdict = of_batch(
                backend, Candidate(x, duals.of_rows), objective, self._gap, primal, nothing
            )

        self._rescale(self.schedule.factor(self.rho, *self._state()))
        return verdict, duals

    def _state(self) -> tuple[Field, Field]:
        """Every block's multiplier and copy of B x, scaled as if each had the penalty rho."""
        u, v = list(self.penalty.u), self.penalty.copy_of_image(self.rho)
        scale = self.problem.backend.xp.sqrt(self.beta / self.rho)
        for block in (self.points, self.rows):
            if block is not None:
                u.append(block.u / scale)
                v.append((block.w + block.u) * (scale / self.beta))
        return u, v

    def _answer(self) -> Array:
        """Each block's own copy of x has that block's zeros or bounds exactly."""
        xp = self.problem.backend.xp
        x = self.x if self.points is None else self.points.v
        if isinstance(self.proof.transform.W, Identity):
            is_zero = self.penalty.copy_of_image(self.rho)[0] == 0
            x = self.problem.clip(xp.where(is_zero, xp.zeros_like(x), x))
        return x

    def _lowest(self, x: Array, objective: Array) -> tuple[Array, Array]:
        """The best point so far. Under constraints, objectives cannot be compared."""
        xp = self.problem.backend.xp
        if self._best is not None and self.rows is None:
            is_lower = objective <= self._best[1]
            x = xp.where(is_lower[:, None], x, self._best[0])
            objective = xp.where(is_lower, objective, self._best[1])
        self._best = x, objective
        return self._best

    def _rescale(self, factor: Array | float) -> None:
        self.rho = factor * self.rho
        self.beta = factor * self.beta
        for block in (self.penalty, self.points, self.rows):
            if block is not None:
                block.rescale(factor)
        self._tune_solver()

    def _tune_solver(self) -> None:
        shift = self.problem.penalty.l2 if self.points is None else self.beta
        self.solver.tune(Penalties(self.rho, self.beta, shift))


def _held(proof: TransformProof, misfit: Separable | None, x: Array, u: Field) -> Array:
    """The multiplier of the block of single entries, if x and u were the answer."""
    problem, transform = proof.problem, proof.transform
    held = -transform.W.adjoint(transform.joined(u))
    return (
        held if misfit is not None else held + problem.A.adjoint(problem.d - problem.A.forward(x))
    )


def _first_x(proof: TransformProof) -> Array:
    """The best constant if W is a gradient, plus the best multiple of the slope there."""
    problem, backend, xp, A = (
        proof.problem,
        proof.problem.backend,
        proof.problem.backend.xp,
        proof.problem.A,
    )
    x = backend.zeros((problem.count, A.shape[1]), problem.d.dtype)
    if proof.transform.W.gradient is not None:
        x = flat_fit(problem)
    if proof.separable is not None:
        return problem.clip(xp.where(proof.separable.curvature > 0, proof.separable.centre, x))
    g = A.adjoint(problem.d - A.forward(x))
    image = A.forward(g)
    return problem.clip(
        x + backend.ratio(backend.dot(g, g), backend.dot(image, image))[:, None] * g
    )


def _first_rho(proof: TransformProof, x: Array) -> Array:
    """The size of u over that of W x."""
    problem, backend, xp, W = (
        proof.problem,
        proof.problem.backend,
        proof.problem.backend.xp,
        proof.transform.W,
    )
    levels = problem.penalty.lam * xp.mean(problem.penalty.weights, axis=-1)
    spread = backend.norm(W.forward(x)) / math.sqrt(max(W.shape[0], 1))
    neutral = xp.mean(problem.A.typical_squares(), axis=-1) / xp.mean(W.column_squares())
    rho = backend.ratio(levels, spread)
    rho = xp.where(rho > 0, xp.minimum(rho, 100 * neutral), neutral)
    return xp.where(rho > 0, rho, 1.0)[:, None]
