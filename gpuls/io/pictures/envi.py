"""ENVI cubes: a text header, and the values in a file beside it."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

import numpy as np

from gpuls.io.files import InputError, check_size, need
from gpuls.io.pictures.picture import Picture

KINDS = (".hdr",)
DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip")


def is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(64).lstrip().startswith(b"ENVI")


def read(path: Path, plain: Path) -> Picture:
    with warnings.catch_warnings(action="ignore"):
        # The library warns of capitals in the header's names.
        cube = need("spectral.io.envi", "files").open(str(plain.resolve()))
    with cube.fid:
        check_size(path, math.prod(cube.shape), f"shape {cube.shape}")
        size = Path(cube.filename).stat().st_size
        if cube.offset + math.prod(cube.shape) * cube.sample_size > size:
            raise InputError(f"{path}: declares shape {cube.shape}, but its data has {size} bytes")
        values = np.array(cube.open_memmap(interleave="bip"))
    nodata = cube.metadata.get("data ignore value")
    return Picture(values, has_channels=True, nodata=None if nodata is None else float(nodata))
