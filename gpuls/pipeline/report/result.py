"""From the verdicts on a call's chunks to its Result."""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gpuls.certificates.verdict import INFEASIBLE, UNBOUNDED, Verdict, honest_gap
from gpuls.errors import warning_class
from gpuls.methods.ledger import Ledger
from gpuls.pipeline.read.call import Call
from gpuls.result import Result, Status, advice
from gpuls.typing import Array

FIGURES = ("objective", "gap", "primal_residual", "dual_residual")
COUNTS = ("iterations", "products", "factorizations")
STATUSES = np.array(list(Status), object)
CODES = {status: code for code, status in enumerate(Status)}


class Sheet(NamedTuple):
    """What a chunk leaves on the host, with a column for each problem."""

    figures: np.ndarray
    counts: np.ndarray
    codes: np.ndarray
    """Places in STATUSES."""


def sheet_of(call: Call, verdict: Verdict, ledger: Ledger) -> Sheet:
    """A chunk's figures on the host, from one download."""
    backend = call.backend
    table = np.empty((len(verdict) - 1, ledger.count))
    own = {}
    for i, value in enumerate(verdict[1:]):
        if isinstance(value, float):  # All the problems share it.
            table[i] = value
        else:
            own[i] = value
    if own:
        table[list(own)] = backend.download(backend.stack(list(own.values())))
    shown = Verdict(verdict.point, *table)
    counts = _work(ledger)
    codes = _codes(call, shown, counts[0])
    if (codes != CODES[Status.OPTIMAL]).any():
        shown.gap[:] = honest_gap(np, shown, call.tol)
    return Sheet(table[: len(FIGURES)], counts, codes)


def _codes(call: Call, verdict: Verdict, iterations: np.ndarray) -> np.ndarray:
    halted = call.display.halted
    limit = call.options.max_iter
    codes = np.full(iterations.shape, CODES[halted or Status.INACCURATE])
    if limit is not None and halted is None:
        codes[iterations >= limit] = CODES[Status.MAX_ITER]
    codes[verdict.error <= call.tol] = CODES[Status.OPTIMAL]
    codes[~np.isfinite(verdict.objective)] = CODES[Status.NUMERICAL_ERROR]
    codes[verdict.finding == INFEASIBLE] = CODES[Status.INFEASIBLE]
    codes[verdict.finding == UNBOUNDED] = CODES[Status.UNBOUNDED]
    return codes


def _work(ledger: Ledger) -> np.ndarray:
    backend = ledger.backend
    charges = ledger.charges()
    shared = [each for ids, _, each in charges if ids is None]
    work = np.empty((ledger.count, len(COUNTS)))
    work[:] = [*map(sum, zip((0, 0, 0), *shared, strict=True))]
    if some := [ids for ids, _, _ in charges if ids is not None]:
        places = backend.download(backend.xp.concat(some))
    for ids, iterations, each in charges:
        rows: Any = slice(None)
        if ids is not None:
            rows = places[: ids.shape[0]]
            places = places[ids.shape[0] :]
            work[rows] += each
        if iterations is not None:
            work[rows, 0] += backend.download(iterations)
    return work.T


def publish(call: Call, sheets: list[Sheet], vectors: dict[str, Array], is_single: bool) -> Result:
    """The Result, with its log line and its warning."""
    figures, counts, codes = (
        sheets[0] if len(sheets) == 1 else (np.hstack(parts) for parts in zip(*sheets, strict=True))
    )
    counts[COUNTS.index("products")] += call.setup.products / max(codes.size, 1)
    if is_single:
        values = [*figures[:, 0].tolist(), *map(round, counts[:, 0].tolist())]
    else:
        values = [*figures, *counts.round().astype(int, order="C")]
    display = call.display
    failures = codes[codes != CODES[Status.OPTIMAL]]
    method = "+".join(display.methods) or "none"
    result = Result(
        **vectors,
        **dict(zip(FIGURES + COUNTS, values, strict=True)),
        status=STATUSES[codes[0] if is_single else codes],
        message=" ".join([_summary(failures, codes.size, method), *dict.fromkeys(display.notes)]),
        method=method,
        device=call.backend.name,
        seconds=display.seconds,
    )
    if call.options.verbose:
        display.say(f"{result!r}\n{result.message}")
    if failures.size:
        warnings.warn(result.message, warning_class.get(), stacklevel=_caller_depth())
    return result


def _caller_depth() -> int:
    """The stack level of the first frame outside this package."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpuls."):
        frame = frame.f_back
        depth += 1
    return depth


def _summary(failures: np.ndarray, total: int, method: str) -> str:
    if not failures.size:
        return advice(Status.OPTIMAL, method)
    lead = "" if total == 1 else "{count} of {total} problems are "
    return " ".join(
        lead.format(count=count, total=total) + f"{kind}: {advice(kind, method)}"
        for kind, count in Counter(STATUSES[failures]).most_common()
    )
