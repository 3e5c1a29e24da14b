"""Solving a batch a chunk at a time, and gathering the answers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpuls.certificates.constraints import Constraints
from gpuls.certificates.verdict import Verdict
from gpuls.methods.ledger import Ledger
from gpuls.methods.rows import as_rows
from gpuls.pipeline.read.batch import Batch, Chunk
from gpuls.pipeline.report.gathering import Gathering
from gpuls.pipeline.report.result import COUNTS, FIGURES, Sheet, publish, sheet_of
from gpuls.progress import Monitor, watching
from gpuls.result import Result
from gpuls.typing import Array

# A problem that is solved alone takes a thousand launches or more. A batch stays on a GPU that
# "auto" chose only while such problems add up to less than one launch for each of its members.
LAUNCHES_ALONE = 1000


def solve_in_chunks(
    batch: Batch,
    title: str,
    solve_chunk: Callable[[Chunk], Verdict],
    constraints: Constraints | None = None,
    bytes_each: int = 0,
    threads: bool = False,
) -> Result:
    call = batch.call
    backend = call.backend
    display = call.display
    display.say(f"gpuls {title}, {batch.count} problem(s), on {backend.name}, tol {call.tol:g}")

    was_moved = call.options.device == "auto" and backend is not call.home.backend()
    if was_moved and batch.count > 1 and not call.load.repays_launches(batch.count):
        display.most_alone = batch.count / LAUNCHES_ALONE

    def shown(x: Array) -> Array:
        return batch.export(backend.copy(backend.xp.reshape(x, (-1, batch.n))))

    def run(span: slice) -> tuple[slice, dict[str, Array], Sheet]:
        monitor = Monitor(display, shown)
        chunk = Chunk(span, monitor, Ledger(backend, monitor, span.stop - span.start))
        display.in_chunks |= chunk.count < batch.count
        token = watching.set(monitor)
        try:
            verdict = solve_chunk(chunk)
        finally:
            watching.reset(token)
        point = as_rows(verdict.point)
        vectors = {name: a for name, a in point._asdict().items() if a is not None}
        if (y := vectors.pop("y", None)) is not None and constraints is not None:
            vectors |= constraints.multipliers(y)
        vectors = {name: batch.given(a, name) for name, a in vectors.items()}
        return span, vectors, sheet_of(call, verdict, chunk.ledger)

    # A callback and a log see the chunks in order, on the caller's thread.
    threads = threads and call.options.callback is None and not call.options.verbose
    sheets = []
    gathering = Gathering(call.home, batch.count)
    chunks = backend.map_chunks(run, batch.count, bytes_each, threads, batch.host_parts)
    for span, vectors, sheet in chunks:
        sheets.append(sheet)
        gathering.add(span, vectors)
        if display.in_chunks:
            display.advance(span.stop / batch.count)
    if not sheets:
        gathering.add(slice(0, 0), {"x": batch.given(backend.zeros((0, batch.n)), "x")})
        sheets = [Sheet(np.zeros((len(FIGURES), 0)), np.zeros((len(COUNTS), 0)), np.arange(0))]
    vectors = _completed(batch, gathering.vectors(), constraints)
    return publish(call, sheets, vectors, batch.layout == "single")


def _completed(
    batch: Batch, vectors: dict[str, Array], constraints: Constraints | None
) -> dict[str, Array]:
    """In the caller's layout, with zeros for the multipliers that no problem has."""
    x = vectors["x"]
    equalities = constraints.A_eq.shape[0] if constraints else 0
    inequalities = constraints.given if constraints else 0
    shapes = {"y_eq": (batch.count, equalities), "y_ub": (batch.count, inequalities), "z": x.shape}
    for name, shape in shapes.items():
        if name not in vectors:
            vectors[name] = batch.call.home.zeros(shape, x)
    return {name: batch.laid_out(a) for name, a in vectors.items()}
