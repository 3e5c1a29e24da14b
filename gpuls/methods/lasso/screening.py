"""First-order steps on a large dense matrix, confined to the columns that matter.

A few iterations of message passing on the whole matrix show which variables are near their
threshold. The rest run on those columns alone, which stay in cache. FISTA does the last digits:
on a few thousand columns, message passing's momentum often misses the slowest mode.
"""

from __future__ import annotations

import math
from dataclasses import replace

from gpuls.certificates.statement import Point, Statement
from gpuls.maps.base import Selection
from gpuls.maps.dense import Dense
from gpuls.methods.lasso.first_order import Fista, Iteration, MessagePassing, descend, start
from gpuls.methods.ledger import Ledger
from gpuls.typing import Array

SURVEY = 15  # This many iterations run on the whole matrix.
FIRST_GAP = 0.2  # At this gap, the columns are chosen again.

# This many times the support is kept, by whether it is the first choice.
MARGIN = {True: 1.6, False: 1.15}

SAMPLE = 64  # This many columns are tested for coherence.

# This many iterations run on the chosen columns, by whether it is the first choice.
ITERATIONS = {True: 60, False: 500}

LARGE = 1 << 22  # A matrix with fewer entries is in cache anyway.

# The largest cosine that one of SAMPLE random columns has with the rest is this over sqrt(p).
INCOHERENT = 4


def suits(problem: Statement, point: Point) -> bool:
    """Whether the support will be large, and the most promising columns look independent."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    p, n = A.shape
    if not (A.is_dense and problem.single and A.entries >= LARGE and n >= max(2 * p, SAMPLE)):
        return False
    pull = xp.abs(point.g[0, :])
    G = A.take_columns(backend.top(pull, SAMPLE)).gram()
    cosines = xp.abs(backend.ratio(G, xp.linalg.diagonal(G)) - backend.eye(SAMPLE))
    crowd = xp.sum(backend.as_real(pull > problem.penalty.levels))
    coherence, violators = backend.read(xp.mean(xp.max(cosines, axis=1)), crowd)
    return coherence < INCOHERENT / math.sqrt(p) and violators > p


def screened_descent(
    problem: Statement, point: Point, tol: float, ledger: Ledger, is_first: bool
) -> Array:
    """Gain a few digits. The caller recomputes the gradient, which reveals any missed column."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    monitor = ledger.monitor
    assert isinstance(A, Dense)
    method: Iteration = MessagePassing if is_first else Fista
    state = start(method, problem, point)
    if is_first:
        x = descend(method, problem, state, tol, ledger, SURVEY)
        if monitor.stop:
            return x
    [support] = backend.read(xp.sum(backend.as_real(state.x != 0)))
    slope = xp.abs(state.h if is_first else state.g) / (problem.penalty.weights + backend.tiny)
    closeness = xp.where(state.x != 0, math.inf, slope)[0, :]
    kept = backend.top(closeness, int(MARGIN[is_first] * support) + SAMPLE)
    columns = Selection(backend, kept, A.shape[1])
    part = replace(
        problem.on_columns(columns.index),
        A=A.in_single().take_columns(columns.index),
    )
    state = replace(
        state, **{name: columns.forward(a) for name, a in vars(state).items() if a.ndim == 2}
    )
    monitor.uses(method.name)
    goal = max(tol, FIRST_GAP * is_first)
    with ledger.through(columns.adjoint):
        x = descend(method, part, state, goal, ledger, ITERATIONS[is_first], can_refresh=False)
    return columns.adjoint(x)
