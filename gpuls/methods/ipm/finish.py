"""Putting the last iterates to a certificate, and keeping the best."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.methods.ipm.form import Form
from gpuls.methods.ipm.newton import Newton
from gpuls.methods.ipm.path import Visit
from gpuls.methods.ipm.polish import polish
from gpuls.methods.ipm.scaling import Units
from gpuls.typing import Array

EXTRA = 4  # This many iterations go past the tolerance, in the hope of a polish that works.
# Users check feasibility in their own units, and a few more steps gain many digits of it. So at a
# tight tolerance, a point that passes with less than this margin gets up to SPARE more iterations.
MARGIN = 100
SPARE = 6
TIGHT = 1e-6
GAIN = 3  # Such an iteration must cut the primal residual by this factor.
DUST = 1e-13  # A solve leaves this much, in scaled units, where the answer has a zero.

# It leaves this much where the curvature vanishes at the answer, as that of x^4 does.
FLAT_DUST = 1e-4

MENDS = 4  # A point is mended at most this often, since each time costs a few iterations.
MENDABLE = 100  # With a gap of this many times tol, a point is wrong rather than rough.


class Referee(NamedTuple):
    """The certificate that decides, which need not be that of the program being solved."""

    judge: Callable[[Candidate], Verdict]
    mend: Callable[[Verdict], Verdict] | None = None


class Finish:
    """The best point so far: one that passes, then a polished one, then the most accurate."""

    def __init__(
        self, form: Form, newton: Newton, units: Units, referee: Referee, tol: float, polishes: bool
    ) -> None:
        self.form = form
        self.newton = newton
        self.units = units
        self.referee = referee
        self.tol = tol
        self._polishes = polishes and form.program.phi is None
        self.passes = self._is_polished = False
        self.best: Verdict
        self._rank: tuple[bool, bool, float] | None = None
        self._looks = 0
        self._mends = MENDS
        self._last = math.inf  # This is the primal residual at the look before.
        self._spare = SPARE if newton.system.engine.is_direct and tol < TIGHT else 0

    def candidate(self, w: Array, y: Array, dust: float = 0.0) -> Candidate:
        """In the caller's units."""
        xp = self.form.backend.xp
        x = self.form.fold(w)
        if dust:
            x = xp.where(xp.abs(x) > dust, x, 0.0)
            y = xp.where(xp.abs(y) > dust, y, 0.0)
        return Candidate(self.units.x(x), self.units.y(y))

    def offer(self, visit: Visit) -> Verdict:
        """Judge an iterate as it is."""
        verdict = self.referee.judge(self.candidate(visit.v.w, self.form.multipliers(visit.v)))
        return self._keep(verdict, is_polished=False)

    def examine(self, visit: Visit, is_last: bool = False) -> None:
        """Judge an iterate that looks optimal, and the points that it suggests."""
        verdict = self.offer(visit)
        self._looks += 1
        is_early = self._polishes and (self._looks <= EXTRA * (2 - self.passes) + 1 or is_last)
        if is_early:
            self._polish(visit)
        if not self.passes and (is_last or self._looks > (EXTRA if self._polishes else 1)):
            for dust in [DUST] if self.form.program.phi is None else [DUST, FLAT_DUST]:
                dusted = self.candidate(visit.v.w, self.form.multipliers(visit.v), dust)
                self._keep(self.referee.judge(dusted), is_polished=False)
            self._mend(verdict, is_polished=False, is_last=is_last)

    def is_done(self) -> bool:
        if not (self._is_polished or (self.passes and (not self._polishes or self._looks > EXTRA))):
            return False
        # A polished point gains nothing from a better iterate, unless the active set changes.
        is_gaining = not self._is_polished or self.best.primal_residual < self._last / GAIN
        self._spare = self._spare - 1 if is_gaining else -1
        self._last = self.best.primal_residual
        return MARGIN * self.best.primal_residual <= self.tol or self._spare < 0

    def _polish(self, visit: Visit) -> None:
        for w, y, is_settled in polish(self.form, self.newton, visit.v, visit.previous, self.tol):
            verdict = self._keep(self.referee.judge(self.candidate(w, y, DUST)), is_polished=True)
            if verdict.error > self.tol and is_settled:
                verdict = self._keep(self.referee.judge(self.candidate(w, y)), is_polished=True)
                verdict = self._mend(verdict, is_polished=True)
            if verdict.error <= self.tol:
                return

    def _mend(self, verdict: Verdict, is_polished: bool, is_last: bool = False) -> Verdict:
        is_worth_it = self.tol < verdict.error and verdict.gap <= self.tol * (
            MENDABLE if is_polished else 1
        )
        is_due = is_last or (is_worth_it and self._mends > 0)
        if self.referee.mend is None or not is_due or (self.passes and not is_polished):
            return verdict
        self._mends -= 1
        return self._keep(self.referee.mend(verdict), is_polished)

    def _keep(self, verdict: Verdict, is_polished: bool) -> Verdict:
        passes = verdict.error <= self.tol
        error = max(verdict.error, MARGIN * verdict.primal_residual) if passes else verdict.error
        rank = not passes, not is_polished, error
        if (passes or not is_polished) and (self._rank is None or rank <= self._rank):
            self.best = verdict
            self.passes = passes
            self._is_polished = is_polished
            self._rank = rank
        return verdict
