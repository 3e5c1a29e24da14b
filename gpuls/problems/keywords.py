"""The keywords that the public calls share: their types and their help, written once."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar

from gpuls.errors import BetterOnCpu
from gpuls.options import Callback, Options

Function = TypeVar("Function", bound=Callable[..., Any])


class Common(TypedDict, total=False):
    device: str | None
    method: str
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    verbose: bool
    callback: Callback | None


class WithStart(Common, total=False):
    x0: Any


class WithBounds(WithStart, total=False):
    lb: Any
    ub: Any


class WithConstraints(WithBounds, total=False):
    A_eq: Any
    b_eq: Any
    A_ub: Any
    b_ub: Any
    linear_solver: str
    step_rule: str


HELP = {
    "A_eq, b_eq : matrix or operator, and vector": "The equalities `A_eq @ x == b_eq`.",
    "A_ub, b_ub : matrix or operator, and vector": "The inequalities `A_ub @ x <= b_ub`.",
    "lb, ub : scalar or vector": "Bounds on x. None or an infinity means no limit. In a batch, "
    "these and the right-hand sides may be laid out as x is, with 1 for any axis.",
    "x0 : array": "A starting point. The interior-point method gains nothing from one.",
    "linear_solver : str": 'For the interior-point method, which it selects: "auto", "ldl", '
    '"ldl-bounded", "cholesky", "cg" or "lsmr".',
    "step_rule : str": 'Likewise: "mehrotra" or "long-step".',
    "method : str": "One of {methods}.",
    "device : str": 'None for where the data lives; or "cpu", "cuda", "cuda:N" or "auto".',
    "tol : float": "The largest relative gap and residuals that count as optimal. By default 1e-8, "
    "or 1e-4 for float32 data.",
    "max_iter : int": "The most iterations for each problem.",
    "time_limit : float": "The most seconds for the whole call.",
    "verbose : bool": "Whether to print a log.",
    "callback : function": "Gets an object with `iteration`, `method`, `objective`, `gap`, "
    "`seconds` and `x` as the solve goes on. A true return value stops it.",
}


def _help(names: list[str], methods: tuple[str, ...]) -> str:
    listed = ", ".join(f'"{method}"' for method in methods)
    return "".join(
        f"{head}\n{textwrap.indent(textwrap.fill(text.format(methods=listed), 90), '    ')}\n"
        for head, text in HELP.items()
        if head.replace(",", " ").split()[0] in names
    )


def public(shared: type, methods: tuple[str, ...]) -> Callable[[Function], Function]:
    """Spell out a call's shared keywords in its signature, and at the end of its parameters."""
    names = list(shared.__annotations__)
    defaults = {field.name: field for field in dataclasses.fields(Options)}

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        own += [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=defaults[name].default,
                annotation=defaults[name].type,
            )
            for name in names
        ]
        known = {parameter.name for parameter in own}

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            if unknown := keywords.keys() - known:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {min(unknown)!r}"
                )
            try:
                return function(*args, **keywords)
            except (MemoryError, BetterOnCpu):
                if keywords.get("device") != "auto":
                    raise
            # Only here, past the handler, has the attempt on a GPU let go of its arrays.
            return function(*args, **keywords | {"device": "cpu"})

        call.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        text = inspect.cleandoc(function.__doc__ or "")
        call.__doc__ = text.replace("\nReturns\n", f"{_help(names, methods)}\nReturns\n", 1)
        return call

    return decorate
