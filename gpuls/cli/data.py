"""Finding A and d in the files that the command line names."""

from __future__ import annotations

import contextlib
import csv
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuls.io.files import InputError, kind_of, unpacked
from gpuls.io.matrices import ARCHIVES, KINDS, read_array
from gpuls.io.pictures import FORMATS, read_picture
from gpuls.io.tables import Dialect, Table

MATRIX_NAMES, RESPONSE_NAMES = ("A", "X"), ("d", "b", "y", "Y")


class Data(NamedTuple):
    A: Any
    d: np.ndarray
    names: list[str] | None
    cube: tuple[int, ...] | None = None
    """If d was an image cube: the axis of its bands, and the picture's shape."""


def _table(path: Path, args: Namespace, known_column: str | None = None) -> Table:
    dialect = Dialect(
        args.encoding,
        args.delimiter,
        args.decimal,
        args.header_row,
        args.sheet,
        args.drop_incomplete,
    )
    table = Table(path, dialect, known_column)
    for note in table.notes:
        print(f"gpuls: {note}", file=sys.stderr)
    return table


def _from_table(args: Namespace) -> Data:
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
    return Data(values[:, : len(columns)], values[:, -1] if response else _response(args), names)


def _response(args: Namespace) -> np.ndarray:
    path = args.d or args.data
    if kind_of(path) in KINDS:
        d = read_array(path, args.response, RESPONSE_NAMES, may_be_alone=args.d is not None)
        return d.toarray() if scipy.sparse.issparse(d) else d
    table = _table(path, args, args.response)
    if table.could_be_one_column():
        raise InputError(f"{path}: its commas may part columns or mark decimals; give --decimal")
    return table.numbers([table.find(args.response)] if args.response else table.columns)


def read_data(args: Namespace) -> Data:
    if kind_of(args.data) not in KINDS:
        A, d, names, _ = _from_table(args)
    elif args.columns:
        raise InputError(f"{args.data}: --columns applies to tables only")
    else:
        A = read_array(args.data, args.matrix, MATRIX_NAMES)
        if args.d is None and kind_of(args.data) not in ARCHIVES:
            raise InputError(f"{args.data}: holds only A; add the file with d")
        d, names = _response(args), None
    cube = None
    if A.ndim == 2 and d.ndim == 3:
        if A.shape[0] not in (d.shape[-1], d.shape[0]):
            raise InputError(f"the cube {d.shape} must have A's {A.shape[0]} bands last or first")
        d = np.moveaxis(d, axis := -1 if d.shape[-1] == A.shape[0] else 0, 0)
        cube, d = (axis, *d.shape[1:]), d.reshape(len(d), -1)
    # MATLAB, Matrix Market and CSV have only matrices, so a vector is one row or one column.
    if not cube and A.ndim == d.ndim == 2 and d.shape in ((A.shape[0], 1), (1, A.shape[0])):
        d = d.ravel()
    if args.d and A.ndim == 2 and d.ndim and d.shape[0] != A.shape[0]:
        raise InputError(
            f"{args.data} has {A.shape[0]} rows of data, but {args.d} has {d.shape[0]}. "
            "In a table, blank rows are skipped, and a first row with text in it is the header."
        )
    if args.drop_incomplete and A.ndim == 2 and d.shape[:1] == A.shape[:1]:
        is_whole = np.isfinite(A @ np.zeros(A.shape[1]) + d.reshape(len(d), -1).sum(axis=1))
        print(f"gpuls: dropped {np.sum(~is_whole)} incomplete rows of {len(d)}", file=sys.stderr)
        if not is_whole.any():
            raise InputError(f"{args.data}: has no complete row")
        A, d = (A.tocsr() if scipy.sparse.issparse(A) else A)[is_whole], d[is_whole]
    if args.intercept:
        if A.ndim != 2:
            raise InputError(f"{args.data}: --intercept needs one matrix, not shape {A.shape}")
        blocks = [np.ones((A.shape[0], 1), A.dtype), A]
        A = scipy.sparse.hstack(blocks) if scipy.sparse.issparse(A) else np.hstack(blocks)
        names = None if names is None else ["intercept", *names]
    return Data(A, d, names, cube)


def read_signal(args: Namespace) -> np.ndarray:
    """What `tv` denoises."""
    if kind_of(args.data) in FORMATS:
        return read_picture(args.data)
    if kind_of(args.data) in KINDS:
        d = read_array(args.data, args.response, RESPONSE_NAMES)
    else:
        table = Table(args.data, Dialect(), args.response)
        d = table.numbers([table.find(args.response)] if args.response else table.columns)
    d = d.toarray() if scipy.sparse.issparse(d) else d
    return d.ravel() if d.ndim == 2 and d.shape[1] == 1 else d


def _written_complex(path: Path) -> Any:
    """The values of a CSV file in Python's notation for complex numbers, if it is one."""
    with unpacked(path) as plain, contextlib.suppress(ValueError, IndexError, csv.Error):
        header, *rows = csv.reader(plain.read_text("utf-8-sig").splitlines())
        x = np.array([[complex(cell) for cell in row[header[0] == "name" :]] for row in rows])
        return x if header[-1].startswith("x") and "j" in rows[0][-1] else None
    return None


def read_start(path: Path) -> np.ndarray:
    """A solution that --output wrote, or any vector."""
    if kind_of(path) in KINDS:
        x = read_array(path, None, ("x", "x0"))
    elif kind_of(path) in FORMATS:
        x = read_picture(path)
    elif (x := _written_complex(path)) is None:
        table = Table(path, Dialect())
        x = table.numbers([j for j in table.columns if table.name(j) != "name"])
    return x.ravel() if x.ndim == 2 and x.shape[1] == 1 else x
