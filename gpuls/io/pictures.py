"""Pictures as arrays from 0 to 1, with a last axis for colours if there are any."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import numpy as np

from gpuls.io.files import InputError, blaming, check_size, kind_of, need, unpacked

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}


def read_picture(path: Path) -> np.ndarray:
    images = need("PIL.Image", "files")
    with (
        unpacked(path) as plain,
        blaming(path, kind_of(path)),
        images.open(plain, formats=list(FORMATS.values())) as picture,
    ):
        check_size(path, 3 * picture.width * picture.height, f"{picture.size} pixels")
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path}: has {picture.n_frames} frames; give a volume as an array")
        picture = need("PIL.ImageOps", "files").exif_transpose(picture)
        if picture.mode[0] in "IF":
            return np.asarray(picture) / (1.0 if picture.mode == "F" else 65535)
        return np.asarray(picture.convert("L" if picture.mode[0] in "1L" else "RGB")) / 255


def write_picture(file: IO[bytes], suffix: str, x: np.ndarray) -> None:
    levels = np.round(255 * np.clip(np.abs(x) if np.iscomplexobj(x) else x, 0, 1))
    need("PIL.Image", "files").fromarray(levels.astype(np.uint8)).save(file, FORMATS[suffix])
