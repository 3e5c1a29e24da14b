"""Choosing among the methods for one bounded least-squares problem."""

from __future__ import annotations

import math

from gpuls.linalg.least_squares import Faces
from gpuls.linalg.sketch import PROBES, SLOW, sketch
from gpuls.maps.dense import Dense
from gpuls.methods.bounded.block import block_active_set, projected_gradient, steepest_curvature
from gpuls.methods.bounded.problem import Bounded, Check
from gpuls.methods.bounded.working_set import MAX_SET, working_set
from gpuls.progress import Monitor
from gpuls.typing import Array

GRADIENT_STEPS = 40
FIRST_BLOCKS = 12  # iterations on an operator, before other methods are tried
SETTLES_WITHIN = 60  # iterations of "auto" before it tries the interior-point method


def solve_one(problem: Bounded, x: Array | None, method: str, monitor: Monitor) -> Check:
    """A block active-set method, after cheaper steps that find most of the active set."""
    backend, n = problem.backend, problem.A.shape[1]
    search = _Search(problem, x, monitor)
    if monitor.report("start", search.check.x, *backend.read(*problem.figures(search.check)[:2])):
        return search.check
    if method != "auto":
        search.gradient_steps(GRADIENT_STEPS)
        search.blocks(10 * n + 200, method)
    elif problem.is_free():
        search.blocks(SETTLES_WITHIN)
    elif problem.A.explicit:
        search.on_matrix(is_warm=x is not None)
    else:
        search.on_operator()
    return search.check


class _Search:
    """One problem, and the point that each method hands to the next."""

    def __init__(self, problem: Bounded, x: Array | None, monitor: Monitor) -> None:
        self.problem, self.monitor, self.backend = problem, monitor, problem.backend
        self.faces = Faces(problem.A, problem.l2, monitor)
        self.check = self._at(x)

    def _at(self, x: Array | None) -> Check:
        P = self.problem
        return P.check(P.clip(self.backend.zeros(P.A.shape[1]) if x is None else x))

    @property
    def is_over(self) -> bool:
        slope = self.backend.read(self.backend.largest(self.check.slopes))[0]
        return slope == 0 or self.monitor.stop is not None

    def gradient_steps(self, count: int) -> None:
        if not (self.problem.is_free() or self.is_over):
            self.check = projected_gradient(
                self.problem, self.faces, self.check, count, self.monitor
            )

    def blocks(self, limit: int, rule: str = "block3") -> None:
        if not self.monitor.stop:
            self.check = block_active_set(
                self.problem, self.faces, self.check, rule, limit, self.monitor
            )

    def grow_set(self, start: Check) -> bool:
        """Whether the working set solved the problem, or nearly."""
        found, is_near = working_set(self.problem, start, self.monitor)
        old, new = self.backend.read(*(self.problem.figures(c)[0] for c in (self.check, found)))
        self.check = found if new <= old else self.check
        return is_near

    def on_matrix(self, is_warm: bool) -> None:
        if self.is_over or not self._has_poor_faces():
            self.gradient_steps(GRADIENT_STEPS)
            self.blocks(SETTLES_WITHIN)
            return
        if is_warm:
            self.blocks(2)
            if self.is_over:
                return
        if not self.grow_set(self.check):
            self.gradient_steps(GRADIENT_STEPS)
        self.blocks(SETTLES_WITHIN)

    def _has_poor_faces(self) -> bool:
        """Whether A is wide, or its columns are far more alike than random ones would be."""
        A, (p, n) = self.problem.A, self.problem.A.shape
        if not self.backend.compiled or not (isinstance(A, Dense) or p <= MAX_SET):
            return False
        if n > 2 * p or not isinstance(A, Dense):
            return n > 2 * p
        [curvature] = self.backend.read(steepest_curvature(self.faces, A.normal))
        return curvature > 4 * (1 + math.sqrt(n / p)) ** 2

    def on_operator(self) -> None:
        # CG would spend thousands of products on a nearly singular face, only to be blocked.
        self.faces.max_steps, patience = SLOW, self.faces.max_steps
        self.gradient_steps(GRADIENT_STEPS)
        self.blocks(FIRST_BLOCKS)
        if self.is_over:
            return
        self.faces.max_steps = patience
        is_low_rank = sketch(self.problem.A, self.monitor, PROBES) is not None
        if not is_low_rank:
            self.gradient_steps(10 * GRADIENT_STEPS)
        # At low rank, gradient steps only spread x, and a sketch speeds the interior-point method.
        start = self._at(None) if is_low_rank else self.check
        is_near = self.backend.compiled and self.grow_set(start)
        if not self.is_over and (is_near or not is_low_rank):
            self.blocks(3 * SETTLES_WITHIN)
