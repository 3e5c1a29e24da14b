"""Watching a solve: counters, limits, the log, the callback and the progress bar."""

from __future__ import annotations

import copy
import math
import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpuls.options import Options
from gpuls.result import Status
from gpuls.typing import Array

BAR_DELAY = 1.0  # Work of fewer seconds than this shows no bar.
LOOSER_TOL = 1e-4  # The bar suggests this tolerance, which is enough for most pictures.


@dataclass
class Progress:
    """What a callback is given. In a batch the figures are those of the worst open problem."""

    iteration: int
    method: str
    objective: float
    gap: float
    seconds: float
    _point: Callable[[], Array] = field(repr=False)

    @cached_property
    def x(self) -> Array:
        """A copy of the current point; fetched only if asked for, as it may live on a GPU."""
        return self._point()


@dataclass
class Tally:
    """Work done so far. A product is one vector multiplied by A or its transpose."""

    iterations: int = 0
    products: int = 0
    factorizations: int = 0

    def counts(self) -> tuple[int, int, int]:
        return self.iterations, self.products, self.factorizations


class Display:
    """The log and the progress bar of one call, and the verdict that halts all its chunks."""

    def __init__(self, options: Options, tol: float) -> None:
        self.options = options
        self.tol = tol
        self.start = time.perf_counter()
        self.halted: Status | None = None
        self.methods: list[str] = []
        self.notes: list[str] = []
        self.in_chunks = False
        self.most_alone = math.inf
        """How many more problems may go one at a time, before the CPU is the better place."""
        self._bar: Any = None
        self._on_terminal = not options.verbose and bool(sys.stderr and sys.stderr.isatty())
        self._columns: tuple[str, ...] | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.start

    def say(self, line: str) -> None:
        if self.options.verbose:
            print(line, flush=True)

    def row(self, progress: Progress, extra: dict[str, float]) -> None:
        if self.options.verbose:
            if self._columns != (progress.method, *extra):
                self._columns = (progress.method, *extra)
                names = "".join(f"{name:>10}" for name in extra)
                self.say(f"{progress.method}\n  iter        objective       gap{names}   seconds")
            values = "".join(f"{value:10.3g}" for value in extra.values())
            self.say(
                f"{progress.iteration:6d} {progress.objective:16.8e} {progress.gap:9.2e}"
                f"{values} {progress.seconds:9.3f}"
            )
        elif not self.in_chunks and 0 < progress.gap < math.inf and self.tol < 1:
            self.advance(math.log(progress.gap) / math.log(self.tol))
            if self._bar is not None and self.tol < progress.gap <= LOOSER_TOL:
                self._bar.set_postfix_str(f"tol={LOOSER_TOL:g} would have ended it by now", False)

    def advance(self, fraction: float) -> None:
        """Move the bar to `fraction` of the problems, or of the digits asked for."""
        if not self._on_terminal or self.seconds < BAR_DELAY:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "gpuls {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1000, leave=False, miniters=0, bar_format=layout)
        self._bar.update(max(int(1000 * min(fraction, 1.0)) - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Monitor:
    """A method's link to the caller: it counts work, reports progress and says when to stop."""

    def __init__(self, display: Display, present: Callable[[Array], Array]) -> None:
        self.display = display
        self.present = present
        self.tally = Tally()

    def through(self, convert: Callable[[Array], Array]) -> Monitor:
        """The same monitor for a method whose points `convert` maps to this one's."""
        inner = copy.copy(self)
        inner.present = lambda x: self.present(convert(x))
        return inner

    @property
    def is_watched(self) -> bool:
        """Whether a callback or a log would see the start, or a limit may end the solve there."""
        options = self.display.options
        has_limit = options.max_iter is not None or options.time_limit is not None
        return options.callback is not None or options.verbose or has_limit

    def uses(self, method: str) -> None:
        """Record a method, for `Result.method`."""
        if method not in self.display.methods:
            self.display.methods.append(method)

    def note(self, sentence: str) -> None:
        """Add to `Result.message`."""
        self.display.notes.append(sentence)

    def allowance(self, default: int) -> int:
        """How many more iterations may run, where a method would by itself allow `default`."""
        limit = self.display.options.max_iter
        return default if limit is None else max(limit - self.tally.iterations, 0)

    @property
    def interrupted(self) -> Status | None:
        """The reason to stop at once, even inside an inner solver."""
        display = self.display
        limit = display.options.time_limit
        if display.halted is None and limit is not None and display.seconds >= limit:
            display.halted = Status.TIME_LIMIT
        return display.halted

    @property
    def stop(self) -> Status | None:
        """The reason to start no further iteration."""
        return self.interrupted or (None if self.allowance(1) else Status.MAX_ITER)

    def report(
        self, method: str, x: Array, objective: float, gap: float, **extra: float
    ) -> Status | None:
        """Show the state after an iteration, and return the reason to stop if there is one."""
        display = self.display
        progress = Progress(
            self.tally.iterations, method, objective, gap, display.seconds, lambda: self.present(x)
        )
        display.row(progress, extra)
        if display.options.callback is not None and display.halted is None:
            try:
                wants_stop = bool(display.options.callback(progress))
            except StopIteration:
                wants_stop = True
            if wants_stop:
                display.halted = Status.STOPPED
        return self.stop


watching: ContextVar[Monitor | None] = ContextVar("watching", default=None)


def is_interrupted() -> bool:
    """For a long kernel, which has no monitor of its own: whether its solve is to stop at once."""
    return (monitor := watching.get()) is not None and monitor.interrupted is not None
