"""The alternating direction method of multipliers, over-relaxed (Eckstein and Bertsekas, 1992).

The penalty on W x, the terms that treat each entry alone, and any constraints are each split off as
a block. An iteration is a cheap step for each block, and then one linear solve for x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.loops import Step
from gpuls.certificates.statement import Point
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Candidate, Verdict, of_batch
from gpuls.maps.diagonal import Identity
from gpuls.methods.loops import loop_for
from gpuls.methods.transform import first_guess
from gpuls.methods.transform.blocks import PenaltyBlock, PointBlock, RowBlock, Split, point_step
from gpuls.methods.transform.preconditioners import Penalties
from gpuls.methods.transform.repair import Repair
from gpuls.methods.transform.schedule import Block, Schedule, factor_from_changes
from gpuls.methods.transform.x_step import Memory, XStep
from gpuls.progress import Monitor
from gpuls.typing import Array

BETA = 0.2  # The penalty of the other blocks, over rho times the squared column norms of W.
FAR = 30  # An objective that still falls by this many times tol cannot be proved yet.
REFRESH_FROM = 20  # The iterations after which the slope of the misfit is first recomputed.


@dataclass
class Variables(Generic[Memory]):
    """What an iteration changes, and the penalties that it uses."""

    x: Array
    inside: Array
    """The copy of x that is exactly within its bounds, if the entries have a block."""
    of_penalty: Split
    of_points: Split | None
    of_rows: Split | None
    penalties: Penalties
    memory: Memory

    def blocks(self) -> list[Block]:
        others = [split for split in (self.of_points, self.of_rows) if split is not None]
        first = Block(self.of_penalty, self.penalties.rho)
        return [first, *(Block(split, self.penalties.beta) for split in others)]


@dataclass
class Survey:
    """What a look finds."""

    y: Array
    """The residual at the iterate."""
    objective: Array
    fall: Array
    """The largest relative change of an objective since the last look."""
    best_x: Array
    best_objective: Array
    factor: Array
    """What the changes since the last look suggest for rho."""
    blocks: list[Block]


class Admm(Generic[Memory]):
    name = "admm"

    def __init__(
        self,
        proof: TransformProof,
        solver: XStep[Memory],
        start: Point,
        age: int,
        tol: float,
        monitor: Monitor,
    ) -> None:
        problem = proof.problem
        backend = problem.backend
        self.proof = proof
        self.problem = problem
        self.solver = solver
        self.age = age
        self.tol = tol
        self.schedule = Schedule(tol, solver.tuning.cut)
        self.repair = Repair(proof, solver, monitor)

        self.rows = None if proof.rows is None else RowBlock(proof.rows)
        self.points = None
        if not solver.holds_misfit or proof.box is not None or problem.penalty.l2.shape[1] > 1:
            misfit = None if solver.holds_misfit else proof.separable
            self.points = PointBlock(misfit, problem.penalty.l2, proof.box)
        # Only the last pull may be rounded, since the others are added to it.
        is_alone = self.points is None and not problem.facts.ridge
        self.penalty = PenaltyBlock(proof, solver.single and is_alone)

        self.now = self._first_variables(start)
        self._first_rho = self.now.penalties.rho
        self._refreshed_at = age
        endless = backend.full(problem.count, math.inf)
        self.survey = Survey(
            y=None,
            objective=endless,
            fall=None,
            best_x=self.now.x,
            best_objective=endless,
            factor=None,
            blocks=self.now.blocks(),
        )
        self._unproved = self._verdict_without_proof(backend.full(problem.count, 1.0))

        tally = problem.A.tally
        self._iterations = loop_for(problem, Step(self._iterate, tally), solver.is_replayable)
        self._looks = loop_for(problem, Step(self._survey, tally, 1), solver.is_replayable)

    def _first_variables(self, start: Point) -> Variables[Memory]:
        proof = self.proof
        backend = self.problem.backend
        transform = proof.transform
        x = first_guess.first_x(proof) if start.x is None else backend.widen(start.x)
        u = transform.zeros(x) if start.u is None else transform.split(backend.widen(start.u))
        rho = first_guess.first_rho(proof, x)
        beta = BETA * backend.xp.mean(transform.W.column_squares()) * rho
        penalties = Penalties(rho, beta, self.problem.penalty.l2 if self.points is None else beta)

        of_points = None
        if self.points is not None:
            held = backend.xp.zeros_like(x)
            if start.u is not None:
                held = first_guess.held_by_entries(proof, x, u, self.solver.holds_misfit)
            of_points = Split([held], [beta * x - held])
        return Variables(
            x=x,
            inside=None if self.points is None else x,
            of_penalty=self.penalty.start(x, u, rho),
            of_points=of_points,
            of_rows=None if self.rows is None else self.rows.start(x, beta),
            penalties=penalties,
            memory=self.solver.start(x, penalties),
        )

    def advance(self, count: int) -> None:
        self._iterations.run(count, self.now)
        self.age += count

    def _iterate(self, now: Variables[Memory]) -> None:
        problem = self.problem
        rho, beta, _ = now.penalties
        now.of_penalty, pull = self.penalty.step(now.x, now.of_penalty, rho)
        if self.points is not None:
            now.inside, now.of_points, pull = point_step(
                problem.backend, self.points, now.x, now.of_points, beta, pull, self.solver.single
            )
        elif problem.facts.ridge:
            pull = pull + problem.penalty.l2 * now.x
        if self.rows is not None and now.of_rows is not None:
            now.of_rows, pull_of_rows = self.rows.step(now.x, now.of_rows, beta)
            pull = pull + pull_of_rows
        now.x, now.memory = self.solver.step(now.x, pull, now.memory)

    def look(self, is_last: bool) -> tuple[Verdict, Duals]:
        """The verdict on the best point so far, with a proof if one is due. rho is then retuned."""
        now = self.now
        survey = self.survey
        self._looks.run(1, now, survey)
        [fall] = self.problem.backend.read(survey.fall)
        is_due = self.schedule.proof_is_due(fall, self.age) or is_last

        # The largest steps, and so the largest rounding errors, are the first.
        if is_due or self.age >= 4 * self._refreshed_at + REFRESH_FROM:
            now.memory = self.solver.refreshed(now.memory, survey.y)
            self._refreshed_at = self.age

        duals = Duals(now.of_penalty.u, survey.y)
        if self.rows is not None and now.of_rows is not None:
            duals = duals._replace(of_rows=self.rows.multipliers(now.of_rows))
        if self.proof.has_curvature:
            verdict = self.proof.judge(survey.best_x, duals)
        elif is_due:
            verdict, duals = self._prove(duals, is_hopeless=is_last and fall > FAR * self.tol)
        else:
            # The objective has not risen since the last proof, so that one's gap still stands.
            point = Candidate(survey.best_x, duals.of_rows)
            verdict = self._unproved._replace(point=point, objective=survey.best_objective)

        self._rescale(self.schedule.factor())
        return verdict, duals

    def _survey(self, now: Variables[Memory], survey: Survey) -> None:
        problem = self.problem
        backend = problem.backend
        survey.y = problem.d - problem.A.forward(now.x)
        x = self._answer(now)
        objective = problem.objective(x, survey.y if x is now.x else None)
        survey.fall = _largest_change(backend, objective, survey.objective)
        survey.objective = objective

        # Under constraints, objectives cannot be compared.
        if self.rows is None:
            best = survey.best_x, survey.best_objective[:, None]
            x, lowest = _lower(backend, (x, objective[:, None]), best)
            objective = lowest[:, 0]
        survey.best_x = x
        survey.best_objective = objective

        blocks = now.blocks()
        bias = self.solver.tuning.bias
        survey.factor = factor_from_changes(backend, blocks, survey.blocks, self._first_rho, bias)
        survey.blocks = blocks
        now.memory = self.solver.adapted(now.memory, now.x)

    def _answer(self, now: Variables[Memory]) -> Array:
        """Each block's own copy of x has that block's zeros or bounds exactly."""
        xp = self.problem.backend.xp
        x = now.x if self.points is None else now.inside
        if isinstance(self.proof.transform.W, Identity):
            is_zero = now.of_penalty.copy_of_image(now.penalties.rho)[0] == 0
            x = self.problem.clip(xp.where(is_zero, xp.zeros_like(x), x))
        return x

    def _prove(self, duals: Duals, is_hopeless: bool) -> tuple[Verdict, Duals]:
        backend = self.problem.backend
        now = self.now
        x = self.survey.best_x
        held = None if now.of_points is None else now.of_points.u[0]
        duals = self.repair.repaired(
            x, duals, held, now.x, now.memory, now.penalties.rho, is_hopeless
        )
        verdict = self.proof.judge(x, duals)
        self._unproved = self._verdict_without_proof(verdict.error)
        [nearest] = backend.read(_nearness(backend, verdict.error, self.tol))
        self.schedule.note_proof(1 / nearest if nearest else math.inf)
        return verdict, duals

    def _verdict_without_proof(self, gap: Array) -> Verdict:
        """It lacks its point and objective. Only a proof shows that constraints are met."""
        backend = self.problem.backend
        nothing = backend.zeros(self.problem.count)
        primal = nothing if self.rows is None else nothing + 1
        return of_batch(backend, Candidate(None), None, gap, primal, nothing)

    def _rescale(self, factor: float | None) -> None:
        now = self.now
        change = self.survey.factor if factor is None else factor
        splits = [block.split for block in now.blocks()]
        rho, beta, shift = now.penalties
        if factor != 1:
            rho, beta, every_w = _rescaled(self.problem.backend, rho, beta, splits, change)
            rescaled = (Split(old.u, w) for old, w in zip(splits, every_w, strict=True))
            now.of_penalty = next(rescaled)
            now.of_points = now.of_points and next(rescaled)
            now.of_rows = now.of_rows and next(rescaled)
        now.penalties = Penalties(rho, beta, shift if self.points is None else beta)
        now.memory = self.solver.tuned(now.memory, now.penalties)


@fused
def _largest_change(xp: Vocabulary, objective: Array, last: Array) -> Array:
    return xp.largest(xp.ratio(xp.abs(last - objective), objective))


@fused
def _lower(
    xp: Vocabulary, new: tuple[Array, Array], old: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Of two points with their objectives, the better one."""
    x, objective = new
    old_x, old_objective = old
    is_lower = objective <= old_objective
    return xp.where(is_lower, x, old_x), xp.where(is_lower, objective, old_objective)


@fused
def _nearness(xp: Vocabulary, error: Array, tol: float) -> Array:
    """One over the least error that is above tol, or zero if none is."""
    return xp.largest(xp.where(error > tol, xp.ratio(1.0, error), 0.0))


@fused
def _rescaled(
    xp: Vocabulary, rho: Array, beta: Array, splits: list[Split], factor: Array
) -> tuple[Array, Array, list[list[Array]]]:
    return factor * rho, factor * beta, [split.rescaled_w(factor) for split in splits]
