"""Pictures and volumes in and out, in their own depth, range, channels and geometry."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpuls.io.files import blaming, kind_of, replacing, unpacked
from gpuls.io.pictures import envi, nifti, photos, tiff
from gpuls.io.pictures.picture import Picture

_READERS = {kind: module.read for module in (photos, tiff, nifti, envi) for kind in module.KINDS}
_WRITERS = {kind: module for module in (photos, tiff, nifti) for kind in module.KINDS}
READ = tuple(_READERS)
WRITTEN = tuple(_WRITERS)


def read_picture(path: Path) -> Picture:
    with unpacked(path) as plain, blaming(path, kind_of(path)):
        return _READERS[kind_of(path)](path, plain)


def check_holds(path: Path, like: Picture) -> None:
    """Refuse a format that could not hold the picture itself, before a solve is spent on it."""
    _WRITERS[kind_of(path)].encode(path, like.values, like, [])


def write_picture(path: Path, values: np.ndarray, like: Picture) -> list[str]:
    """Write values that are in the picture's own units, and say what the format lost."""
    notes: list[str] = []
    writer = _WRITERS[kind_of(path)]
    levels = writer.encode(path, values, like, notes)
    with replacing(path) as file:
        writer.write(file, path, levels, like)
    return notes
