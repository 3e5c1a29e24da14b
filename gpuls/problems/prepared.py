"""A problem that is solved again and again, with new vectors."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

from gpuls.operators.base import is_operator
from gpuls.options import MATRICES, NUMBER_FOR_EACH, VECTOR_FOR_EACH
from gpuls.pipeline.read.call import keeping
from gpuls.result import Result
from gpuls.typing import Array

CHANGES = (*NUMBER_FOR_EACH, *VECTOR_FOR_EACH)


class Prepared:
    def __init__(self, solve: Callable[..., Result], arguments: dict[str, Any]) -> None:
        self._solve = solve
        self._changeable = [name for name in CHANGES if name in inspect.signature(solve).parameters]
        # What is kept from a matrix would go stale if its owner changed it.
        self._arguments = {
            name: copy.deepcopy(a) if name in (*MATRICES, "transform") and not is_operator(a) else a
            for name, a in arguments.items()
        }
        self._kept: dict[Any, Any] = {}
        self._last_answer: Array = None
        self._last_forms: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        # What is kept lives on this process's devices, and the next solve makes it again.
        return vars(self) | {"_kept": {}}

    def solve(self, **changes: Any) -> Result:
        """With these vectors in place of the last ones."""
        if wrong := [name for name in changes if name not in self._changeable]:
            known = ", ".join(self._changeable)
            raise TypeError(f"a prepared solve can change {known}, but not {wrong[0]}")
        arguments = self._arguments | changes
        forms = [_form(arguments.get(name)) for name in self._changeable if name != "x0"]
        if self._last_forms and "x0" not in changes and "x0" in self._changeable:
            arguments["x0"] = self._last_answer if forms == self._last_forms else None
        with keeping(self._kept):
            result = self._solve(**arguments)

        # The caller may do anything to the result, so the next start is a copy.
        is_start = result.success and (result.lams is None or "sigma" in self._changeable)
        self._last_answer = copy.deepcopy(result.x) if is_start else None
        self._arguments = arguments
        self._last_forms = forms
        return result


def _form(a: Any) -> Any:
    """What an argument must keep for the last answer to fit the next problem."""
    if isinstance(a, list | tuple):
        return [_form(entry) for entry in a]
    return getattr(a, "shape", ()), getattr(a, "dtype", isinstance(a, complex))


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
