"""Proofs that a program is infeasible or unbounded.

Both rest on sums that must be zero, or of one sign. Those may be off by their rounding and by
nothing more: a combination that leaks, however slowly, proves nothing.
"""

from __future__ import annotations

import math

from gpuls.certificates.program import Program
from gpuls.certificates.tolerances import CLASH, OPERATOR_ROUNDING, ROUNDING
from gpuls.certificates.verdict import INFEASIBLE, UNBOUNDED, Verdict
from gpuls.maps.base import LinearMap
from gpuls.typing import Array

# A smooth objective must still be falling this many times further out than x is, and at no less
# than this share of its first rate. By convexity it then falls at that rate all the way there.
HORIZON = 1e100
STILL_FALLING = 1e-3


def _rounding(M: LinearMap) -> float:
    return ROUNDING * M.backend.eps * (1 if M.explicit else OPERATOR_ROUNDING)


def _is_clear(program: Program, parts: Array) -> Array:
    """Whether a sum is positive beyond doubt."""
    xp = program.backend.xp
    share = max(CLASH, ROUNDING * max(program.eps, program.backend.eps))
    return xp.sum(parts) > share * xp.sum(xp.abs(parts))


def with_farkas(program: Program, verdict: Verdict, y: Array) -> Verdict | None:
    """The verdict `infeasible`, if y'(C x - b) > 0 for every x in the box."""
    backend = program.backend
    xp = backend.xp
    P = program
    y = xp.where(P.e > 0, 0.0, xp.where(P.is_inequality, xp.maximum(y, 0.0), y))
    y = y / 2.0 ** xp.ceil(xp.log2(backend.largest(xp.abs(y))))
    g = P.C.adjoint(y)
    terms = P.C.column_terms(y)
    is_nil = xp.abs(g) <= _rounding(P.C) * terms
    wall = xp.where(is_nil, P.nearest, xp.where(g > 0, P.lb, P.ub))
    parts = xp.concat([g * wall, -y * P.b, -_rounding(P.C) * terms * xp.abs(wall)])
    if not backend.read(_is_clear(P, parts))[0]:
        return None
    return verdict._replace(
        point=verdict.point._replace(y=y, z=xp.where(is_nil, 0.0, g)), finding=INFEASIBLE
    )


def with_ray(program: Program, verdict: Verdict, ray: Array, tol: float) -> Verdict | None:
    """The verdict `unbounded`, if its x is feasible, nothing opposes the ray, and it descends."""
    backend = program.backend
    xp = backend.xp
    P = program
    ray = ray / 2.0 ** xp.ceil(xp.log2(backend.largest(xp.abs(ray))))
    change = P.C.forward(ray)
    leak = xp.where(P.is_inequality, change, xp.abs(change))
    is_open = xp.all(leak <= _rounding(P.C) * P.C.row_terms(ray))
    is_walled = xp.isfinite(xp.where(ray > 0, P.ub, P.lb)) | (P.q > 0)
    is_open = is_open & ~xp.any(is_walled & (ray != 0))
    if P.Q is not None:
        is_open = is_open & xp.all(xp.abs(P.Q.forward(ray)) <= _rounding(P.Q) * P.Q.row_terms(ray))
    if not (verdict.primal_residual <= tol and backend.read(is_open)[0]):
        return None
    if not backend.read(_descends(P, verdict.point.x, ray))[0]:
        return None
    return verdict._replace(point=verdict.point._replace(ray=ray), finding=UNBOUNDED)


def _descends(program: Program, x: Array, ray: Array) -> Array:
    backend = program.backend
    xp = backend.xp
    P = program
    rates = P.c * ray if P.l1 is None else P.c * ray + P.l1 * xp.abs(ray)
    if P.phi is None:
        return _is_clear(P, -rates)
    first = backend.dot(P.phi.gradient(x) + P.c, ray)
    start = P.phi.value(x)
    length = min(HORIZON, 1 / math.sqrt(backend.tiny)) * (1 + backend.largest(xp.abs(x)))
    far = x + length * ray
    rates = rates + P.phi.gradient(far) * ray
    fall = start - P.phi.value(far) - length * backend.dot(P.c, ray)
    keeps_on = (xp.sum(rates) <= STILL_FALLING * first) & (fall >= -length * xp.sum(rates) / 2)
    return _is_clear(P, -rates) & keeps_on
