"""Batches too large for one machine, on Dask."""

from __future__ import annotations

import contextlib
import inspect
import itertools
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
from gpuls.operators.stacks import is_operator_list
from gpuls.options import MATRICES, NUMBER_FOR_EACH, VECTOR_FOR_EACH
from gpuls.result import PER_PROBLEM

__all__ = ["solve_batch"]

VECTORS = ("x", "y_eq", "y_ub", "z", "dual", "dual_penalty", "lams")


def solve_batch(
    solver: Callable[..., Result], A: Any, d: Any, *args: Any, **options: Any
) -> Result:
    """`solver(A, d, *args, **options)` for a Dask array d, with a task for each chunk.

    The result's vectors and per-problem figures are lazy. Compute those that you need in one
    `dask.compute`, or each will solve the batch again. Whatever a signal has for itself is split
    with d, and may be a NumPy or a Dask array. `device` is "auto" unless given, on the worker's own
    GPU.

    Parameters
    ----------
    solver : function
        A call of gpuls that takes A and d.
    A : matrix, operator or stack
    d : Dask array
        (p, k), or (k, p) with a stack. A signal's own shape may stand in the place of p.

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
    if not isinstance(d, da.Array) or d.ndim < 2 or np.isnan(d.shape).any():
        raise ValueError("d must be a Dask array of known shape (p, k), or (k, p) with a stack")
    positions = _names(solver, len(args))
    arguments = dict(zip(positions, (A, d, *args), strict=True)) | options
    if isinstance(arguments.get("groups"), str) or "lams" in inspect.signature(solver).parameters:
        raise ValueError(
            'groups="rows" and a path join the columns of d into one problem, which cannot be split'
        )
    layout = _Layout(arguments)
    own = {name: layout.pieces(name, a) for name, a in arguments.items() if layout.is_own(name, a)}
    shared = {name: a for name, a in arguments.items() if name not in own}
    shared = {name: a.compute() if isinstance(a, da.Array) else a for name, a in shared.items()}
    task = _Task(solver, positions, shared)
    like = task.rehearse({name: layout.first(name, arguments[name]) for name in own})
    node = _share(task)
    parts = [
        dask.delayed(_solve)(node, {name: pieces[i] for name, pieces in own.items()})
        for i in range(len(layout.sizes))
    ]

    def gathered(name: str) -> da.Array:
        blocks = []
        for part, size in zip(parts, layout.sizes, strict=True):
            shape = list(like[name].shape)
            shape[layout.axis] = size
            blocks.append(da.from_delayed(part[name], tuple(shape), like[name].dtype))
        return da.concatenate(blocks, layout.axis)

    return Result(
        **{name: gathered(name) for name in like},
        message="Nothing is solved until x or a figure is computed.",
        method=options.get("method", "auto"),
        device=str(options.get("device", "auto")),
        seconds=0.0,
    )


def _names(solver: Callable[..., Result], count: int) -> list[str]:
    """Of A, d and the `count` arguments after them. A caller's own solver may use any names."""
    declared = list(inspect.signature(solver).parameters)[2:]
    known = (*NUMBER_FOR_EACH, "shape")
    names = ["A", "d"]
    for i in range(count):
        is_known = i < len(declared) and declared[i] in known
        names.append(declared[i] if is_known else "lam" if i == 0 else f"argument {i + 3}")
    return names


def _is_stack(M: Any) -> bool:
    return is_operator_list(M) or (not hasattr(M, "matvec") and np.ndim(M) == 3)


class _Layout:
    """Which arguments have a part for each signal, and how d's chunks divide them."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.axis = 0 if _is_stack(arguments["A"]) else -1
        self.sizes = arguments["d"].chunks[self.axis]
        self.count = sum(self.sizes)
        self._d_shape = arguments["d"].shape
        picture = tuple(np.atleast_1d(arguments.get("shape", ())).tolist())
        channel = arguments.get("channel_axis")
        points = picture if channel is None else tuple(np.delete(picture, channel).tolist())
        self._shared_shapes = {"weights": points, "": picture}

    def is_own(self, name: str, a: Any) -> bool:
        if name in MATRICES:
            is_own = _is_stack(a)
            count = len(a) if is_own else 1
        elif name in NUMBER_FOR_EACH:
            is_own = np.ndim(a) == 1
            count = np.shape(a)[0] if is_own else 1
        elif name in ("d", "sample_weight"):
            return np.shape(a) == self._d_shape
        elif name in VECTOR_FOR_EACH:
            shape = np.shape(a)
            is_picture = shape == self._shared_shapes.get(name, self._shared_shapes[""])
            is_own = len(shape) > 1 and not is_picture and shape[self.axis] > 1
            count = shape[self.axis] if is_own else 1
        else:
            return False
        if is_own and count != self.count:
            raise ValueError(
                f"{name} is for {count} problems, which does not fit {self.count} problems"
            )
        return is_own

    def pieces(self, name: str, a: Any) -> list[Any]:
        if is_operator_list(a):
            edges = itertools.pairwise([0, *itertools.accumulate(self.sizes)])
            return [dask.delayed(tuple(a[start:stop]), traverse=False) for start, stop in edges]
        a = a if isinstance(a, da.Array) else da.from_array(np.asanyarray(a), asarray=False)
        chunks = [-1] * a.ndim
        chunks[self.axis] = self.sizes
        return list(a.rechunk(tuple(chunks)).to_delayed().ravel())

    def first(self, name: str, a: Any) -> Any:
        """The first signal's part; but a blank one of d, which may be dear to read."""
        if is_operator_list(a):
            return a[:1]
        a = a if isinstance(a, da.Array) else np.asanyarray(a)
        part = a[:1] if self.axis == 0 else a[..., :1]
        return np.zeros(part.shape, part.dtype) if name == "d" else dask.compute(part)[0]


class _Task:
    """All that the chunks share."""

    def __init__(
        self, solver: Callable[..., Result], positions: list[str], shared: dict[str, Any]
    ) -> None:
        self.solver = solver
        self.positions = positions
        self.options = {"device": "auto"} | shared

    def run(self, own: dict[str, Any]) -> dict[str, Any]:
        keywords = self.options | own
        leading = [keywords.pop(name) for name in self.positions]
        result = self.solver(*leading, **keywords)
        fields = {name: getattr(result, name) for name in VECTORS + PER_PROBLEM}
        fields["status"] = result.status.astype("U15")
        return {name: value for name, value in fields.items() if value is not None}

    def rehearse(self, first: dict[str, Any]) -> dict[str, Any]:
        """No iterations on one blank problem: it checks the arguments, and gives the shapes."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            quiet = {"device": "cpu", "max_iter": 0, "verbose": False, "callback": None}
            return self.run(first | quiet)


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


def _solve(task: _Task, own: dict[str, Any]) -> dict[str, Any]:
    with contextlib.nullcontext() if task.options["device"] == "cpu" else _own_gpu():
        return task.run(own)
