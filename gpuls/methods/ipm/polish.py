"""Turning an interior point into one that lies exactly on its active bounds."""

from __future__ import annotations

from collections.abc import Iterator

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy
from gpuls.methods.ipm.form import Form, PrimalDual
from gpuls.methods.ipm.newton import Newton
from gpuls.typing import Array

STIFF = 1e18  # This barrier weight pins a slack to zero,
SOFT = 1e-12  # and this one leaves it alone.

# An inactive slack keeps this share of its weight, up to a limit, which holds it near where it is.
INACTIVE_SHARE = 1e-4
INACTIVE_MOST = 1e-6
ROUNDS = 3

# A slack and its multiplier that part by less than this factor are judged by their ratio.
CLEAR_TREND = 3

# A slack or multiplier that is negative by this much, in scaled units, is only rounding.
NOISE = 1e-13

# A guess is given up if it has more mistakes than this number, plus one in this many.
FEW_WRONG = 10

# Each solve cuts the residual to this share, by whether the solver is direct.
REDUCTION = {True: 1e-6, False: 1e-3}


def polish(
    form: Form, newton: Newton, v: PrimalDual, previous: PrimalDual, tol: float
) -> Iterator[tuple[Array, Array, bool]]:
    """Candidates (w, y), each the solution with a guess of the active set held as equalities,
    and whether that guess stands.

    The first guess is Tapia's: a slack is active if it shrank faster than its multiplier. Later
    ones take in the constraints that the last candidate broke, and release those that pulled the
    wrong way. The solves reuse the Newton system, with extreme weights.
    """
    backend = form.backend
    xp = backend.xp
    theta = v.z / v.s
    trend = (v.z / previous.z) / (v.s / previous.s)
    is_clear = (trend > CLEAR_TREND) | (trend < 1 / CLEAR_TREND)
    active = xp.where(is_clear, trend, theta) > 1
    is_direct = newton.system.engine.is_direct
    for _ in range(ROUNDS):
        weights = xp.where(active, STIFF, xp.minimum(SOFT + INACTIVE_SHARE * theta, INACTIVE_MOST))
        u = v._replace(s=xp.where(active, 0.0, v.s), z=xp.where(active, v.z, 0.0))
        newton.factor(v._replace(s=xp.ones_like(weights), z=weights))
        for _ in range(2):
            u = u._replace(w=_pinned(form, u.w, active))
            r = form.residuals(u)
            r = r._replace(bounds=xp.where(active[: form.bounds], 0.0, r.bounds))
            size = backend.norm(r.dual) + backend.norm(r.rows)
            goal = xp.maximum(
                REDUCTION[is_direct] * size,
                backend.eps / 2 if is_direct else REDUCTION[False] * tol,
            )
            step = newton.direction(r, xp.zeros_like(weights), Accuracy(goal, goal))
            u = u.moved(backend, step, 1.0, 1.0)
            u = u._replace(s=xp.where(active, 0.0, u.s), z=xp.where(active, u.z, 0.0))
        wrong = xp.where(active, u.z, u.s) < -NOISE
        [count] = backend.read(xp.sum(backend.as_real(wrong)))
        yield _pinned(form, u.w, active), form.multipliers(u), count == 0
        if not 0 < count <= FEW_WRONG + form.pairs / FEW_WRONG:
            return
        active = active != wrong


def _pinned(form: Form, w: Array, active: Array) -> Array:
    return _on_bounds(
        form.backend, w, active, form.lb, form.ub, form.places.lower, form.places.upper
    )


@fused
def _on_bounds(
    xp: Vocabulary, w: Array, active: Array, lb: Array, ub: Array, lower: Array, upper: Array
) -> Array:
    on_lower = xp.take(xp.as_real(active), lower) > 0
    on_upper = xp.take(xp.as_real(active), upper) > 0
    return xp.where(on_lower, lb, xp.where(on_upper, ub, w))
