"""Running a batch of programs: all at once if they are small, and then whatever is left."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpuls.certificates.constraints import Constraints
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.methods.dual_pivoting import solve_on_dual
from gpuls.methods.quantile.simplex import simplex_batch
from gpuls.pipeline import choose
from gpuls.pipeline.read.batch import Chunk
from gpuls.pipeline.read.call import Call


def solve_programs(
    call: Call,
    chunk: Chunk,
    constraints: Constraints,
    one: Callable[[int], Verdict],
    *,
    by_simplex: bool = False,
    **terms: Any,
) -> Verdict:
    """`terms` pose the whole chunk, and one(i) solves a problem by the general method."""
    ledger = chunk.ledger
    ids = call.backend.arange(chunk.count)
    method = choose.implied(call.options.method, choose.ipm_settings(call.options))
    verdict = None
    if by_simplex or choose.pivots_on_dual(method, constraints, chunk.count, terms):
        program = constraints.pose(chunk.monitor.tally, chunk.count, **terms)
        together = simplex_batch if by_simplex else solve_on_dual
        verdict = together(program, ids, call.tol, ledger)
    if verdict is None:
        return rows.one_by_one(ledger, ids, one)
    return rows.retry(ledger, constraints.trim(verdict), ~(verdict.error <= call.tol), one)


def dual_bytes(constraints: Constraints, fitted: int = 0) -> int:
    """For each problem: its vectors, and its matrices if it has any of its own."""
    n = constraints.A_eq.shape[1]
    order = min(constraints.rows + fitted + 2 * n, choose.DUAL_ORDER)
    return 8 * (order + n) * (4 + order // 8)
