"""A problem that is solved again and again, with new vectors."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

from gpuls.operators.base import is_operator
from gpuls.pipeline.read.call import keeping
from gpuls.result import Result

CHANGES = (
    "d",
    "c",
    "lam",
    "b_eq",
    "b_ub",
    "lb",
    "ub",
    "sigma",
    "tau",
    "sample_weight",
    "weights",
    "l2",
    "x0",
)
MATRICES = ("A", "Q", "A_eq", "A_ub", "transform")


class Prepared:
    def __init__(self, solve: Callable[..., Result], arguments: dict[str, Any]) -> None:
        self._solve, self._names = solve, inspect.signature(solve).parameters
        # What is kept from a matrix would go stale if its owner changed it.
        self._arguments = {
            name: copy.deepcopy(a) if name in MATRICES and not is_operator(a) else a
            for name, a in arguments.items()
        }
        self._kept: dict[Any, Any] = {}
        self._layout: Any = None

    def solve(self, **changes: Any) -> Result:
        """With these vectors in place of the last ones."""
        if wrong := [name for name in changes if name not in CHANGES or name not in self._names]:
            known = ", ".join(name for name in CHANGES if name in self._names)
            raise TypeError(f"a prepared solve can change {known}, but not {wrong[0]}")
        arguments = self._arguments | changes
        layout = [getattr(arguments.get(name), "shape", None) for name in CHANGES[:-1]]
        is_alike = layout == self._layout and not any(isinstance(a, list) for a in changes.values())
        if self._layout is not None and not is_alike and "x0" not in changes:
            arguments["x0"] = None
        with keeping(self._kept):
            result = self._solve(**arguments)
        is_start = result.success and result.lams is None
        self._arguments, self._layout = arguments | {"x0": result.x if is_start else None}, layout
        return result


def prepare(solve: Callable[..., Result], *args: Any, **kwargs: Any) -> Prepared:
    """A call whose matrices stay, for solving it many times.

    It keeps their checks, device copies, Gram matrices and small factors, and the last answer.

    Parameters
    ----------
    solve : function
        One of gpuls's calls, followed by its arguments.

    Returns
    -------
    object
        Its `solve(**changes)` takes new values of d, c, lam, sigma, tau, b_eq, b_ub, lb, ub,
        sample_weight, weights, l2 or x0, which then stay, and returns a `Result`.

    Examples
    --------
    >>> import gpuls
    >>> problem = prepare(gpuls.solve_qp, [[2.0]], [-2.0], lb=0)
    >>> [problem.solve(c=[c]).x.round(6).tolist() for c in (-4.0, 4.0)]
    [[2.0], [0.0]]
    """
    if not getattr(solve, "__module__", "").startswith("gpuls.problems"):
        raise TypeError(f"solve must be one of gpuls's calls, not {solve!r}")
    return Prepared(solve, dict(inspect.signature(solve).bind(*args, **kwargs).arguments))
