"""Finding A and d in the files that the command line names."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuls.cli.samples import are_weighted, sample_weights
from gpuls.io import pictures
from gpuls.io.files import InputError, kind_of
from gpuls.io.matrices import ARCHIVES, KINDS, read_array
from gpuls.io.pictures.picture import Picture
from gpuls.io.tables import Dialect, Table

MATRIX_NAMES = ("A", "X")
RESPONSE_NAMES = ("d", "b", "y", "Y")


class Data(NamedTuple):
    A: Any
    d: np.ndarray
    names: list[str] | None
    cube: tuple[int, ...] | None = None
    """If d was an image cube: the axis of its bands, and the picture's shape."""
    sample_weight: np.ndarray | None = None
    picture: Picture | None = None
    """The file that d came from, if it was a picture or a volume."""


def _table(path: Path, args: Namespace, known_column: str | None = None) -> Table:
    dialect = Dialect(
        encoding=args.encoding,
        delimiter=args.delimiter,
        decimal=args.decimal,
        header_row=args.header_row,
        sheet=args.sheet,
        allows_gaps=args.drop_incomplete or are_weighted(args),
        named=(*(args.columns or ()), args.response or ""),
    )
    table = Table(path, dialect, known_column)
    for note in table.notes:
        print(f"gpuls: {note}", file=sys.stderr)
    return table


def read_matrix(args: Namespace) -> tuple[Any, list[str] | None, np.ndarray | None]:
    """A, the names of its columns, and d if the same table holds it."""
    if kind_of(args.data) in KINDS:
        if args.columns:
            raise InputError(f"{args.data}: --columns applies to tables only")
        A = read_array(args.data, args.matrix, MATRIX_NAMES)
        if args.d is None and kind_of(args.data) not in ARCHIVES:
            raise InputError(f"{args.data}: holds only A; add the file with d")
        return A, None, None
    if kind_of(args.data) in pictures.READ:
        raise InputError(f"{args.data}: is a picture; give the matrix A first, and then d")
    if args.d is None and args.response is None:
        raise InputError(f"{args.data}: name the column that is d with --response, or add its file")
    table = _table(args.data, args, None if args.d else args.response)
    response = [] if args.d else [table.find(args.response)]
    others = [j for j in table.columns if j not in response]
    columns = [table.find(name) for name in args.columns] if args.columns else others
    if not columns and not args.intercept:
        raise InputError(f"{args.data}: has no column but the response")
    values = table.numbers(columns + response)
    names = [table.name(j) for j in columns] if table.has_header else None
    return values[:, : len(columns)], names, values[:, -1] if response else None


def _response(args: Namespace) -> np.ndarray:
    path = args.d or args.data
    if kind_of(path) in KINDS:
        d = read_array(path, args.response, RESPONSE_NAMES, may_be_alone=args.d is not None)
        return d.toarray() if scipy.sparse.issparse(d) else d
    table = _table(path, args, args.response)
    if table.could_be_one_column():
        raise InputError(f"{path}: its commas may part columns or mark decimals; give --decimal")
    return table.numbers([table.find(args.response)] if args.response else table.columns)


def band_axis(A: Any, shape: tuple[int, ...]) -> int:
    """Of a cube: the last or the first."""
    if A.shape[0] not in (shape[-1], shape[0]):
        raise InputError(f"the cube {shape} must have A's {A.shape[0]} bands last or first")
    return -1 if shape[-1] == A.shape[0] else 0


def read_data(args: Namespace) -> Data:
    A, names, d = read_matrix(args)
    picture = None
    if args.d and kind_of(args.d) in pictures.READ:
        picture = pictures.read_picture(args.d)
        d = picture.values
    elif d is None:
        d = _response(args)
    is_cube = A.ndim == 2 and d.ndim >= 3
    # MATLAB, Matrix Market and CSV have only matrices, so a vector is one row or one column.
    if A.ndim == d.ndim == 2 and d.shape in ((A.shape[0], 1), (1, A.shape[0])):
        d = d.ravel()
    axis = band_axis(A, d.shape) if is_cube else 0 if A.ndim == 2 else -1
    takes_weights = args.command != "lad"
    nodata = picture.nodata if picture and takes_weights else None
    data = Data(A, d, names, None, sample_weights(args, d, axis, nodata), picture)
    if is_cube:
        data = _as_columns(data, axis)
    if args.d and A.ndim == 2 and d.ndim and len(data.d) != A.shape[0]:
        raise InputError(
            f"{args.data} has {A.shape[0]} rows of data, but {args.d} has {len(data.d)}. "
            "In a table, blank rows are skipped, and a first row with text in it is the header."
        )
    if args.drop_incomplete and A.ndim == 2 and data.d.shape[:1] == A.shape[:1]:
        data = _complete_rows(args, data)
    return with_intercept(args, data)


def _as_columns(data: Data, axis: int) -> Data:
    def columns(cube: np.ndarray) -> np.ndarray:
        return np.moveaxis(cube, axis, 0).reshape(cube.shape[axis], -1)

    pixels = np.moveaxis(data.d, axis, 0).shape[1:]
    weights = None if data.sample_weight is None else columns(data.sample_weight)
    return data._replace(d=columns(data.d), cube=(axis, *pixels), sample_weight=weights)


def _complete_rows(args: Namespace, data: Data) -> Data:
    A, d = data[:2]
    is_whole = np.isfinite(A @ np.zeros(A.shape[1]) + d.reshape(len(d), -1).sum(axis=1))
    print(f"gpuls: dropped {np.sum(~is_whole)} incomplete rows of {len(d)}", file=sys.stderr)
    if not is_whole.any():
        raise InputError(f"{args.data}: has no complete row")
    return data._replace(
        A=(A.tocsr() if scipy.sparse.issparse(A) else A)[is_whole],
        d=d[is_whole],
        sample_weight=None if data.sample_weight is None else data.sample_weight[is_whole],
    )


def with_intercept(args: Namespace, data: Data) -> Data:
    if not args.intercept:
        return data
    A = data.A
    if A.ndim != 2:
        raise InputError(f"{args.data}: --intercept needs one matrix, not shape {A.shape}")
    blocks = [np.ones((A.shape[0], 1), A.dtype), A]
    return data._replace(
        A=scipy.sparse.hstack(blocks) if scipy.sparse.issparse(A) else np.hstack(blocks),
        names=None if data.names is None else ["intercept", *data.names],
    )


def read_signal(args: Namespace) -> Picture:
    """What `tv` restores."""
    if kind_of(args.data) in pictures.READ:
        return pictures.read_picture(args.data)
    if kind_of(args.data) in KINDS:
        d = read_array(args.data, args.response, RESPONSE_NAMES)
    else:
        dialect = Dialect(allows_gaps=are_weighted(args), named=(args.response or "",))
        table = Table(args.data, dialect, args.response)
        d = table.numbers([table.find(args.response)] if args.response else table.columns)
    d = d.toarray() if scipy.sparse.issparse(d) else d
    d = d.ravel() if d.ndim == 2 and d.shape[1] == 1 else d
    return Picture(d, has_channels=args.joint_colours and d.ndim > 1)
