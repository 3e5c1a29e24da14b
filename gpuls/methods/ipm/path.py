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

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy
from gpuls.methods.ipm.form import Form, PrimalDual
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
        vectors = v.w, form.multipliers(v), v.s, v.z, r.dual, r.rows, r.bounds
        *norms, for_dual, for_primal = _measure(
            backend, form.pairs > 0, *vectors, FORCING[newton.system.engine.is_direct], backend.eps
        )
        *figures, primal, dual = backend.read(r.objective, *norms)
        if not math.isfinite(sum(figures)) and v is not previous:
            return
        yield (visit := Visit(v, previous, *figures))
        now = visit.gap, primal * (visit.primal > MET), dual * (visit.dual > MET), 1 / visit.size
        idle = 0 if any(a < PROGRESS * b for a, b in zip(now, records, strict=True)) else idle + 1
        records = [a if a < PROGRESS * b else b for a, b in zip(now, records, strict=True)]
        if idle > PATIENCE or monitor.stop:
            return
        newton.factor(v)
        previous, v = v, v.moved(backend, *rule(v, r, Accuracy(for_dual, for_primal)))
        monitor.tally.iterations += 1


@fused
def _measure(xp: Vocabulary, has_pairs: bool, *values: Array) -> tuple[Array, ...]:
    """The gap, the residuals and sizes, and the accuracy that the next solves need."""
    w, y, s, z, r_dual, r_rows, r_bounds, forcing, eps = values
    sz, size_w, size_y = xp.dot(s, z), 1 + xp.norm(w), 1 + xp.norm(y)
    gap = sz + xp.abs(xp.dot(w, r_dual)) + xp.abs(xp.dot(y, r_rows))
    outside = xp.maximum(-r_bounds - xp.cut(s, r_bounds)[0], 0.0)
    primal, dual = xp.norm(r_rows) + xp.norm(outside), xp.norm(r_dual)
    # A solve must shrink each residual, and leave it worth only a share of the gap.
    worth = sz if has_pairs else GAP_SHARE * (gap + primal + dual)
    floor, level = eps * (size_w + size_y), GAP_SHARE * xp.sqrt(sz)
    return (
        gap, primal / size_w, dual / (size_y + xp.norm(z)), size_w + size_y, primal, dual,
        xp.maximum(forcing * xp.minimum(worth / size_w, dual + level * size_y), floor),
        xp.maximum(forcing * xp.minimum(worth / size_y, primal + level * size_w), floor),
    )  # fmt: skip
