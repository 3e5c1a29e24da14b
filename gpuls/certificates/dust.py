"""Limits that are only the rounding of a zero.

A limit computed as a difference is often 1e-16 where zero was meant, and can make a model
infeasible in exact arithmetic. If all the row's variables are zero, its own terms cannot tell. So
those variables are given the size that they have in their other rows.
"""

from __future__ import annotations

from dataclasses import replace

from gpuls.certificates.program import Program
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

DUST = 1e-13  # A limit under this share of its row's terms, with those sizes, is zero.

# At most this many rows may lie between a variable and the nearest one that is not zero.
MAX_LINKS = 30


def is_dust(C: LinearMap, b: Array, x: Array) -> Array:
    backend = C.backend
    xp = backend.xp

    def logs(a: Array) -> Array:
        return xp.log(xp.where(a != 0, xp.abs(a), 1.0))

    N = C.entrywise(lambda a: backend.as_real(a != 0))
    L = C.entrywise(logs)
    sizes = xp.abs(x)
    for _ in range(MAX_LINKS):
        # The geometric mean, over a variable's rows, of the size at which it would match the rest.
        terms = C.row_terms(sizes)
        known = backend.as_real(terms > 0)
        count = N.adjoint(known)
        mean = xp.exp(backend.ratio(N.adjoint(logs(terms)) - L.adjoint(known), count))
        is_new = (sizes == 0) & (count > 0)
        if not backend.read(xp.any(is_new))[0]:
            break
        sizes = xp.where(is_new, mean, sizes)
    return xp.abs(b) <= DUST * C.row_terms(sizes)


def without_dust(program: Program, x: Array) -> Program:
    """The program with those limits of its constraints made zero, as seen from x."""
    xp = program.backend.xp
    P = program
    return replace(P, b=xp.where((P.e == 0) & is_dust(P.C, P.b, x), 0.0, P.b))
