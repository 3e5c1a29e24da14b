"""Fitting the signals of a .npy file that memory cannot hold, a chunk at a time."""

from __future__ import annotations

import itertools
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
from tqdm import tqdm

from gpuls import Result
from gpuls.backends.limits import host_memory
from gpuls.cli.data import Data, band_axis, read_matrix, with_intercept
from gpuls.cli.fit import fit
from gpuls.cli.samples import are_weighted, given_weights, nodata_of, without_missing
from gpuls.io.columns import Columns, start_npy
from gpuls.io.files import InputError, blaming, replacing
from gpuls.io.matrices import npy_header, require_entries
from gpuls.result import PER_PROBLEM

# A solve holds d, x and their multipliers in float64, so it needs several times d's size.
LARGE_SHARE = 1 / 8  # A file over this share of the memory is solved in chunks.
CHUNK_ENTRIES = 1 << 22  # A chunk has this many entries of d or x. Larger ones are no faster.


def is_large(args: Namespace) -> bool:
    """Whether d is a large plain .npy file of many signals."""
    path = getattr(args, "d", None)
    if path is None or path.suffix.lower() != ".npy" or not path.is_file():
        return False
    if path.stat().st_size <= LARGE_SHARE * host_memory():
        return False
    with path.open("rb") as file, blaming(path, ".npy"):
        shape, _, _ = npy_header(path, file)
    is_served = args.output and args.output.suffix.lower() == ".npy"
    return bool(is_served and len(shape) > 1 and not (args.x0 or args.plot or args.drop_incomplete))


def fit_in_chunks(args: Namespace, options: dict[str, Any]) -> Result:
    """Writes x. The result has the figures of the worst problem, and an x that holds nothing."""
    began = time.perf_counter()
    A, names, _ = read_matrix(args)
    with args.d.open("rb") as source, replacing(args.output) as target:
        shape, is_fortran, dtype = _header(args, source, A)
        axis = band_axis(A, shape) if len(shape) > 2 else 0
        signals = Columns(source, shape, dtype, is_fortran, axis)
        shared = with_intercept(args, Data(A, np.zeros(0), names))
        x_shape = list(shape)
        x_shape[axis] = shared.A.shape[1]
        solved = 0
        for start, data in _chunks(args, shared, signals, shape, is_fortran, axis):
            if args.time_limit is not None:
                options["time_limit"] = max(began + args.time_limit - time.perf_counter(), 0.0)
            result = fit(args, data, options)
            if start == 0:
                start_npy(target, tuple(x_shape), result.x.dtype, is_fortran)
                answers = Columns(target, tuple(x_shape), result.x.dtype, is_fortran, axis)
                worst = _worst(result)
            answers.write(start, result.x)
            solved += int(np.count_nonzero(result.status == "optimal"))
            worst = max(worst, _worst(result), key=lambda one: (not one.success, one.gap))
    return replace(
        worst,
        x=np.broadcast_to(np.nan, x_shape),
        message=f"{solved} of {signals.count} are optimal. The figures are the worst one's.",
        seconds=time.perf_counter() - began,
    )


def _header(args: Namespace, source: IO[bytes], A: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    shape, is_fortran, dtype = npy_header(args.d, source)
    require_entries(args.d, shape, dtype, args.d.stat().st_size - source.tell())
    if dtype.kind not in "biufc" or 0 in shape:
        raise InputError(f"{args.d}: holds {shape} values of type {dtype}, not numbers")
    if A.ndim != 2 or (len(shape) == 2 and shape[0] != A.shape[0]):
        raise InputError(f"{args.d}: a file this large needs one matrix A with {shape[0]} rows")
    return shape, is_fortran, dtype


def _chunks(
    args: Namespace,
    shared: Data,
    signals: Columns,
    shape: tuple[int, ...],
    is_fortran: bool,
    axis: int,
) -> Iterator[tuple[int, Data]]:
    weights = np.moveaxis(given_weights(args, shape, axis), axis, 0)
    weights = weights.reshape(len(weights), -1, order="F" if is_fortran else "C")
    weights = np.broadcast_to(weights, (signals.length, signals.count))
    step = max(CHUNK_ENTRIES // max(shared.A.shape), 1)
    edges = [*range(0, signals.count, step), signals.count]
    with tqdm(total=signals.count, unit=" signals", unit_scale=True, disable=None) as bar:
        for start, stop in itertools.pairwise(edges):
            data = shared._replace(d=signals.read(start, stop))
            if are_weighted(args):
                own = without_missing(weights[:, start:stop], data.d, nodata_of(args, None))
                data = data._replace(sample_weight=own)
            yield start, data
            bar.update(stop - start)


def _worst(result: Result) -> Result:
    index = np.lexsort((result.gap, result.status != "optimal"))[-1]
    return replace(result, **{name: getattr(result, name).item(index) for name in PER_PROBLEM})
