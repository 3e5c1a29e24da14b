"""The rules of a fair race: one process, the same data, a warm-up, set-up included, and each side
at the loosest setting that reaches the same independently computed accuracy."""

import math
import time
import warnings
from dataclasses import dataclass, field

TOLERANCES = [10 ** (-k / 2) for k in range(2, 31)]
PATIENCE = 2.0  # seconds spent on repeats, of which the fastest counts


@dataclass
class Row:
    """One line of the table. A time of infinity means that the accuracy was not reached."""

    name: str
    seconds: float | None = None
    peers: dict = field(default_factory=dict)
    speedup: float | None = None
    """The target, against the fastest peer."""
    note: str = ""
    holds: bool | None = None
    """Whether the other targets, which the note states, are met."""

    @property
    def ratio(self):
        return min(self.peers.values()) / self.seconds if self.peers else None

    @property
    def verdict(self):
        checks = [
            self.seconds != math.inf and self.holds,
            self.speedup and self.ratio >= self.speedup,
        ]
        checks = [check for check in checks if check is not None]
        return "" if not checks else "met" if all(checks) else "MISSED"


def once(solve):
    # BLAS threads spin for a while after a call, and would slow whoever runs next.
    time.sleep(0.15)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        answer = solve()
    return time.perf_counter() - start, answer


def timed(solve, patience=PATIENCE):
    """The least time and the answer. A run too long to repeat needs no warm-up."""
    least, answer = once(solve)
    spent = 0.0
    runs = 0
    while spent < patience and runs < 5 and least < 10 * patience:
        seconds, answer = once(solve)
        least = min(least, seconds)
        spent += seconds
        runs += 1
    return least, answer


def loosest(solve, is_accurate, settings=TOLERANCES):
    """The time of solve(setting) at the first setting that is accurate enough, by bisection."""
    low = 0
    high = len(settings)
    found = math.inf
    while low < high:
        middle = low + (high - low) // 3  # Tight settings are dear to try.
        seconds, answer = once(lambda middle=middle: solve(settings[middle]))
        if is_accurate(answer):
            high = middle
            found = seconds
        else:
            low = middle + 1
    if found > PATIENCE:
        return found
    return min(found, timed(lambda: solve(settings[high]))[0])


def ours(solve, is_accurate=lambda result: True):
    """gpuls's time and result. It must be optimal by its own account too."""
    seconds, result = timed(solve)
    return (seconds if result.success and is_accurate(result) else math.inf), result
