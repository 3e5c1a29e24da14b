"""Turning the multipliers of ADMM into dual vectors that prove something.

Its u lies in the ball, but does not quite balance y. Balancing it at once would push a few groups
far out of the ball, and the proof pays for the worst. So (y, u) alternates, with momentum, between
the ball and the balance. A change of y costs only its square, and so y is made to take most of each
correction. The linear solve of ADMM, with a smaller rho, gives just that.
"""

from __future__ import annotations

import copy

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.transform import Ball, Image, field_of
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.maps.gradient import Field
from gpuls.methods.transform.balance import Balance, allowed_part, bound_signs, imbalance
from gpuls.methods.transform.preconditioners import Penalties
from gpuls.methods.transform.x_step import XStep
from gpuls.typing import Array

ROUNDS = 18
SHARE_OF_U = 0.2  # of the rho of ADMM
SHARE_OF_BOUNDS = 0.75  # of that share, times the squared column norms of W


def repaired(
    balance: Balance,
    solver: XStep,
    x: Array,
    fitted: Array,
    duals: Duals,
    held: Array | None,
    rho: Array,
) -> Duals:
    """For the answer x, where y is the residual at `fitted`, at which `solver` stands.

    `held` is the share of z that the block of single entries takes, if there is such a block.
    """
    proof, problem, backend = balance.proof, balance.problem, balance.backend
    xp, transform, A = backend.xp, proof.transform, problem.A
    slope = problem.penalty.l2 * x if problem.facts.ridge else backend.zeros((1, 1))
    signs = _signs(proof, x, solver)
    if signs is not None:
        held = ahead_held = allowed_part(backend, held - slope, signs)
    if proof.rows is not None:
        slope = slope + proof.rows.C.adjoint(duals.of_rows)

    rho = SHARE_OF_U * rho
    beta = SHARE_OF_BOUNDS * xp.mean(transform.W.column_squares()) * rho * float(signs is not None)
    solver = copy.copy(solver)
    solver.tune(Penalties(rho, 0 * rho, beta))
    u = ahead = duals.u
    for count in range(ROUNDS):
        momentum = count / (count + 3)
        pull = transform.run(
            imbalance, slope if signs is None else slope + ahead_held, transform.back(ahead)
        )
        fitted, last = solver.step(fitted, pull), fitted
        step = last - fitted
        u, ahead = transform.run(
            _back_to_ball, ahead, u, transform.image(step), rho, momentum, proof.ball
        )
        if signs is not None:
            held, ahead_held = _back_to_bounds(
                backend, ahead_held, held, step, beta, momentum, signs
            )

    if solver.holds_misfit:
        return balance.closed(
            x, duals._replace(u=u, y=problem.d - A.forward(fitted)), None if signs is None else held
        )
    return balance.closed(x, duals._replace(u=u, y=xp.zeros_like(problem.d)), held)


def _signs(proof: TransformProof, x: Array, solver: XStep) -> Array | None:
    """As `bound_signs`. A separable misfit can take either sign wherever it has weight."""
    signs = bound_signs(proof, x)
    if solver.holds_misfit:
        return signs
    assert proof.separable is not None
    xp = proof.problem.backend.xp
    return xp.where(
        proof.separable.curvature > 0,
        2.0,
        0 * proof.separable.curvature if signs is None else signs,
    )


@fused
def _back_to_ball(
    xp: Vocabulary, ahead: Field, last: Field, image: Image, rho: Array, momentum: float, ball: Ball
) -> list[Field]:
    """The nearest point of the ball to a balanced u, and its overshoot."""
    balanced = [
        part - rho * change for part, change in zip(ahead, field_of(xp, image), strict=True)
    ]
    u = ball.nearest(xp, balanced)
    return [u, [part + momentum * (part - old) for part, old in zip(u, last, strict=True)]]


@fused
def _back_to_bounds(
    xp: Vocabulary,
    ahead: Array,
    last: Array,
    step: Array,
    beta: Array,
    momentum: float,
    signs: Array,
) -> tuple[Array, Array]:
    held = allowed_part(xp, ahead - beta * step, signs)
    return held, held + momentum * (held - last)
