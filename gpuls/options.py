"""The options that every solver shares."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

Callback: TypeAlias = Callable[[Any], object]

# How the arguments of a batch are laid out. These may have a number for each problem ...
NUMBER_FOR_EACH = ("lam", "sigma", "tau")
# ... these a vector, along the same axis as x and d have theirs ...
VECTOR_FOR_EACH = ("d", "c", "b_eq", "b_ub", "lb", "ub", "sample_weight", "weights", "l2", "x0")
# ... and these a matrix, in a stack.
MATRICES = ("A", "Q", "A_eq", "A_ub")

DOUBLE_TOL = 1e-8
SINGLE_TOL = 1e-4


@dataclass(frozen=True)
class Options:
    """The caller's shared keywords. The limits on a solve are checked here, and arrays later."""

    A_eq: Any = None
    b_eq: Any = None
    A_ub: Any = None
    b_ub: Any = None
    lb: Any = None
    ub: Any = None
    x0: Any = None
    linear_solver: str = "auto"
    step_rule: str = "mehrotra"
    method: str = "auto"
    device: str | None = None
    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    callback: Callback | None = None

    @property
    def limits(self) -> list[Any]:
        return [self.A_eq, self.b_eq, self.A_ub, self.b_ub, self.lb, self.ub]

    def __post_init__(self) -> None:
        tol = self.tol
        count = self.max_iter
        seconds = self.time_limit
        if tol is not None and not (isinstance(tol, Real) and 0 < tol < math.inf):
            raise ValueError(f"tol must be a positive number, not {tol!r}")
        if count is not None and not (isinstance(count, Integral) and count >= 0):
            raise ValueError(f"max_iter must be a non-negative integer, not {count!r}")
        if seconds is not None and not (isinstance(seconds, Real) and seconds >= 0):
            raise ValueError(f"time_limit must be a non-negative number, not {seconds!r}")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be callable, not {self.callback!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a keyword value that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
