"""Batches too large for one machine, on Dask."""

from __future__ import annotations

import contextlib
import os
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.distributed import default_client, get_worker

from gpuls import ConvergenceWarning, Result
from gpuls.backends.cuda import probe
from gpuls.result import PER_PROBLEM

__all__ = ["solve_batch"]

VECTORS = ("x", "y_eq", "y_ub", "z", "dual")


def solve_batch(
    solver: Callable[..., Result], A: Any, d: Any, *args: Any, **options: Any
) -> Result:
    """`solver(A, d, *args, **options)` for a Dask array d of column chunks, a task for each chunk.

    The result's vectors and per-problem figures are lazy. Compute those that you need in one
    `dask.compute`, or each will solve the batch again. A positional argument of shape (k,), and an
    x0 of shape (n, k), are split with d. `device` is "auto" unless given, on the worker's own GPU.

    Parameters
    ----------
    solver : function
        A call of gpuls that takes A and d.
    A : matrix or operator
    d : (p, k) Dask array

    Returns
    -------
    Result

    Examples
    --------
    >>> import dask.array, gpuls
    >>> d = dask.array.ones((1, 2), chunks=1)
    >>> solve_batch(gpuls.solve_nnls, [[2.0]], d, device="cpu").x.compute().round(6).tolist()
    [[0.5, 0.5]]
    """
    if not isinstance(d, da.Array) or d.ndim != 2 or np.isnan(d.shape).any():
        raise ValueError("d must be a Dask array of known shape (p, k)")
    d, own = d.rechunk({0: -1}), dict(enumerate(args)) | {"x0": options.pop("x0", None)}
    split = {key: v for key, v in own.items() if np.ndim(v) == (2 if key == "x0" else 1)}
    for key, value in split.items():
        if np.shape(value)[-1] != d.shape[1]:
            name = key if key == "x0" else "a positional argument"
            raise ValueError(
                f"{name} of shape {np.shape(value)} does not fit {d.shape[1]} problems"
            )
        split[key] = da.asarray(value)
        split[key] = split[key].rechunk((*split[key].shape[:-1], d.chunks[1]))
    task = _Task(solver, A, {k: v for k, v in own.items() if k not in split}, options)
    like = task.rehearse(d, split)
    shared, blocks = _share(task), {key: v.to_delayed().ravel() for key, v in split.items()}
    parts = [
        dask.delayed(_solve)(shared, chunk, {key: pieces[i] for key, pieces in blocks.items()})
        for i, chunk in enumerate(d.to_delayed().ravel())
    ]

    def gathered(name: str) -> da.Array:
        shape, dtype = like[name].shape[:-1], like[name].dtype
        sized = zip(parts, d.chunks[1], strict=True)
        return da.concatenate([da.from_delayed(p[name], (*shape, k), dtype) for p, k in sized], -1)

    return Result(
        **{name: gathered(name) for name in like},
        message="Nothing is solved until x or a figure is computed.",
        method=options.get("method", "auto"),
        device=str(options.get("device", "auto")),
        seconds=0.0,
    )


class _Task:
    """All that the chunks share. `own` holds the positional arguments by place, and x0."""

    def __init__(
        self, solver: Callable[..., Result], A: Any, own: dict[Any, Any], options: dict[str, Any]
    ) -> None:
        self.solver, self.A, self.own = solver, A, own
        self.options = {"device": "auto"} | options

    def run(self, d: Any, split: dict[Any, Any], **changes: Any) -> dict[str, Any]:
        own = self.own | split
        x0 = own.pop("x0")
        result = self.solver(
            self.A, d, *(own[i] for i in sorted(own)), x0=x0, **self.options | changes
        )
        fields = {name: getattr(result, name) for name in VECTORS + PER_PROBLEM}
        fields["status"] = result.status.astype("U15")
        return {name: value for name, value in fields.items() if value is not None}

    def rehearse(self, d: da.Array, split: dict[Any, da.Array]) -> dict[str, Any]:
        """No iterations on one blank problem: it checks the arguments, and gives the shapes."""
        first = {key: value[..., :1].compute() for key, value in split.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            blank = np.zeros((d.shape[0], 1), d.dtype)
            return self.run(blank, first, device="cpu", max_iter=0, verbose=False, callback=None)


def _share(task: _Task) -> Any:
    """The task as one node of the graph, which a worker fetches once.

    Unlike scattered data, the scheduler can make a node again if the workers that held it die.
    """
    node = dask.delayed(task, name=f"gpuls-shared-{uuid.uuid4().hex}", traverse=False)
    try:
        client = default_client()
    except ValueError:
        return node
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PiB"}):
        return client.persist(node)


def _own_gpu() -> contextlib.AbstractContextManager[Any]:
    """Numbered workers that all see every GPU take one each. Dask-CUDA sets each one's view."""
    number: Any
    try:
        number = get_worker().name
    except ValueError:
        number = None
    is_unassigned = isinstance(number, int) and "CUDA_VISIBLE_DEVICES" not in os.environ
    if is_unassigned and (count := probe.count_devices()) > 1:
        return probe.open_device(number % count).active()
    return contextlib.nullcontext()


def _solve(task: _Task, d: Any, split: dict[Any, Any]) -> dict[str, Any]:
    with contextlib.nullcontext() if task.options["device"] == "cpu" else _own_gpu():
        return task.run(d, split)
