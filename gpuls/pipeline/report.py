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
from gpuls.pipeline.call import Call
from gpuls.result import Result, Status, advice
from gpuls.typing import Array

FIGURES = ("objective", "gap", "primal_residual", "dual_residual")
COUNTS = ("iterations", "products", "factorizations")


class Sheet(NamedTuple):
    """A chunk's answers: vectors in the caller's arrays, and the rest on the host, by name."""

    vectors: dict[str, Array]
    figures: dict[str, np.ndarray]
    status: np.ndarray


def figures_and_status(
    call: Call, verdict: Verdict, ledger: Ledger
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For the verdict on a batch."""
    backend, halted = call.backend, call.display.halted
    names = *FIGURES, "error", "worst_gap", "finding"
    table = np.empty((len(names), ledger.count))
    # A figure that all the problems share is a Python number.
    own = [i for i, v in enumerate(verdict[1:]) if not isinstance(v, float)]
    for i, value in enumerate(verdict[1:]):
        table[i] = 0.0 if i in own else value
    if own:
        table[own] = backend.download(backend.xp.stack([verdict[1 + i] for i in own]))
    shown = Verdict(verdict.point, *table)
    figures = dict(zip(names + COUNTS, [*table, *_work(ledger)], strict=True))
    figures["gap"] = honest_gap(np, shown, call.tol)
    status = np.empty(ledger.count, object)
    status.fill(halted or Status.INACCURATE)
    if call.options.max_iter is not None and halted is None:
        status[figures["iterations"] >= call.options.max_iter] = [Status.MAX_ITER]
    status[figures["error"] <= call.tol] = [Status.OPTIMAL]
    status[~np.isfinite(figures["objective"])] = [Status.NUMERICAL_ERROR]
    if figures["finding"].any():
        status[figures["finding"] == INFEASIBLE] = [Status.INFEASIBLE]
        status[figures["finding"] == UNBOUNDED] = [Status.UNBOUNDED]
    return figures, status


def _work(ledger: Ledger) -> np.ndarray:
    backend, work, charges = ledger.backend, np.zeros((ledger.count, 3)), ledger.charges()
    some = [ids for ids, _, _ in charges if ids is not None]
    places = backend.download(backend.xp.concat(some)) if some else np.zeros(0, int)
    for ids, iterations, each in charges:
        rows = slice(None) if ids is None else places[: ids.shape[0]]
        places = places if ids is None else places[ids.shape[0] :]
        work[rows] += each
        if iterations is not None:
            work[rows, 0] += backend.download(iterations)
    return work.T


def publish(call: Call, sheets: list[Sheet], vectors: dict[str, Array], is_single: bool) -> Result:
    """The Result, with its log line and its warning."""
    display, status = call.display, np.concatenate([sheet.status for sheet in sheets])
    fields = {name: np.concatenate([s.figures[name] for s in sheets]) for name in FIGURES + COUNTS}
    fields["products"] += call.setup.products / max(status.size, 1)
    fields |= {name: fields[name].round().astype(int) for name in COUNTS}
    method = "+".join(display.methods) or "none"
    result = Result(
        **vectors,
        **{name: values.item() if is_single else values for name, values in fields.items()},
        status=status[0] if is_single else status,
        message=" ".join([_summary(status, method), *dict.fromkeys(display.notes)]),
        method=method,
        device=call.backend.name,
        seconds=display.seconds,
    )
    if call.options.verbose:
        display.say(f"{result!r}\n{result.message}")
    if not result.success:
        warnings.warn(result.message, warning_class.get(), stacklevel=_caller_depth())
    return result


def _caller_depth() -> int:
    """The stack level of the first frame outside this package."""
    frame: Any = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpuls."):
        frame, depth = frame.f_back, depth + 1
    return depth


def _summary(status: np.ndarray, method: str) -> str:
    failures = Counter(status[status != Status.OPTIMAL.value])
    if not failures:
        return advice(Status.OPTIMAL, method)
    lead = "" if status.size == 1 else "{count} of {total} problems are "
    return " ".join(
        lead.format(count=count, total=status.size) + f"{kind}: {advice(kind, method)}"
        for kind, count in failures.most_common()
    )
