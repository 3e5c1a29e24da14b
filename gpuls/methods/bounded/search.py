"""One bounded least-squares problem, and the point that each method hands to the next."""

from __future__ import annotations

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.linalg.least_squares import Faces
from gpuls.methods.bounded.block import block_active_set, projected_gradient
from gpuls.methods.bounded.working_set import working_set
from gpuls.progress import Monitor
from gpuls.typing import Array


class Search:
    def __init__(self, problem: Bounded, x: Array | None, monitor: Monitor) -> None:
        self.problem, self.monitor, self.backend = problem, monitor, problem.backend
        self.faces = Faces(problem.A, problem.l2, monitor)
        self.is_warm, self.point = x is not None, self.at(x)

    def at(self, x: Array | None) -> BoundedPoint:
        P = self.problem
        return P.point(P.clip(self.backend.zeros(P.A.shape[1]) if x is None else x))

    @property
    def is_over(self) -> bool:
        slope = self.backend.read(self.backend.largest(self.point.slopes))[0]
        return slope == 0 or self.monitor.stop is not None

    def gradient_steps(self, count: int) -> None:
        if not (self.problem.is_free() or self.is_over):
            self.point = projected_gradient(
                self.problem, self.faces, self.point, count, self.monitor
            )

    def blocks(self, limit: int, rule: str = "block3") -> None:
        if not self.monitor.stop:
            self.point = block_active_set(
                self.problem, self.faces, self.point, rule, limit, self.monitor
            )

    def grow_set(self, start: BoundedPoint) -> bool:
        """Whether the working set solved the problem, or nearly."""
        found, is_near = working_set(self.problem, start, self.monitor)
        old, new = self.backend.read(*map(self.problem.objective, (self.point, found)))
        self.point = found if new <= old else self.point
        return is_near
