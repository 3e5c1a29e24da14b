"""The starting point of the interior-point method."""

from __future__ import annotations

from gpuls.backends.generic import Backend
from gpuls.linalg.kkt import Accuracy, cut
from gpuls.methods.ipm.form import Form, PrimalDual
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.scaling import first_guess
from gpuls.typing import Array

DIRECT_ACCURACY = 1e-6  # The start's solves need be no more exact than this.
ITERATIVE_ACCURACY = 1e-2  # Iterative solves may be rougher still.
OVERSHOOT = 1.5  # Mehrotra shifts s and z by this multiple of their most negative entry.
LEAST_SHIFT = 0.1  # This is the floor of his second shift, which would be zero if s'z were.
FAR = 1e3  # A slack this many times the size of the start is no guide to mu.
LEAST_SLACK = 1e-2  # A nearer bound gets no larger multiplier.


def starting_point(form: Form, newton: Newton, guess: Array | None) -> PrimalDual:
    """Mehrotra's: least-squares solutions for x and for y, shifted well inside the orthant."""
    if form.program.phi is not None:
        return _start_inside(form, first_guess(form.program, guess))
    v = _least_squares(form, newton)
    return _made_positive(form.backend, v) if form.pairs else v


def _least_squares(form: Form, newton: Newton) -> PrimalDual:
    """With s = z = 1, Newton's equations are those of a least-squares problem."""
    backend = form.backend
    xp = backend.xp
    w = backend.clip(xp.zeros_like(form.lb), form.lb, form.ub)
    y = backend.zeros(form.equalities)
    ones = backend.full(form.pairs, 1.0)
    zeros = backend.zeros(form.pairs)
    newton.factor(PrimalDual(w, y, ones, ones))

    r = form.residuals(PrimalDual(w, y, zeros, zeros))
    share = DIRECT_ACCURACY if newton.system.engine.is_direct else ITERATIVE_ACCURACY
    allowed = share * (1 + backend.norm(r.dual) + backend.norm(r.rows))
    accuracy = Accuracy(allowed, allowed)
    both = r._replace(bounds=xp.zeros_like(r.bounds))
    if form.is_linear:
        primal = newton.direction(both._replace(dual=xp.zeros_like(w)), zeros, accuracy)
        dual = newton.direction(both._replace(rows=xp.zeros_like(r.rows)), zeros, accuracy)
    else:
        primal = dual = newton.direction(both, zeros, accuracy)
    s = primal.s + xp.concat([r.bounds, backend.zeros(form.program.inequalities)])
    return PrimalDual(w + primal.w, dual.y, s, dual.z)


def _made_positive(backend: Backend, v: PrimalDual) -> PrimalDual:
    xp = backend.xp
    s = v.s + OVERSHOOT * backend.largest(-v.s)
    z = v.z + OVERSHOOT * backend.largest(-v.z)

    # A second shift evens out the products s z. A far bound counts as if it were nearer, and its
    # multiplier shrinks to match.
    near = xp.minimum(s, FAR * (1 + backend.largest(xp.abs(v.w))))
    overlap = backend.dot(near, z) / 2
    shift_s = xp.maximum(backend.ratio(overlap, xp.sum(z)), LEAST_SHIFT)
    shift_z = xp.maximum(backend.ratio(overlap, xp.sum(near)), LEAST_SHIFT)
    return v._replace(s=s + shift_s, z=(z + shift_z) * (near + shift_s) / (s + shift_s))


def _start_inside(form: Form, w: Array) -> PrimalDual:
    """A start with no bound residual; steps then keep x strictly inside its bounds."""
    backend = form.backend
    xp = backend.xp
    s_bounds = form.P.forward(w) - form.bound
    _, s_rows = cut(form.program.b - form.program.C.forward(w), form.equalities)
    s = xp.concat([s_bounds, xp.maximum(xp.abs(s_rows), 1.0)])
    return PrimalDual(w, backend.zeros(form.equalities), s, 1 / xp.maximum(s, LEAST_SLACK))
