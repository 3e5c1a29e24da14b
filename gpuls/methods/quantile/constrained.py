"""The check loss under linear constraints and bounds, and its certificate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuls.linalg.kkt import cut
from gpuls.maps.sparse import sparse_map
from gpuls.methods.ipm.solver import Settings
from gpuls.methods.quantile.dual import CLOSE, Rows, frisch_newton
from gpuls.methods.quantile.problem import Fitted, Quantile
from gpuls.progress import Monitor
from gpuls.result import Status
from gpuls.typing import Array

FAR = 1e4  # times the size of a correction: a slack that cannot matter to it


class Answer(NamedTuple):
    fitted: Fitted
    primal_residual: float
    y: Array
    """The multipliers of the equalities, and then of the inequalities."""
    z: Array
    is_infeasible: bool

    @property
    def error(self) -> float:
        return max(self.fitted.error, self.primal_residual)


@dataclass(frozen=True)
class Constrained:
    problem: Quantile
    equalities: Rows
    inequalities: Rows
    lb: Array
    ub: Array
    tol: float
    eps: float
    rounded: Callable[[Array], Array]

    def solve(self, monitor: Monitor, settings: Settings) -> Answer:
        P, backend, tol = self.problem, self.problem.backend, self.tol / 10
        blocks = [self.equalities, self.inequalities, self._bounds()]
        solution = frisch_newton(P, tol, monitor, settings, blocks)
        if solution.verdict == Status.UNBOUNDED:
            return self._grade(solution.y, solution.ray, blocks)._replace(is_infeasible=True)
        best = self._grade(solution.y, solution.x, blocks, self.tol)
        x, [loss] = solution.y, backend.read(P.loss(P.d))
        if best.error > self.tol and best.fitted.objective < CLOSE * loss and not monitor.stop:
            rest = replace(P, d=P.d - P.A.forward(x))
            shown = monitor.through(lambda e: x + e)
            solution = frisch_newton(rest, tol, shown, settings, self._around(x, rest.d, blocks))
            again = self._grade(x + solution.y, solution.x, blocks, 10 * backend.eps)
            best = min(best, again, key=lambda answer: answer.error)
        return best

    def _bounds(self) -> Rows:
        backend, xp, n = self.problem.backend, self.problem.backend.xp, self.problem.A.shape[1]
        limits = xp.concat([xp.broadcast_to(v, (n,)) for v in (-self.lb, self.ub)])
        sides = backend.nonzero(xp.isfinite(limits))
        count, signs = sides.shape[0], 1 - 2 * backend.as_real(sides < n)
        B = sparse_map(backend, backend.arange(count + 1), sides % max(n, 1), signs, (count, n))
        return Rows(B, xp.take(limits, sides), False)

    def _around(self, x: Array, r: Array, blocks: Sequence[Rows]) -> list[Rows]:
        """The constraints on a correction to x. Wide slacks are cut, lest they set the units."""
        backend, xp = self.problem.backend, self.problem.backend.xp
        step = backend.ratio(backend.norm(r), xp.sqrt(xp.mean(self.problem.A.column_squares())))
        shifted = []
        for M, b, is_equality in blocks:
            slack, far = b - M.forward(x), FAR * step * xp.sqrt(M.row_squares())
            shifted.append(Rows(M, slack if is_equality else xp.minimum(slack, far), is_equality))
        return shifted

    def _grade(self, x: Array, dual: Array, blocks: Sequence[Rows], snap: float = 0.0) -> Answer:
        """A bound with a multiplier is made to hold exactly, if x is relatively within `snap`."""
        P, backend, xp = self.problem, self.problem.backend, self.problem.backend.xp
        (B, limits, _), (u, y) = blocks[2], cut(dual, P.A.shape[0])
        y_rows, y_bounds = cut(-y, y.shape[0] - B.shape[0])
        z, x = -B.adjoint(y_bounds), backend.clip(x, self.lb, self.ub)
        near = xp.where(z > 0, self.lb, xp.where(z < 0, self.ub, x))
        unit = backend.ratio(backend.norm(P.d) + xp.zeros_like(x), xp.sqrt(P.A.column_squares()))
        x = self.rounded(xp.where(xp.abs(x - near) <= snap * (unit + xp.abs(x)), near, x))
        pull, slack = -z, backend.dot(y_bounds, xp.abs(limits - B.forward(x)))
        violation = backend.zeros(())
        for (M, b, is_equality), weights in zip(
            blocks, cut(y_rows, blocks[0].b.shape[0]), strict=False
        ):
            excess = M.forward(x) - b
            size = xp.abs(b) + xp.sqrt(M.weighted_row_squares(x * x + (1e-3 * unit) ** 2))
            share = backend.ratio(xp.abs(excess) if is_equality else excess, size)
            violation = xp.maximum(violation, backend.largest(share))
            pull = pull + M.adjoint(weights)
            slack = slack + backend.dot(xp.abs(weights), xp.abs(excess))
        [primal] = backend.read(violation)
        primal = primal if math.isfinite(primal) else math.inf
        return Answer(P.grade(x, u, pull, slack, self.eps), primal, y_rows, z, False)
