"""Running a batch of programs: all at once if they are small, and then whatever is left."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

from gpuls.certificates.verdict import Verdict
from gpuls.methods.dual_pivoting import DualPivoting
from gpuls.pipeline import choose, rows
from gpuls.pipeline.batch import Chunk
from gpuls.pipeline.call import Call
from gpuls.pipeline.constraints import Constraints

LOOKS = 2  # the second candidate is the first, refined


def solve_programs(
    call: Call, chunk: Chunk, constraints: Constraints, one: Callable[[int], Verdict], **terms: Any
) -> Verdict:
    """`terms` pose the whole chunk, and one(i) solves a problem by the general method."""
    backend, xp, ledger, monitor = call.backend, call.backend.xp, chunk.ledger, chunk.monitor
    if not choose.pivots_on_dual(call.options, constraints, chunk.count, terms):
        return rows.one_by_one(ledger, chunk.count, one)
    program = constraints.pose(monitor, chunk.count, **terms)
    method = DualPivoting(program, ledger)
    if chunk.count == 1 and not method.dual.is_definite:
        return one(0)
    monitor.uses("dual-pivoting")
    if call.options.callback is not None:
        monitor.report(
            "start", xp.broadcast_to(program.nearest, method.c.shape), math.inf, math.inf
        )
    for point in itertools.islice(method.candidates(), LOOKS):
        verdict = program.judge(point)
        if program.loss is not None:
            error = xp.where(method.dual.is_sound, verdict.error, math.inf)
            point = verdict.point._replace(dual=-verdict.point.y[:, : program.fitted])
            verdict = verdict._replace(
                point=point,
                error=error,
                dual_residual=xp.where(method.dual.is_sound, verdict.dual_residual, math.inf),
            )
        objective, error = backend.read(xp.max(verdict.objective), xp.max(verdict.error))
        if monitor.report("dual-pivoting", verdict.point.x, objective, error) or error <= call.tol:
            break
    verdict = constraints.trim(verdict)
    return (
        verdict
        if error <= call.tol
        else rows.retry(ledger, verdict, ~(verdict.error <= call.tol), one)
    )


def dual_bytes(constraints: Constraints, fitted: int = 0) -> int:
    """For each problem: its vectors, and its matrices if it has any of its own."""
    n = constraints.A_eq.shape[1]
    order = min(constraints.rows + fitted + 2 * n, choose.DUAL_ORDER)
    return 8 * (order + n) * (4 + order // 8)
