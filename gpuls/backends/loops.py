"""Loops whose step makes the same launches every time, so that a GPU can record and replay it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from gpuls.progress import Tally

# Steps in one recording. Looks at the gap come at multiples of this.
STEPS_PER_RECORDING = 5


class Step(NamedTuple):
    """The body of a loop.

    The function takes some dataclasses, and updates their fields. It reads nothing back from the
    device, and whatever else it uses stays the same for as long as the loop lives. Numbers that
    change are arrays in those fields.
    """

    function: Callable[..., None]
    tally: Tally
    """Where it counts its products."""
    per_recording: int = STEPS_PER_RECORDING
    may_overwrite: bool = False
    """Whether a later run may overwrite the arrays that an earlier one left in the fields."""


class Loop:
    """The definition: it calls the step again and again."""

    def __init__(self, step: Step) -> None:
        self.step = step

    def run(self, count: int, *states: object) -> None:
        for _ in range(count):
            self.step.function(*states)
