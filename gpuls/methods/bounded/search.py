"""The search for one problem's active set, in which each kind of step hands a point to the next."""

from __future__ import annotations

import math

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.linalg.least_squares import Faces
from gpuls.linalg.sketch import PROBES, SLOW, sketch
from gpuls.methods.bounded.block import block_active_set, projected_gradient, steepest_curvature
from gpuls.methods.bounded.working_set import MAX_SET, working_set
from gpuls.progress import Monitor
from gpuls.typing import Array

GRADIENT_STEPS = 40  # This many projected-gradient steps go before the first factorization.
FIRST_BLOCKS = 12  # An operator gets this many iterations before other methods are tried.
SETTLES_WITHIN = 60  # After this many iterations, "auto" tries the interior-point method.

# Columns are coherent if they have this many times the largest curvature of random ones.
COHERENT = 4


class Search:
    def __init__(self, problem: Bounded, x: Array | None, monitor: Monitor) -> None:
        self.problem = problem
        self.monitor = monitor
        self.backend = problem.backend
        self.faces = Faces(problem.A, problem.l2, monitor)
        self.is_warm = x is not None
        self.point = self.at(x)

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


def search_bounded(method: str, search: Search) -> None:
    """A block active-set method, after cheaper steps that find most of the active set."""
    problem = search.problem
    if method != "auto":
        search.gradient_steps(GRADIENT_STEPS)
        search.blocks(10 * problem.A.shape[1] + 200, method)
    elif problem.is_free():
        search.blocks(SETTLES_WITHIN)
    elif not problem.A.explicit:
        _search_operator(search)
    elif search.is_over or not _has_poor_faces(search):
        search.gradient_steps(GRADIENT_STEPS)
        search.blocks(SETTLES_WITHIN)
    else:
        if search.is_warm:
            search.blocks(2)
        if not search.is_over:
            if not search.grow_set(search.point):
                search.gradient_steps(GRADIENT_STEPS)
            search.blocks(SETTLES_WITHIN)


def _has_poor_faces(search: Search) -> bool:
    """Whether A is wide, or its columns are far more alike than random ones would be."""
    A = search.problem.A
    p, n = A.shape
    if not A.backend.compiled or not (A.is_dense or p <= MAX_SET):
        return False
    if n > 2 * p or not A.is_dense:
        return n > 2 * p
    [curvature] = A.backend.read(steepest_curvature(search.faces, A.normal))
    return curvature > COHERENT * (1 + math.sqrt(n / p)) ** 2


def _search_operator(search: Search) -> None:
    # CG would spend thousands of products on a nearly singular face, only to be blocked.
    patience = search.faces.max_steps
    search.faces.max_steps = SLOW
    search.gradient_steps(GRADIENT_STEPS)
    search.blocks(FIRST_BLOCKS)
    if search.is_over:
        return
    search.faces.max_steps = patience
    is_low_rank = sketch(search.problem.A, search.monitor, PROBES) is not None
    if not is_low_rank:
        search.gradient_steps(10 * GRADIENT_STEPS)
    # At low rank, gradient steps only spread x, and a sketch speeds the interior-point method.
    start = search.at(None) if is_low_rank else search.point
    is_near = search.backend.compiled and search.grow_set(start)
    if not search.is_over and (is_near or not is_low_rank):
        search.blocks(3 * SETTLES_WITHIN)
