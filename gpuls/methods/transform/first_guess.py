"""Where ADMM starts."""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.transform_gap import TransformProof
from gpuls.maps.gradient import Field
from gpuls.methods.transform.flat import flat_fit
from gpuls.typing import Array

# A start that is nearly flat would ask for any rho. It gets at most this multiple of the one at
# which A'A and rho W'W are of a size.
MOST_RHO = 100


def first_x(proof: TransformProof) -> Array:
    """The best constant if W is a gradient, plus the best multiple of the slope there."""
    problem = proof.problem
    backend = problem.backend
    A = problem.A
    x = flat_fit(problem)
    if proof.separable is not None:
        is_seen = proof.separable.curvature > 0
        return problem.clip(backend.xp.where(is_seen, proof.separable.centre, x))
    g = A.adjoint(problem.d - A.forward(x))
    return problem.clip(_steepest_descent(backend, x, g, A.forward(g)))


@fused
def _steepest_descent(xp: Vocabulary, x: Array, g: Array, image: Array) -> Array:
    return x + xp.ratio(xp.dot(g, g), xp.dot(image, image)) * g


def first_rho(proof: TransformProof, x: Array) -> Array:
    """The size of u over that of W x, as (k, 1)."""
    problem = proof.problem
    W = proof.transform.W
    penalty = problem.penalty
    squares = problem.A.typical_squares(), W.column_squares()
    return _rho(problem.backend, penalty.lam[:, None], penalty.weights, W.forward(x), *squares)


@fused
def _rho(xp: Vocabulary, lam: Array, weights: Array, Wx: Array, of_A: Array, of_W: Array) -> Array:
    rho = xp.ratio(lam * xp.mean(weights), xp.sqrt(xp.mean(xp.inner(Wx, Wx))))
    neutral = xp.mean(of_A) / xp.mean(of_W)
    rho = xp.where(rho > 0, xp.minimum(rho, MOST_RHO * neutral), neutral)
    return xp.where(rho > 0, rho, 1.0)


def held_by_entries(proof: TransformProof, x: Array, u: Field, has_misfit_apart: bool) -> Array:
    """The multiplier of the block of single entries, if x and u were the answer."""
    problem = proof.problem
    transform = proof.transform
    held = -transform.W.adjoint(transform.joined(u))
    if has_misfit_apart:
        held = held + problem.A.adjoint(problem.d - problem.A.forward(x))
    return held
