"""The lasso's methods behind one signature, so that a batch can pass from one to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.methods.lasso.dual_point import GAIN, suits
from gpuls.methods.lasso.first_order import Fista, Method, descend, start
from gpuls.methods.lasso.grouped import on_working_sets
from gpuls.methods.lasso.lengths import LengthsNewton
from gpuls.methods.lasso.screening import screened_descent
from gpuls.methods.lasso.working_set import WorkingSet
from gpuls.methods.ledger import Ledger
from gpuls.methods.pivoting import pivot_batch, shared_gram
from gpuls.typing import Array

# Takes a batch and its points to new points, or to their x alone.
Stage = Callable[[Lasso, LassoPoint], LassoPoint | Array]

MAX_PIVOTS = 400  # in a batch; whole-batch products are faster for larger supports
LONG = 100_000  # iterations: the limit where a method is to run until it stalls


class Stages:
    """Solves batches of lassos that share one A, or one stack."""

    def __init__(self, ledger: Ledger, batch_size: int) -> None:
        self.ledger, self.monitor, self.batch_size = ledger, ledger.monitor, batch_size
        self.tol = 0.0
        self.support = 0.0
        """The most non-zeros in a problem that is still open."""
        self.was_undone = False
        """Whether the last stage improved nothing."""
        self.slack = GAIN
        """What a better dual point is trusted to gain."""
        self.trusts_amp, self.needs_newton = True, False
        self._set: WorkingSet | None = None

    def first_order(self, method: Method, limit: int, problem: Lasso, point: LassoPoint) -> Array:
        self.monitor.uses(method.name)
        limit = max(limit, self.monitor.allowance(0)) if limit == LONG else limit
        slack = self.slack if method is Fista and suits(problem, self.tol) else 1.0
        state = start(method, problem, point)
        return descend(method, problem, state, self.tol, self.ledger, limit, slack=slack)

    def screened(self, is_first: bool, problem: Lasso, point: LassoPoint) -> Array:
        return screened_descent(problem, point, self.tol, self.ledger, is_first)

    def pivots(self, problem: Lasso, point: LassoPoint) -> Array:
        backend, penalty, G, g = problem.backend, problem.penalty, shared_gram(problem.A), point.g
        self.monitor.uses("pivoting")
        if penalty.l2:
            G, g = backend.add_diagonal(G, penalty.l2), g - penalty.l2 * point.x
        return pivot_batch(
            penalty, G, point.x, g, problem.noise, problem.ids, self.ledger, MAX_PIVOTS
        )

    def working_set(self, sweeps: bool, problem: Lasso, point: LassoPoint) -> LassoPoint:
        self.monitor.uses("working-set")

        def solve(one: Lasso, own: LassoPoint) -> LassoPoint:
            # Along a path the same set serves one lam after another.
            if self._set is None or self._set.columns.A is not one.A or self.batch_size > 1:
                self._set = WorkingSet(one.A, self.monitor, sweeps)
            return self._set.solve(one, own, self.tol)

        return self.each(solve, problem, point)

    def group_sets(self, problem: Any, point: LassoPoint) -> LassoPoint:
        self.monitor.uses("working-set")
        return on_working_sets(problem, point, self.tol, self.ledger)

    def newton(self, problem: Lasso, point: LassoPoint) -> LassoPoint:
        self.monitor.uses("newton")
        self.needs_newton = True
        return self.each(
            lambda one, own: LengthsNewton(one, self.monitor).solve(own, self.tol), problem, point
        )

    def each(
        self, solve: Callable[[Lasso, LassoPoint], LassoPoint], problem: Lasso, point: LassoPoint
    ) -> LassoPoint:
        """A method for one problem, as a stage."""
        backend, xp = problem.backend, problem.backend.xp
        if problem.ids.shape[0] == 1:
            return solve(problem, point)

        def one(i: int) -> LassoPoint:
            own = LassoPoint(*(a[i : i + 1, ...] for a in point))
            is_over = self.monitor.interrupted
            return own if is_over else solve(problem.take(i + backend.arange(1)), own)

        points = self.ledger.one_by_one(problem.ids, one)
        return LassoPoint(*map(xp.concat, zip(*points, strict=True)))
