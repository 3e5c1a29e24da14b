"""A whole path as one batch, by pivoting on a set of columns that all its lams share."""

from __future__ import annotations

from gpuls.certificates.statement import Point, Statement
from gpuls.methods.ledger import Ledger
from gpuls.methods.pivoting import pivot_batch
from gpuls.typing import Array

STRIDE = 8  # One lam in this many goes first. Those find nearly all the columns for the rest.
ROUNDS = 12  # The set grows at most this often.
GROWTH = 100  # A round adds at most this many columns.


def on_shared_set(problem: Statement, start: Array, ledger: Ledger) -> Point:
    """For problems that differ only in lam, from one start for them all."""
    xp = problem.backend.xp
    n = start.shape[1]
    ledger.monitor.uses("pivoting")
    scouts = xp.argsort(problem.penalty.lam)[::STRIDE]
    x = xp.broadcast_to(start, (scouts.shape[0], n))
    point, held = _grown(problem.take(scouts), x, start[0, :] != 0, ledger)
    # Each lam starts from the answer of the nearest scout above it.
    lams = xp.take(problem.penalty.lam, scouts)
    nearest = xp.minimum(xp.searchsorted(lams, problem.penalty.lam), scouts.shape[0] - 1)
    return _grown(problem, xp.take(point.x, nearest, axis=0), held, ledger)[0]


def _grown(problem: Statement, x: Array, held: Array, ledger: Ledger) -> tuple[Point, Array]:
    """The solutions, and the columns that they took."""
    backend = problem.backend
    xp = backend.xp
    lam = problem.penalty.lam
    weights, _, lb, ub = (table[0, :] for table in problem.penalty[1:])
    zeros = xp.zeros_like(x)
    for _ in range(ROUNDS):
        index = backend.nonzero(held)
        A = problem.A.take_columns(index)
        own = xp.take(x, index, axis=1)
        if index.shape[0]:
            penalty = problem.penalty.on_columns(xp, index)
            g = A.adjoint(problem.d - A.forward(own)) - penalty.l2 * own
            limit = 10 * A.shape[1] + 20
            own = pivot_batch(penalty, A.grams(), own, g, problem.noise, problem.ids, ledger, limit)
        x = backend.put(zeros, index, own, axis=-1)
        point = problem.point(x, problem.d - A.forward(own))
        pulls = point.g / xp.where(lam > 0, lam, backend.eps)[:, None]
        up = xp.max(pulls, axis=0)
        down = -xp.min(pulls, axis=0)
        pull = xp.maximum(xp.where(ub > 0, up, 0.0), xp.where(lb < 0, down, 0.0))
        score = xp.where(held | (pull == 0), 0.0, pull / weights)
        [violators] = backend.read(xp.sum(backend.as_real(score > 1)))
        if not violators or ledger.monitor.stop:
            break
        # Near misses come along, as the lams in between may need them.
        new = backend.top(score, min(2 * int(violators) + STRIDE, GROWTH))
        held = backend.put(held, new, xp.ones_like(new, dtype=xp.bool))
    return point, held
