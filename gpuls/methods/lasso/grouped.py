"""FISTA for the group lasso, on all the groups or on a working set of them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.state import Penalty
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.maps.base import Selection
from gpuls.methods.lasso.first_order import Fista, descend, extrapolated, start
from gpuls.methods.ledger import Ledger
from gpuls.typing import Array

# A working set has GROWTH times the groups of the support, and FIRST_SET more.
FIRST_SET = 40
GROWTH = 1.5
ROUNDS = 40
ITERATIONS = 1000  # FISTA takes at most this many on one set.

# While groups are still missing, a set is solved to this share of the whole gap.
INNER_SHARE = 0.02


class GroupFista(Fista):
    """Every finite bound is zero, so clipping and then shrinking is the whole prox."""

    @staticmethod
    def iterate(problem: Statement, state: Any, count: int, metric: Array) -> None:
        backend = problem.backend
        groups = problem.groups
        assert groups is not None
        penalty = problem.penalty._replace(lam=problem.penalty.lam[:, None], lb=None, ub=None)
        group_metric = groups.firsts(problem.metric)
        for _ in range(count):
            v, squares = extrapolated(problem, state)
            step = groups.sums(squares), penalty, group_metric, state.L[:, None]
            state.trial, state.step = _shrunk(
                backend, v, state.x, groups.labels, *step, problem.single
            )
            backend.kernels.fista_commit(problem.metric, state, problem.A.normal(state.step))


@fused
def _shrunk(
    xp: Vocabulary,
    v: Array,
    x: Array,
    labels: Array,
    squares: Array,
    penalty: Penalty,
    metric: Array,
    L: Array,
    single: bool,
) -> tuple[Array, Array]:
    """v with each group shortened, and the step to that from x."""
    step = 1 / (L * metric)
    threshold = step * penalty.lam * penalty.weights
    kept = xp.maximum(1 - xp.ratio(threshold, xp.sqrt(squares)), 0.0) / (1 + step * penalty.l2)
    trial = v * xp.take(kept, labels)
    return trial, xp.single(trial - x) if single else trial - x


def _on_groups(problem: Statement, chosen: Array) -> tuple[Statement, Array]:
    """The problem in these groups alone, and their variables."""
    assert problem.groups is not None
    xp = problem.backend.xp
    weights = problem.penalty.weights
    groups, index = problem.groups.some(chosen)
    # The weights belong to the groups, so they are cut down apart from the columns.
    one_weight = problem.penalty._replace(weights=weights[:, :1])
    part = replace(problem, penalty=one_weight).on_columns(index)
    weights = weights if weights.shape[1] == 1 else xp.take(weights, chosen, axis=1)
    penalty = part.penalty._replace(weights=weights)
    return replace(part, A=problem.A.take_columns(index), penalty=penalty, groups=groups), index


def on_working_sets(problem: Statement, point: Point, tol: float, ledger: Ledger) -> Point:
    """For one problem: the groups in use and the steepest others, again and again."""
    backend = problem.backend
    xp = problem.backend.xp
    groups = problem.groups
    monitor = ledger.monitor
    assert groups is not None
    for _ in range(ROUNDS):
        level = problem.penalty.levels[0, :]
        is_used = groups.norms(point.x)[0, :] > 0
        pull = groups.norms(gap.feasible_pull(problem, point))[0, :]
        error, used, missing = backend.read(
            gap.judge(problem, point).error,
            *(xp.sum(backend.as_real(mask)) for mask in (is_used, ~is_used & (pull > level))),
        )
        if error <= tol or monitor.stop:
            break
        score = xp.where(is_used | (level == 0), math.inf, backend.ratio(pull, level))
        part, index = _on_groups(problem, backend.top(score, int(GROWTH * used) + FIRST_SET))
        columns = Selection(backend, index, problem.A.shape[1])
        before = monitor.tally.iterations
        own = Point(columns.forward(point.x), columns.forward(point.g), point.rr)
        state = start(GroupFista, part, own)
        goal = max(tol, INNER_SHARE * error) if missing else tol
        with ledger.through(columns.adjoint):
            x = descend(GroupFista, part, state, goal, ledger, ITERATIONS)
        point = problem.point(columns.adjoint(x), problem.d - part.A.forward(x))
        if monitor.tally.iterations - before >= ITERATIONS and not missing:
            break
    return point
