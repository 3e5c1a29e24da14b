"""How ADMM sets its penalty rho, and when it tries for a proof.

A large rho brings x near the answer soon, and a small one does that for the multipliers. So rho
first follows the ratio of their changes, which has its units whatever those of the data are. Once
the objective has settled, the best x is kept and rho is cut a few times, with a proof tried after
the cuts that may have been enough. If none succeeds, rho is restored, and the objective must settle
further.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.methods.transform.blocks import Split
from gpuls.typing import Array

MAX_CHANGE = 3.0  # Following the ratio changes a penalty by at most this factor at one look.
# While the iterates spiral, the ratio only echoes rho, which would then drift without end. So the
# target is drawn a quarter of the way, in logarithms, towards this multiple of the first rho.
ANCHOR = 10.0
MOST = 1e7  # rho grows to at most this multiple of the first.

SETTLED = 0.3  # The objective has settled once it falls by this share of tol between two looks.
STRICTER = 3  # That share is divided by this after each failure.
CUTS = 3
FIRST_CHECK = 100  # A proof is also tried whenever the iterations have doubled from this number.
# A proof costs about twenty iterations. Its gap seldom falls by more than this from look to look,
# so it is not tried again until that would have been enough.
BEST_FALL = 4.0


class Block(NamedTuple):
    """A block's variables, with its penalty."""

    split: Split
    penalty: Array


def towards(xp: Vocabulary, target: Array, value: Array) -> Array:
    """The factor that takes a value halfway to its target, in logarithms."""
    return xp.clip(xp.sqrt(target / value), 1 / MAX_CHANGE, MAX_CHANGE)


@fused
def factor_from_changes(
    xp: Vocabulary, now: list[Block], last: list[Block], first_rho: Array, bias: float
) -> Array:
    """What to multiply rho by. Every block is scaled as if it had the first one's penalty, rho."""
    rho = now[0].penalty
    of_u = of_v = 0.0
    for new, old in zip(now, last, strict=True):
        share = new.penalty / rho
        of_u = of_u + _squared_distance(xp, new.split.u, old.split.u) / share
        copies = (block.split.copy_of_image(block.penalty) for block in (new, old))
        of_v = of_v + _squared_distance(xp, *copies) * share

    ratio = xp.sqrt(xp.ratio(of_u, of_v))
    target = bias * xp.sqrt(ratio * xp.sqrt(ratio) * xp.sqrt(ANCHOR * first_rho))
    # Where v does not move it is zero, and only a larger rho brings W x there.
    must_grow = (of_u > 0) & (rho < MOST * first_rho)
    return xp.where(target > 0, towards(xp, target, rho), xp.where(must_grow, MAX_CHANGE, 1.0))


def _squared_distance(xp: Vocabulary, new: list[Array], old: list[Array]) -> Array:
    changes = [a - b for a, b in zip(new, old, strict=True)]
    return xp.sum(sum(xp.inner(change, change) for change in changes))


class Schedule:
    """The decisions, which the host takes for a whole batch."""

    def __init__(self, tol: float, cut: float) -> None:
        self._tol = tol
        self._cut = cut
        self._settled_below = SETTLED * tol
        self._is_settled = False
        self._cuts = 0
        self._checked = FIRST_CHECK
        self._hoped_gap = 0.0
        self._knows_changes = False
        """Whether the iterations since the last look had a rho that suited those before."""

    def proof_is_due(self, fall: float, age: int) -> bool:
        """`fall` is the largest relative change of an objective since the last look."""
        self._is_settled = self._cuts > 0 or fall <= self._settled_below
        self._hoped_gap /= BEST_FALL
        may_succeed = self._is_settled and self._hoped_gap <= self._tol
        is_due = may_succeed or age >= 2 * self._checked
        if is_due:
            self._checked = max(age, FIRST_CHECK)
        return is_due

    def note_proof(self, least_open_gap: float) -> None:
        is_informative = self._is_settled and math.isfinite(least_open_gap)
        self._hoped_gap = (
            min(least_open_gap, BEST_FALL**CUTS * self._tol) if is_informative else 0.0
        )

    def factor(self) -> float | None:
        """What to multiply rho by, or None if it is to follow the ratio of the changes."""
        if self._is_settled and self._cuts < CUTS:
            self._cuts += 1
            return self._cut
        if self._cuts:
            self._cuts = 0
            self._knows_changes = False
            self._settled_below /= STRICTER
            return self._cut**-CUTS
        knew_changes = self._knows_changes
        self._knows_changes = True
        return None if knew_changes else 1.0
