"""The caller's smooth objective."""

from __future__ import annotations

from typing import Any

from gpuls.maps.base import LinearMap
from gpuls.pipeline.read.call import Call, as_map_source
from gpuls.pipeline.read.functions import Caller
from gpuls.typing import Array


class Objective:
    """The caller's function on the backend, evaluated once at each point."""

    def __init__(self, call: Call, objective: Any, n: int, lb: Array, ub: Array) -> None:
        is_triple = isinstance(objective, tuple | list) and len(objective) == 3
        if is_triple and all(map(callable, objective)):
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
        xp = call.backend.xp
        self.backend = call.backend
        self.n = n
        self._caller = Caller(call, getattr(objective, "portable", False))
        # Rounding can put an interior point on a bound.
        lb = xp.broadcast_to(lb, (n,))
        ub = xp.broadcast_to(ub, (n,))
        self._box = xp.nextafter(lb, ub), xp.nextafter(ub, lb)
        self._last: tuple[Array, tuple[Array, Array, Any]] | None = None

    def _is_same(self, x: Array, last: Array) -> bool:
        # Where a look at the device is dear, an evaluation more costs less than comparing.
        backend = self.backend
        return x is last or (backend.kind == "cpu" and bool(backend.xp.all(x == last)))

    def _at(self, x: Array) -> tuple[Array, Array, Any]:
        backend = self.backend
        caller = self._caller
        if self._last is not None and self._is_same(x, self._last[0]):
            return self._last[1]
        parts = caller.call(self._evaluate, backend.clip(x, *self._box))
        if not isinstance(parts, tuple | list) or len(parts) != 3:
            raise ValueError("objective must return (value, gradient, Hessian)")
        value = caller.array("the objective's value", parts[0], ())
        gradient = caller.array("the objective's gradient", parts[1], (self.n,))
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
