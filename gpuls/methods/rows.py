"""Verdicts and points with a row for each problem: picking, replacing and joining rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from gpuls.backends.generic import Backend
from gpuls.certificates.verdict import NOTHING, Candidate, Verdict
from gpuls.methods.ledger import Ledger
from gpuls.typing import Array, Value


def _mapped(function: Callable[..., Array], *parts: Any) -> Any:
    """function on the arrays that stand in the same place of some nested tuples."""
    first = parts[0]
    if not isinstance(first, tuple):
        return first if first is None or isinstance(first, float) else function(*parts)
    fields = [_mapped(function, *fields) for fields in zip(*parts, strict=True)]
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)


def take(backend: Backend, batch: Value, rows: Array) -> Value:
    return _mapped(lambda a: backend.xp.take(a, rows, axis=0), batch)


def put(backend: Backend, batch: Value, rows: Array, new: Value) -> Value:
    return _mapped(lambda a, b: backend.put(a, rows, b), *_matched(backend, batch, new))


def where(backend: Backend, mask: Array, new: Value, old: Value) -> Value:
    return _mapped(
        lambda a, b: backend.xp.where(mask if a.ndim == 1 else mask[:, None], a, b),
        *_matched(backend, new, old),
    )


def _matched(backend: Backend, first: Any, second: Any) -> tuple[Any, Any]:
    """Two nested tuples, with their verdicts made alike."""
    if isinstance(first, Verdict) and _kinds(first) != _kinds(second):
        first, second = _alike(backend, [first, second])
    elif type(first) is tuple:
        first, second = zip(*map(partial(_matched, backend), first, second), strict=True)
    return first, second


def _kinds(verdict: Verdict) -> list[bool | float | None]:
    """Which vectors it lacks, and the figures that all its problems share."""
    shared = [figure if isinstance(figure, float) else None for figure in verdict[1:]]
    return [*(vector is None for vector in verdict.point), *shared]


def only(backend: Backend, batch: Verdict) -> Verdict:
    """The verdict on a batch of one, as one problem's."""
    figures = backend.read(*(v for v in as_batch(backend, batch)[1:]))
    return Verdict(_mapped(lambda a: a[0, :], batch.point), *figures)


def as_rows(point: Candidate) -> Candidate:
    return point if point.x.ndim == 2 else _mapped(lambda a: a[None, :], point)


def as_batch(backend: Backend, verdict: Verdict) -> Verdict:
    """With every vector a matrix, and every figure a vector."""
    point = as_rows(verdict.point)
    figures = (
        backend.full(point.x.shape[0], v) if isinstance(v, float) else v for v in verdict[1:]
    )
    return Verdict(point, *figures)


def _alike(backend: Backend, verdicts: list[Verdict]) -> list[Verdict]:
    """As batches with the same vectors. Those that some lack are zero."""
    verdicts = [as_batch(backend, verdict) for verdict in verdicts]
    known = {k: a for v in verdicts for k, a in v.point._asdict().items() if a is not None}

    def filled(point: Candidate) -> Candidate:
        missing = {name: a for name, a in known.items() if getattr(point, name) is None}
        count = point.x.shape[0]
        return point._replace(
            **{k: backend.zeros((count, a.shape[1]), a.dtype) for k, a in missing.items()}
        )

    return [verdict._replace(point=filled(verdict.point)) for verdict in verdicts]


def join(backend: Backend, verdicts: list[Verdict]) -> Verdict:
    if len(verdicts) == 1:
        return as_batch(backend, verdicts[0])
    return _mapped(lambda *parts: backend.xp.concat(parts), *_alike(backend, verdicts))


def one_by_one(ledger: Ledger, ids: Array, solve: Callable[[int], Verdict]) -> Verdict:
    return join(ledger.backend, ledger.one_by_one(ids, solve))


def retry(
    ledger: Ledger, batch: Verdict, mask: Array, solve: Callable[[int], Verdict], ids: Array = None
) -> Verdict:
    """Solve the marked problems again one at a time, and keep the better of each one's verdicts."""
    backend = ledger.backend
    xp = backend.xp
    todo = backend.nonzero(mask)
    if todo.shape[0] == 0 or ledger.monitor.stop:
        return batch
    places = backend.download(todo).tolist()
    charged = todo if ids is None else xp.take(ids, todo)
    found = ledger.one_by_one(charged, lambda i: solve(places[i]), until_interrupted=True)
    batch, new = _alike(backend, [batch, join(backend, found)])
    todo = todo[: len(found)]
    old = take(backend, batch, todo)
    is_broken = ~xp.isfinite(new.objective) & xp.isfinite(old.objective)
    is_better = (~(old.error < new.error) & ~is_broken) | (new.finding != NOTHING)
    return put(backend, batch, todo, where(backend, is_better, new, old))
