"""Smooth convex objectives, in Saunders's PDCO form."""

from __future__ import annotations

import math
from typing import Any

from gpuls.backends import arrays
from gpuls.maps.base import LinearMap
from gpuls.methods.ipm.program import Program
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Batch, Chunk
from gpuls.pipeline.call import Call, as_map_source, entries
from gpuls.pipeline.functions import Caller
from gpuls.problems.constrained import ipm_settings, pose, solve_each
from gpuls.problems.report import Report
from gpuls.result import Result
from gpuls.typing import Array


def solve_convex(
    objective: Any,
    *,
    d1: Any = 0.0,
    d2: Any = 0.0,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    lb: Any = None,
    ub: Any = None,
    linear_solver: str = "auto",
    step_rule: str = "mehrotra",
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Minimize phi(x) + |d1 x|^2 / 2 + |r|^2 / 2 subject to A_eq x + d2 r = b_eq and the rest.

    `objective(x)` returns phi's value, gradient and Hessian; the last is a vector (its diagonal),
    a matrix or an operator. An object with `value`, `gradient` and `hessian` methods serves too.
    It is called only strictly inside the bounds, except in a variable that they fix. The number
    of variables is taken from the constraints or x0.
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    check_choice("method", method, ("auto", "ipm"))
    settings = ipm_settings(linear_solver, step_rule)
    A_eq, A_ub = (
        None if A is None else as_map_source(name, A)
        for name, A in (("A_eq", A_eq), ("A_ub", A_ub))
    )
    x0 = None if x0 is None else arrays.as_numeric("x0", x0)
    data = [a for a in (A_eq, A_ub, x0) if a is not None]
    sizes = [a.shape[-1] for a in data if a.shape] + [
        len(v) if isinstance(v, list | tuple) else v.shape[0]
        for v in (lb, ub)
        if isinstance(v, list | tuple) or getattr(v, "ndim", 0) > 0
    ]
    if not sizes:
        raise ValueError("the number of variables is unknown: give x0, or lb or ub as a vector")
    call, n = Call(options, data, [b_eq, b_ub, lb, ub], sum(map(entries, data))), sizes[0]
    with call.running():
        constraints = call.constraints(n, A_eq, b_eq, A_ub, b_ub, lb, ub)
        if hasattr(objective, "lb"):
            constraints = constraints._replace(
                lb=call.backend.xp.maximum(constraints.lb, objective.lb)
            )
            call.require(constraints.lb <= constraints.ub, "ub lies outside the objective's domain")
        d1 = call.non_negative("d1", d1, n)
        d2 = call.non_negative("d2", d2, constraints.A_eq.shape[0])
        phi, batch = _Objective(call, objective, n, constraints.lb, constraints.ub), Batch(call, n)
        start = None if x0 is None else call.vector("x0", x0, n)

        def solve(chunk: Chunk) -> Report:
            def program(_: int) -> Program:
                return pose(constraints, chunk.monitor, q=d1 * d1, softness=d2 * d2, phi=phi)

            return solve_each(call, chunk, constraints, settings, program, start)

        return batch.solve(f"solve_convex: {n} variables, {constraints.rows} constraints", solve)


class _Objective:
    """The caller's function on the backend, evaluated once at each point."""

    def __init__(self, call: Call, objective: Any, n: int, lb: Array, ub: Array) -> None:
        if (
            isinstance(objective, tuple | list)
            and len(objective) == 3
            and all(map(callable, objective))
        ):
            self._evaluate = lambda x: [part(x) for part in objective]
        elif all(hasattr(objective, name) for name in ("value", "gradient", "hessian")):
            self._evaluate = lambda x: [
                objective.value(x),
                objective.gradient(x),
                objective.hessian(x),
            ]
        elif callable(objective):
            self._evaluate = objective
        else:
            raise ValueError("objective must be a function that returns (value, gradient, Hessian)")
        xp, self.backend, self.n = call.backend.xp, call.backend, n
        self._caller = Caller(call, getattr(objective, "portable", False))
        # Rounding can put an interior point on a bound.
        lb, ub = xp.broadcast_to(lb, (n,)), xp.broadcast_to(ub, (n,))
        self._box = xp.nextafter(lb, ub), xp.nextafter(ub, lb)
        self._last: tuple[Array, tuple[Array, Array, Any]] | None = None

    def _is_same(self, x: Array, last: Array) -> bool:
        # Where a look at the device is dear, an evaluation more costs less than comparing.
        backend = self.backend
        return x is last or (backend.patience == 1 and bool(backend.xp.all(x == last)))

    def _at(self, x: Array) -> tuple[Array, Array, Any]:
        backend, caller = self.backend, self._caller
        if self._last is not None and self._is_same(x, self._last[0]):
            return self._last[1]
        parts = caller.call(self._evaluate, backend.clip(x, *self._box))
        if not isinstance(parts, tuple | list) or len(parts) != 3:
            raise ValueError("objective must return (value, gradient, Hessian)")
        value = caller.array("the objective's value", parts[0], ())
        gradient = caller.array("the objective's gradient", parts[1], (self.n,))
        if self._last is None and not math.isfinite(sum(backend.read(value))):
            raise ValueError(
                "objective is not finite at the start: give an x0 and bounds in its domain"
            )
        self._last = x, (value, gradient, parts[2])
        return self._last[1]

    def value(self, x: Array) -> Array:
        return self._at(x)[0]

    def gradient(self, x: Array) -> Array:
        return self._at(x)[1]

    def hessian(self, x: Array) -> Array | LinearMap:
        H = as_map_source("the objective's Hessian", self._at(x)[2])
        if len(H.shape) == 2:
            return self._caller.matrix("the objective's Hessian", H, (self.n, self.n))
        return self.backend.zeros(self.n) + self._caller.array(
            "the objective's Hessian", H, (self.n,) * len(H.shape)
        )
