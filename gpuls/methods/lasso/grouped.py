"""FISTA for the group lasso, on all the groups or on a working set of them."""

from __future__ import annotations

import math
from typing import Any

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.groups import GroupLasso
from gpuls.certificates.lasso import LassoPoint
from gpuls.maps.base import Selection
from gpuls.methods.lasso.first_order import Fista, descend, extrapolated, start
from gpuls.methods.ledger import Ledger
from gpuls.typing import Array

FIRST_SET, GROWTH = 40, 1.5  # groups; and the size of a set over that of the support
ROUNDS, ITERATIONS = 40, 1000
INNER_SHARE = 0.02  # of the whole gap, to which a set is solved while groups are still missing


class GroupFista(Fista):
    @staticmethod
    def iterate(problem: Any, state: Any, count: int, age: float = math.inf) -> None:
        backend, groups, (lam, _, l2, _, _) = problem.backend, problem.groups, problem.penalty
        for _ in range(count):
            v, squares = extrapolated(backend, problem.metric, state)
            data = lam[:, None], problem.weights, problem.scales, state.L[:, None], l2
            state.trial, state.step = _shrunk(
                backend, problem.single, v, state.x, groups.labels, groups.sums(squares), *data
            )
            backend.kernels.fista_commit(problem.metric, state, problem.A.normal(state.step))


@fused
def _shrunk(xp: Vocabulary, single: bool, v: Array, x: Array, *values: Any) -> tuple[Array, Array]:
    labels, squares, lam, weights, scales, L, l2 = values
    step = 1 / (L * scales)
    kept = xp.maximum(1 - xp.ratio(step * lam * weights, xp.sqrt(squares)), 0.0) / (1 + step * l2)
    trial = v * xp.take(kept, labels)
    return trial, xp.single(trial - x) if single else trial - x


def on_working_sets(
    problem: GroupLasso, point: LassoPoint, tol: float, ledger: Ledger
) -> LassoPoint:
    """For one problem: the groups in use and the steepest others, again and again."""
    backend = problem.backend
    xp = problem.backend.xp
    groups = problem.groups
    monitor = ledger.monitor
    for _ in range(ROUNDS):
        level, is_used = problem.penalty.lam * problem.weights, groups.norms(point.x)[0, :] > 0
        pull = groups.norms(point.g)[0, :]
        error, used, missing = backend.read(
            problem.judge(point).error,
            *(xp.sum(backend.as_real(mask)) for mask in (is_used, ~is_used & (pull > level))),
        )
        if error <= tol or monitor.stop:
            break
        score = xp.where(is_used | (level == 0), math.inf, backend.ratio(pull, level))
        part, index = problem.on_groups(backend.top(score, int(GROWTH * used) + FIRST_SET))
        columns, before = Selection(backend, index, problem.A.shape[1]), monitor.tally.iterations
        own = LassoPoint(columns.forward(point.x), columns.forward(point.g), point.rr)
        state = start(GroupFista, part, own)
        goal = max(tol, INNER_SHARE * error) if missing else tol
        with ledger.through(columns.adjoint):
            x = descend(GroupFista, part, state, goal, ledger, ITERATIONS)
        point = problem.point(columns.adjoint(x), problem.d - part.A.forward(x))
        if monitor.tally.iterations - before >= ITERATIONS and not missing:
            break
    return point
