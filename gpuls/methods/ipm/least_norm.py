"""The shortest of a least-squares problem's minimizers (Adlers, 5.5)."""

from __future__ import annotations

from dataclasses import replace

from gpuls.linalg.least_squares import orthonormal_basis
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.stack import stack
from gpuls.methods.ipm.certificates import Solution
from gpuls.methods.ipm.program import Program
from gpuls.methods.ipm.solver import Settings, solve_program
from gpuls.progress import Monitor
from gpuls.typing import Array


def least_norm(
    program: Program,
    A: LinearMap,
    x: Array,
    z: Array,
    tol: float,
    monitor: Monitor,
    settings: Settings,
) -> Solution | None:
    """Minimize |x| among the minimizers, given one with its bound multipliers; None if unique.

    They are the feasible points that share its A x and c'x. A variable with a multiplier or an l2
    term is the same in all of them, and fixing it gives the rest an interior.
    """
    backend, xp, P, (m, n) = program.backend, program.backend.xp, program, program.C.shape
    norms = xp.sqrt(A.column_squares())
    size = backend.norm(P.b[: P.squares]) + backend.norm(norms * x)
    is_fixed = (P.q > 0) | (xp.abs(z) > tol * norms * size)
    if isinstance(A, Dense) and A.entries:
        # Independent rows with the same span, chosen on unit columns so that units do not matter.
        Q, _ = orthonormal_basis(backend, A.dense())
        if Q.shape[1] == n:
            return None
        A = dense_map(backend, orthonormal_basis(backend, A.dense().T @ Q)[0].T)
    same = stack([A, dense_map(backend, P.c[None, :])])
    rest = P.squares + backend.arange(m - P.squares)
    C = stack([same, P.C.take_rows(rest)])
    nearest = replace(
        P,
        c=xp.zeros_like(x),
        q=xp.ones_like(x),
        C=C,
        b=xp.concat([same.forward(x), xp.take(P.b, rest)]),
        e=backend.zeros(C.shape[0]),
        lb=xp.where(is_fixed, x, P.lb),
        ub=xp.where(is_fixed, x, P.ub),
        squares=0,
    )
    return solve_program(nearest, tol, monitor, settings)
