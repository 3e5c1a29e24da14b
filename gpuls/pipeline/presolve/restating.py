"""Other statements of the same problem, which reach better methods."""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates.as_program import limits_of
from gpuls.certificates.statement import Statement
from gpuls.certificates.transform import Transform
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import formed
from gpuls.maps.diagonal import Identity

# A transform of up to this many entries is cheap to form and to factor with.
SMALL_TRANSFORM = 300_000


def simplified(problem: Statement, method: str) -> Statement:
    backend = problem.backend
    penalty = problem.penalty
    facts = problem.facts
    has_groups = problem.transform is not None or problem.groups is not None
    if has_groups and not problem.is_penalised:
        penalty = penalty._replace(weights=backend.zeros((1, 1)))
        return problem.restated(penalty=penalty, transform=None, groups=None)

    if problem.groups is not None:
        # Only then is the prox of a group as simple as clipping and shrinking it.
        is_simple = not facts.offset_bounds and penalty.l2.shape[1] == 1
        if not is_simple or problem.constraints is not None:
            transform = Transform(Identity(backend, problem.A.shape[1]), problem.groups)
            return problem.restated(transform=transform, groups=None)

    if problem.transform is not None and method == "auto":
        return _with_small_maps_formed(problem)

    is_on_simplex = problem.constraints is not None and limits_of(problem).simplex_row() is not None
    if is_on_simplex and problem.is_penalised and not has_groups and method == "auto":
        # There the l1 term is linear.
        return problem.restated(c=penalty.levels, penalty=penalty._replace(lam=0 * penalty.lam))
    return problem


def _with_small_maps_formed(problem: Statement) -> Statement:
    """A small problem with no groups is then a program, which has an exact method."""
    transform = problem.transform
    assert transform is not None

    def is_small(M: LinearMap) -> bool:
        return M.explicit or M.is_banded or M.shape[0] * M.shape[1] <= SMALL_TRANSFORM

    def written(M: LinearMap) -> LinearMap:
        return M if M.explicit or M.is_banded else formed(M)

    is_program = not (transform.is_curved or problem.is_complex) and transform.gradient is None
    are_small = is_small(problem.A) and is_small(transform.W)
    if not (is_program and are_small) or problem.A.stacked:
        return problem
    if transform.W.normal_form() is not None:  # Splitting solves exactly with such a W.
        return problem
    return replace(
        problem, A=written(problem.A), transform=replace(transform, W=written(transform.W))
    )
