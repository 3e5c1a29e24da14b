"""The shortest of a least-squares problem's minimizers (Adlers, 5.5)."""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate
from gpuls.linalg.basis import basis_of, can_factor_cheaply, orthonormal_basis
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.stack import stack


def shortest_program(
    program: Program, A: LinearMap, point: Candidate, tol: float
) -> Program | None:
    """The program that minimizes |x| among the minimizers, given one; None if it is unique.

    They are the feasible points that share its A x and c'x. A variable with a multiplier or an l2
    term is the same in all of them, and fixing it gives the rest an interior.
    """
    backend = program.backend
    xp = backend.xp
    P = program
    m, n = P.C.shape
    x = point.x
    z = point.z
    norms = xp.sqrt(A.column_squares())
    size = backend.norm(P.b[: P.fitted]) + backend.norm(norms * x)
    is_fixed = (P.q > 0) | (xp.abs(z) > tol * norms * size)
    if can_factor_cheaply(A) and A.entries:
        # Independent rows with the same span, chosen on unit columns so that units do not matter.
        Q = basis_of(A).Q
        if Q.shape[1] == n:
            return None
        A = dense_map(backend, orthonormal_basis(backend, A.dense().T @ Q).Q.T)
    same = stack([A, dense_map(backend, P.c[None, :])])
    rest = P.fitted + backend.arange(m - P.fitted)
    C = stack([same, P.C.take_rows(rest)])
    return replace(
        P,
        c=xp.zeros_like(x),
        q=xp.ones_like(x),
        C=C,
        b=xp.concat([same.forward(x), xp.take(P.b, rest)]),
        e=backend.zeros(C.shape[0]),
        lb=xp.where(is_fixed, x, P.lb),
        ub=xp.where(is_fixed, x, P.ub),
        fitted=0,
    )
