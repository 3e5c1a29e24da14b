"""NIfTI volumes. The first three axes are in space, and any others are channels."""

from __future__ import annotations

import gzip
import math
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuls.io.files import InputError, check_size, need
from gpuls.io.pictures.picture import Picture, as_levels, storage_of

KINDS = (".nii",)
IN_SPACE = 3  # NIfTI's first three axes are in space.
LONGEST_AXIS = 32767  # NIfTI-1 holds no longer axis.


class Details(NamedTuple):
    image: Any
    slope: float
    intercept: float
    values: np.ndarray
    """Those that were read. Other values on the same grid have no use for the slope."""


def read(path: Path, plain: Path) -> Picture:
    image = need("nibabel", "files").load(plain, mmap=False)
    shape = image.shape
    stored = image.get_data_dtype()
    check_size(path, math.prod(shape), f"shape {shape}")
    if math.prod(shape) * stored.itemsize > (size := plain.stat().st_size):
        raise InputError(f"{path}: its header declares shape {shape}, but it has {size} bytes")
    if stored.kind not in "iufc":
        raise InputError(f"{path}: holds values of type {stored}, not numbers")
    values = np.asarray(image.dataobj)
    if has_channels := values.ndim > IN_SPACE:
        values = values.reshape(*shape[:IN_SPACE], -1)
    spacing = tuple(map(float, image.header.get_zooms()[:IN_SPACE]))
    details = Details(image, float(image.dataobj.slope), float(image.dataobj.inter), values)
    return Picture(values, has_channels, spacing=spacing, details=details)


def _is_as_read(like: Picture) -> bool:
    return isinstance(like.details, Details) and like.values is like.details.values


def encode(path: Path, values: np.ndarray, like: Picture, notes: list[str]) -> np.ndarray:
    if like.alpha is not None:
        notes.append(f"{path}: holds no alpha; .png or .tif would")
    if _is_as_read(like):
        image, slope, intercept, _ = like.details
        levels = as_levels(path, (values - intercept) / slope, image.get_data_dtype(), notes)
        return levels.reshape(image.shape)
    stored = storage_of(like)
    levels = as_levels(path, values, np.dtype("f4") if stored == np.float16 else stored, notes)
    if like.has_channels and len(like.shape) < IN_SPACE:
        return levels.reshape(*like.shape, *[1] * (IN_SPACE - len(like.shape)), -1)
    return levels


def write(file: IO[bytes], path: Path, levels: np.ndarray, like: Picture) -> None:
    nibabel = need("nibabel", "files")
    if isinstance(like.details, Details):
        given = like.details.image
        image = type(given)(levels, given.affine, given.header, dtype=levels.dtype)
    else:
        version = nibabel.Nifti2Image if max(levels.shape) > LONGEST_AXIS else nibabel.Nifti1Image
        spacing = (*(like.spacing or ()), 1.0, 1.0, 1.0)[:IN_SPACE]
        image = version(levels, np.diag([*spacing, 1.0]), dtype=levels.dtype)
    if _is_as_read(like):
        image.header.set_slope_inter(like.details.slope, like.details.intercept)
    data = image.to_bytes()
    file.write(gzip.compress(data, compresslevel=1) if path.suffix.lower() == ".gz" else data)
