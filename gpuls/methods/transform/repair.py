"""Turning the multipliers of ADMM into dual vectors that prove something.

Its u lies in the ball, but does not quite balance y. Balancing it at once would push a few groups
far out of the ball, and the proof pays for the worst. So (y, u) alternates, with momentum, between
the ball and the balance. A change of y costs only its square, and so y is made to take much of each
correction. The linear solve of ADMM, with another rho, gives just that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.loops import Step
from gpuls.certificates.transform import Ball, Divergence, Image, field_of, signal_of
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.maps.gradient import Field
from gpuls.methods.loops import loop_for
from gpuls.methods.transform.balance import Balance, allowed_part, bound_signs
from gpuls.methods.transform.blocks import stored
from gpuls.methods.transform.preconditioners import Penalties
from gpuls.methods.transform.x_step import Memory, XStep
from gpuls.progress import Monitor
from gpuls.typing import Array

FEW_ROUNDS = 2
SHARE_OF_BOUNDS = 0.75  # Their penalty, over the repair's rho times the squared column norms of W.


class Accelerated(NamedTuple):
    """A point of a convex set, and the overshoot from which the next round starts."""

    inside: Field
    ahead: Field


@dataclass
class Rounds(Generic[Memory]):
    fitted: Array
    """The point whose residual is y."""
    u: Accelerated
    held: Accelerated | None
    """The share of z that the block of single entries takes."""
    count: Array
    memory: Memory
    slope: Array
    """The share of z that does not change."""
    signs: Array
    """As `bound_signs` gives them."""
    penalties: Penalties


class Repair(Generic[Memory]):
    def __init__(self, proof: TransformProof, solver: XStep[Memory], monitor: Monitor) -> None:
        self.proof = proof
        self.solver = solver
        self.monitor = monitor
        self._balance: Balance | None = None
        step = Step(self._round, proof.problem.A.tally, per_recording=2)
        self._rounds = loop_for(proof.problem, step, solver.is_replayable)

    def repaired(
        self,
        x: Array,
        duals: Duals,
        held: Array | None,
        iterate: Array,
        memory: Memory,
        rho: Array,
        is_hopeless: bool,
    ) -> Duals:
        """For the answer x, where the solver with its memory stands at `iterate`.

        Where a proof `is_hopeless`, only a rough gap is wanted, for the caller to see.
        """
        problem = self.proof.problem
        rounds = self._first_round(x, duals, held, iterate, memory, rho)
        self._rounds.run(FEW_ROUNDS if is_hopeless else self.solver.tuning.repair_rounds, rounds)

        if self.solver.holds_misfit:
            y = problem.d - problem.A.forward(rounds.fitted)
        else:
            y = problem.backend.xp.zeros_like(problem.d)
        held = None if rounds.held is None else rounds.held.inside[0]
        duals = duals._replace(u=rounds.u.inside, y=y)
        del rounds  # A volume's memory peaks in the balance, which needs no more of them.
        self._balance = self._balance or Balance(self.proof, self.monitor)
        return self._balance.closed(x, duals, held)

    def _first_round(
        self, x: Array, duals: Duals, held: Array | None, iterate: Array, memory: Memory, rho: Array
    ) -> Rounds[Memory]:
        proof = self.proof
        problem = proof.problem
        backend = problem.backend
        nothing = backend.zeros((problem.count, 1))
        slope = problem.penalty.l2 * x if problem.facts.ridge else nothing
        rho = self.solver.tuning.share_of_u * rho
        signs = self._signs(x)
        beta = SHARE_OF_BOUNDS * backend.xp.mean(proof.transform.W.column_squares()) * rho
        first_held = None
        if signs is not None:
            held = allowed_part(backend, held - slope, signs)
            first_held = Accelerated([held], [held])
        if proof.rows is not None:
            slope = slope + proof.rows.C.adjoint(duals.of_rows)

        penalties = Penalties(rho, beta, nothing if signs is None else beta)
        fitted, memory = self.solver.for_repair(memory, iterate, penalties)
        u = Accelerated(list(duals.u), list(duals.u))
        return Rounds(fitted, u, first_held, nothing, memory, slope, signs, penalties)

    def _signs(self, x: Array) -> Array | None:
        """As `bound_signs`. A separable misfit can take either sign wherever it has weight."""
        signs = bound_signs(self.proof, x)
        if self.solver.holds_misfit:
            return signs
        assert self.proof.separable is not None
        curvature = self.proof.separable.curvature
        xp = self.proof.problem.backend.xp
        return xp.where(curvature > 0, 2.0, 0 * curvature if signs is None else signs)

    def _round(self, now: Rounds[Memory]) -> None:
        transform = self.proof.transform
        rho, beta, _ = now.penalties

        # Balance y and u, by a step of the fitted point.
        back = transform.back(now.u.ahead)
        held = None if now.held is None else now.held.ahead[0]
        pull = transform.run(_pull, now.slope, held, back, self.solver.single)
        fitted, now.memory = self.solver.step(now.fitted, pull, now.memory)
        step = now.fitted - fitted
        now.fitted = fitted

        # Bring the multipliers back to where they may lie.
        if now.held is not None:
            now.held = _back_to_bounds(
                transform.backend, now.held, step, beta, now.count, now.signs
            )
        image = transform.image(step)
        now.u, now.count = transform.run(
            _back_to_ball, now.u, image, rho, now.count, self.proof.ball
        )


@fused
def _pull(
    xp: Vocabulary, slope: Array, held: Array | None, back: Divergence | Array, single: bool
) -> Array:
    pull = slope + signal_of(xp, back)
    return stored(xp, pull if held is None else pull + held, single)


def _with_momentum(new: Field, old: Field, count: Array) -> Accelerated:
    momentum = count / (count + 3)
    ahead = [part + momentum * (part - last) for part, last in zip(new, old, strict=True)]
    return Accelerated(new, ahead)


@fused
def _back_to_ball(
    xp: Vocabulary, u: Accelerated, image: Image, rho: Array, count: Array, ball: Ball
) -> tuple[Accelerated, Array]:
    changes = field_of(xp, image)
    balanced = [part - rho * change for part, change in zip(u.ahead, changes, strict=True)]
    return _with_momentum(ball.nearest(xp, balanced), u.inside, count), count + 1


@fused
def _back_to_bounds(
    xp: Vocabulary, held: Accelerated, step: Array, beta: Array, count: Array, signs: Array
) -> Accelerated:
    allowed = allowed_part(xp, held.ahead[0] - beta * step, signs)
    return _with_momentum([allowed], held.inside, count)
