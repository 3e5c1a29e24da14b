"""BART's pairs of files: the shape in .hdr, and complex64 values in .cfl, in Fortran's order."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from gpuls.io.files import InputError, check_size, replacing

MARK = "# Dimensions"
AXES = 16  # BART's arrays have this many axes.
VALUES = np.dtype("<c8")


def is_header(path: Path) -> bool:
    with path.open("rb") as file:
        return MARK.encode() in file.read(4096)


def read_cfl(path: Path, plain: Path) -> np.ndarray:
    """Without the last axes of length 1."""
    header = path.with_suffix(".hdr")
    if not header.is_file():
        raise InputError(f"{path}: needs {header.name} beside it, which gives its shape")
    lines = [line.strip() for line in header.read_text("utf-8-sig", "replace").splitlines()]
    shape = [int(length) for length in lines[lines.index(MARK) + 1].split()]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    check_size(path, math.prod(shape), f"shape {tuple(shape)}")
    if math.prod(shape) * VALUES.itemsize != (size := plain.stat().st_size):
        raise InputError(
            f"{path}: its header declares shape {tuple(shape)}, but it has {size} bytes"
        )
    return np.fromfile(plain, VALUES).reshape(shape, order="F")


def write_cfl(path: Path, x: np.ndarray) -> None:
    shape = (*x.shape, *[1] * (AXES - x.ndim))
    with replacing(path.with_suffix(".hdr")) as header, replacing(path) as file:
        header.write(f"{MARK}\n{' '.join(map(str, shape))}\n".encode())
        file.write(x.astype(VALUES).tobytes(order="F"))
