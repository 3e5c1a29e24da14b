"""Which of a method's loops a GPU may record and replay."""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable

from gpuls.backends.loops import Loop, Step
from gpuls.certificates.statement import Statement

# With more entries in x than this, each launch keeps a GPU busy for longer than the host takes over
# the next. A recording would then gain nothing, and it holds a second copy of the state.
MOST_RECORDED = 1 << 22


def loop_for(problem: Statement, step: Step, is_replayable: bool = True) -> Loop:
    """`is_replayable` says whether the step is, given that the statement's maps are."""
    step = step._replace(function=_without_cycle(step.function))
    maps = [problem.A] if problem.transform is None else [problem.A, problem.transform.W]
    # Groups and constraints are sparse products, which CuPy refuses to record.
    has_groups = (problem.transform or problem).groups is not None
    is_plain = not has_groups and problem.constraints is None
    is_small = problem.count * problem.A.shape[1] <= MOST_RECORDED
    if is_replayable and is_plain and is_small and all(M.is_replayable for M in maps):
        return problem.backend.loop(step)
    return Loop(step)


def _without_cycle(function: Callable[..., None]) -> Callable[..., None]:
    """A method keeps its loop. If the loop kept the method too, their arrays would outlive the
    solve, until the garbage collector ran."""
    if not inspect.ismethod(function):
        return function
    reference = weakref.WeakMethod(function)

    def call(*states: object) -> None:
        method = reference()
        assert method is not None
        method(*states)

    return call
