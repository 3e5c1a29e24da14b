"""Files that hold one array: a mask, a blur or a start."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpuls.io import cfl, pictures
from gpuls.io.files import InputError, kind_of, unpacked
from gpuls.io.matrices import KINDS, read_array
from gpuls.io.pictures import envi
from gpuls.io.tables import Dialect, Table


def main_file(path: Path) -> Path:
    """Of a pair, the file that the readers know it by: BART's values, or ENVI's header."""
    if path.suffix.lower() == ".hdr":
        if envi.is_header(path):
            return path
        if cfl.is_header(path):
            return path.with_suffix(".cfl")
        raise InputError(
            f"{path}: is a header of neither BART nor ENVI; nib-convert turns Analyze into NIfTI"
        )
    if path.suffix.lower() in envi.DATA_SUFFIXES:
        headers = path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")
        return next(filter(envi.is_header, headers), path)
    return path


def read_values(path: Path, usual: Sequence[str] = ("weights", "mask", "psf")) -> np.ndarray:
    path = main_file(path)
    if kind_of(path) in pictures.READ:
        return pictures.read_picture(path).values
    if kind_of(path) in KINDS:
        values = read_array(path, None, usual)
    elif (values := _written_complex(path)) is None:
        table = Table(path, Dialect())
        values = table.numbers([j for j in table.columns if table.name(j) != "name"])
    values = values.toarray() if scipy.sparse.issparse(values) else values
    return values.ravel() if values.ndim == 2 and values.shape[1] == 1 else values


def read_start(path: Path) -> np.ndarray:
    """A solution that --output wrote, or any vector."""
    if kind_of(path) in pictures.READ:
        picture = pictures.read_picture(path)
        return picture.values / picture.white
    x = read_values(path, ("x", "x0"))
    # BART's files hold real values as complex ones.
    return x.real if kind_of(path) == ".cfl" and not x.imag.any() else x


def _written_complex(path: Path) -> Any:
    """The values of a CSV file in Python's notation for complex numbers, if it is one."""
    with unpacked(path) as plain, contextlib.suppress(ValueError, IndexError, csv.Error):
        header, *rows = csv.reader(plain.read_text("utf-8-sig").splitlines())
        x = np.array([[complex(cell) for cell in row[header[0] == "name" :]] for row in rows])
        return x if header[-1].startswith("x") and "j" in rows[0][-1] else None
    return None
