"""The regularized primal-dual interior-point method (Dehghani and Orban; Friedlander and Orban).

With the inequalities stacked as slacks s and multipliers z, it follows the central path

    grad f + C'y - P'z = 0,   C x - e y + s = b,   P x - s = bound,   s z = mu,

as mu falls to zero. `linalg.refinement` supplies the proximal terms.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from gpuls.linalg.kkt import Accuracy
from gpuls.methods.ipm.form import Form, PrimalDual, Residuals
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.steps import STEP_RULES, safeguarded, starting_point
from gpuls.progress import Monitor
from gpuls.typing import Array

MAX_ITERATIONS = 300
PATIENCE = 15  # iterations in which nothing falls below PROGRESS times its record
PROGRESS = 0.9  # growth counts too: multipliers may have to grow for long before anything falls
MET = 1e-12  # a relative residual whose further fall is no progress
# The share of the gap that a Newton solve's residual may be worth, if direct and if iterative.
FORCING = {True: 1e-3, False: 0.3}
# Residuals need not be solved for beyond this share of what the gap suggests that they could be.
GAP_SHARE = 1e-3


@dataclass(frozen=True)
class Settings:
    step_rule: str = "mehrotra"
    linear_solver: str = "auto"
    polish: bool = True
    is_dual: bool = False
    """Whether the caller wants y, so that y is the point that a callback sees."""


class Visit(NamedTuple):
    """An iterate with estimates of its quality, in scaled units."""

    v: PrimalDual
    previous: PrimalDual
    objective: float
    gap: float
    primal: float
    dual: float
    size: float

    def error(self, floor: float) -> float:
        """With the gap relative to the objective, or to `floor` if that is larger."""
        return max(self.gap / max(abs(self.objective), floor), self.primal, self.dual)


class _Norms(NamedTuple):
    sz: Array
    gap: Array
    primal: Array
    dual: Array
    size_w: Array
    size_y: Array


def central_path(
    form: Form, newton: Newton, step_rule: str, start: Array | None, monitor: Monitor
) -> Iterator[Visit]:
    """The iterates, until they stop improving or the monitor says to stop."""
    backend = form.backend
    previous = v = starting_point(form, newton, start)
    rule = STEP_RULES[step_rule](form, newton, v)
    if form.program.phi is not None:
        rule = safeguarded(form, newton, rule)
    records, idle = [math.inf] * 4, 0
    for _ in range(monitor.allowance(MAX_ITERATIONS) + 1):
        r = form.residuals(v)
        norms = _norms(form, v, r)
        objective, size_z, _, gap, primal, dual, size_w, size_y = backend.read(
            r.objective, backend.norm(v.z), *norms
        )
        figures = objective, gap, primal / size_w, dual / (size_y + size_z), size_w + size_y
        if not math.isfinite(sum(figures)) and v is not previous:
            return
        yield (visit := Visit(v, previous, *figures))
        now = gap, primal * (visit.primal > MET), dual * (visit.dual > MET), 1 / visit.size
        idle = 0 if any(a < PROGRESS * b for a, b in zip(now, records, strict=True)) else idle + 1
        records = [a if a < PROGRESS * b else b for a, b in zip(now, records, strict=True)]
        if idle > PATIENCE or monitor.stop:
            return
        newton.factor(v)
        accuracy = _accuracy(form, norms, FORCING[newton.system.engine.is_direct])
        previous, v = v, v.moved(*rule(v, r, accuracy))
        monitor.tally.iterations += 1


def _norms(form: Form, v: PrimalDual, r: Residuals) -> _Norms:
    xp, dot, norm, y = form.backend.xp, form.backend.dot, form.backend.norm, form.multipliers(v)
    sz = dot(v.s, v.z)
    gap = sz + xp.abs(dot(v.w, r.dual)) + xp.abs(dot(y, r.rows))
    primal = norm(r.rows) + norm(xp.maximum(-r.bounds - v.s[: form.bounds], 0.0))
    return _Norms(sz, gap, primal, norm(r.dual), 1 + norm(v.w), 1 + norm(y))


def _accuracy(form: Form, norms: _Norms, forcing: float) -> Accuracy:
    """A solve must shrink each residual, and leave it worth only a share of the gap."""
    xp, (sz, gap, primal, dual, size_w, size_y) = form.backend.xp, norms
    worth = sz if form.pairs else GAP_SHARE * (gap + primal + dual)
    floor, level = form.backend.eps * (size_w + size_y), GAP_SHARE * xp.sqrt(sz)
    return Accuracy(
        xp.maximum(forcing * xp.minimum(worth / size_w, dual + level * size_y), floor),
        xp.maximum(forcing * xp.minimum(worth / size_y, primal + level * size_w), floor),
    )
