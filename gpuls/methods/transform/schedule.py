"""How ADMM sets its penalty rho, and when it tries for a proof.

A large rho brings x near the answer soon, and a small one does that for the multipliers. So rho
first follows the ratio of their changes, which has its units whatever those of the data are. Once
the objective has settled, the best x is kept and rho is cut a few times, with a proof tried at
each. If none succeeds, rho is restored, and the objective must settle further.
"""

from __future__ import annotations

import math

from gpuls.backends.generic import Backend
from gpuls.maps.gradient import Field
from gpuls.typing import Array

BIAS = 1.1  # rho over the ratio of the changes
MAX_CHANGE = 3.0  # the most that following this ratio changes rho at one look
# While the iterates spiral, the ratio only echoes rho, which would then drift without end. So the
# target is drawn, by this power, towards this multiple of the first rho.
PULL, ANCHOR = 0.2, 10.0
MOST = 1e6  # times that anchor
SETTLED = 0.3  # times tol: the fall of the objective between two looks
STRICTER = 3  # the factor by which that is lowered after a failure
CUT, CUTS = 0.15, 3
FIRST_CHECK = 100  # iterations; a proof is also tried whenever their number has doubled


class Schedule:
    def __init__(self, backend: Backend, tol: float, rho: Array) -> None:
        self._anchor = ANCHOR * rho
        self.backend = backend
        self._settled_below = SETTLED * tol
        self._objective: Array | None = None
        self._state: tuple[Field, Field] | None = None
        self._is_settled = False
        self._cuts = 0
        self._checked = FIRST_CHECK

    def proof_is_due(self, objective: Array, age: int) -> bool:
        backend, xp = self.backend, self.backend.xp
        fall = math.inf
        if self._objective is not None:
            [fall] = backend.read(
                xp.max(backend.ratio(xp.abs(self._objective - objective), objective))
            )
        self._objective = objective
        self._is_settled = self._cuts > 0 or fall <= self._settled_below
        is_due = self._is_settled or age >= 2 * self._checked
        self._checked = max(age, FIRST_CHECK) if is_due else self._checked
        return is_due

    def factor(self, rho: Array, u: Field, v: Field) -> Array | float:
        """What to multiply rho by, given the blocks' multipliers and their copies of B x."""
        if self._is_settled and self._cuts < CUTS:
            self._cuts += 1
            return CUT
        if self._cuts:
            self._cuts = 0
            self._state = None
            self._settled_below /= STRICTER
            return CUT**-CUTS

        backend, xp, last = self.backend, self.backend.xp, self._state
        self._state = u, v
        if last is None:
            return 1.0
        of_u, of_v = (self._distance(new, old) for new, old in zip((u, v), last, strict=True))
        target = BIAS * backend.ratio(of_u, of_v)[:, None] ** (1 - PULL) * self._anchor**PULL
        # Where v does not move it is zero, and only a larger rho brings W x there.
        halfway = backend.clip(xp.sqrt(target / rho), 1 / MAX_CHANGE, MAX_CHANGE)
        return xp.where(
            target > 0,
            halfway,
            xp.where((of_u[:, None] > 0) & (rho < MOST * self._anchor), MAX_CHANGE, 1 + 0 * rho),
        )

    def _distance(self, new: Field, old: Field) -> Array:
        changes = [a - b for a, b in zip(new, old, strict=True)]
        return self.backend.xp.sqrt(sum(self.backend.dot(change, change) for change in changes))
