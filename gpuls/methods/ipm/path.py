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
from gpuls.methods.ipm.form import Form, PrimalDual, Residuals
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.safeguard import safeguarded
from gpuls.methods.ipm.start import starting_point
from gpuls.methods.ipm.steps import STEP_RULES
from gpuls.progress import Monitor
from gpuls.typing import Array

MAX_ITERATIONS = 300  # One run along the central path takes at most this many.

# A run ends after this many iterations in which nothing falls below PROGRESS times its record.
PATIENCE = 15

# Growth counts as progress too, since multipliers may have to grow for long before anything falls.
PROGRESS = 0.9

MET = 1e-12  # A relative residual that falls below this makes no further progress.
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


class Measures(NamedTuple):
    """Of an iterate. They are arrays in a kernel, and numbers once they have been read."""

    gap: Array
    primal: Array
    """Relative to the size of the iterate, as `dual` is."""
    dual: Array
    size: Array
    primal_norm: Array
    dual_norm: Array


class Records:
    """The least values so far of the figures that show progress, to tell when there is none."""

    def __init__(self) -> None:
        self._least = [math.inf] * 4
        self.idle = 0

    def update(self, now: Measures) -> None:
        primal = now.primal_norm * (now.primal > MET)
        dual = now.dual_norm * (now.dual > MET)
        self.idle += 1
        for i, figure in enumerate((now.gap, primal, dual, 1 / now.size)):
            if figure < PROGRESS * self._least[i]:
                self._least[i] = figure
                self.idle = 0


def central_path(
    form: Form, newton: Newton, step_rule: str, start: Array | None, monitor: Monitor
) -> Iterator[Visit]:
    """The iterates, until they stop improving or the monitor says to stop."""
    backend = form.backend
    previous = v = starting_point(form, newton, start)
    rule = STEP_RULES[step_rule](form, newton, v)
    if form.program.phi is not None:
        rule = safeguarded(form, newton, rule)
    records = Records()
    for _ in range(monitor.allowance(MAX_ITERATIONS) + 1):
        # Measure the iterate, and offer it.
        r = form.residuals(v)
        forcing = FORCING[newton.system.engine.is_direct]
        y = form.multipliers(v)
        measures, accuracy = _measure(backend, form.pairs > 0, v, y, r, forcing, backend.eps)
        objective, *figures = backend.read(r.objective, *measures)
        now = Measures(*figures)
        is_finite = math.isfinite(objective + now.gap + now.primal + now.dual + now.size)
        if not is_finite and v is not previous:
            return
        yield Visit(v, previous, objective, now.gap, now.primal, now.dual, now.size)

        records.update(now)
        if records.idle > PATIENCE or monitor.stop:
            return

        # Take one Newton step.
        newton.factor(v)
        step, primal_length, dual_length = rule(v, r, accuracy)
        previous = v
        v = v.moved(backend, step, primal_length, dual_length)
        monitor.tally.iterations += 1


@fused
def _measure(
    xp: Vocabulary,
    has_pairs: bool,
    v: PrimalDual,
    y: Array,
    r: Residuals,
    forcing: float,
    eps: float,
) -> tuple[Measures, Accuracy]:
    """The iterate's figures, and the accuracy that the next solves need."""
    sz = xp.dot(v.s, v.z)
    size_w = 1 + xp.norm(v.w)
    size_y = 1 + xp.norm(y)
    gap = sz + xp.abs(xp.dot(v.w, r.dual)) + xp.abs(xp.dot(y, r.rows))
    outside = xp.maximum(-r.bounds - xp.cut(v.s, r.bounds)[0], 0.0)
    primal = xp.norm(r.rows) + xp.norm(outside)
    dual = xp.norm(r.dual)
    measures = Measures(
        gap=gap,
        primal=primal / size_w,
        dual=dual / (size_y + xp.norm(v.z)),
        size=size_w + size_y,
        primal_norm=primal,
        dual_norm=dual,
    )

    # A solve must shrink each residual, and leave it worth only a share of the gap.
    worth = sz if has_pairs else GAP_SHARE * (gap + primal + dual)
    level = GAP_SHARE * xp.sqrt(sz)
    for_dual = forcing * xp.minimum(worth / size_w, dual + level * size_y)
    for_primal = forcing * xp.minimum(worth / size_y, primal + level * size_w)
    rounding = eps * (size_w + size_y)
    return measures, Accuracy(xp.maximum(for_dual, rounding), xp.maximum(for_primal, rounding))
