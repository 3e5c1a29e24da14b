"""PNG and JPEG."""

from __future__ import annotations

from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuls.io.files import InputError, check_size, kind_of, need
from gpuls.io.pictures.picture import LOSSLESS, Picture, as_levels, white_of

KINDS = (".png", ".jpg", ".jpeg")
ORIENTATION = 274  # This is the tag's number, in TIFF and in Exif.
DEPTH_AT = 24  # This byte of a PNG file gives the bits of a sample.
JPEG_QUALITY = 95


class Details(NamedTuple):
    profile: bytes | None
    dpi: tuple[float, float] | None


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """As a viewer shows it, by the orientation's code in TIFF and Exif."""
    if orientation in (5, 6, 7, 8):
        values = np.swapaxes(values, 0, 1)
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    return values


def read(path: Path, plain: Path) -> Picture:
    """Also the kinds of TIFF that are made for the eye, such as those with a palette."""
    with need("PIL.Image", "files").open(plain, formats=["PNG", "JPEG", "TIFF"]) as image:
        check_size(path, 3 * image.width * image.height, f"{image.size} pixels")
        # A camera's second frame is a preview or a depth map.
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise InputError(f"{path}: has {image.n_frames} frames; give a volume as {LOSSLESS}")
        details = Details(
            profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
            dpi=image.info.get("dpi"),
        )
        values = _samples(image, plain)
    alpha = None
    if values.ndim == 3 and values.shape[-1] in (2, 4):
        alpha = values[..., -1]
        values = values[..., 0] if values.shape[-1] == 2 else values[..., :3]
    return Picture(values, values.ndim == 3, white_of(values.dtype), alpha, details=details)


def _samples(image: Any, plain: Path) -> np.ndarray:
    if image.format == "PNG" and (data := plain.read_bytes())[DEPTH_AT] == 16:
        # Pillow would keep only the high bytes of colours.
        values = need("imagecodecs", "files").png_decode(data)
        return upright(values, image.getexif().get(ORIENTATION, 1))
    image = need("PIL.ImageOps", "files").exif_transpose(image)
    if image.mode[0] in "IF":
        return np.asarray(image)
    colours = "L" if image.mode[0] in "1L" else "RGB"
    return np.asarray(image.convert(colours + "A" * image.has_transparency_data))


def encode(path: Path, values: np.ndarray, like: Picture, notes: list[str]) -> np.ndarray:
    is_png = kind_of(path) == ".png"
    if len(like.shape) != 2 or like.channels not in (1, 3):
        raise InputError(
            f"{path}: an array of shape {values.shape} is not a picture; write {LOSSLESS}"
        )
    if np.iscomplexobj(values):
        notes.append(f"{path}: holds the magnitudes alone; {LOSSLESS} would hold the phases")
        values = np.abs(values)
    given = like.values.dtype
    is_deep = given.kind in "iu" and given.itemsize > 1
    stored = np.dtype(np.uint16 if is_deep and is_png else np.uint8)
    if stored.itemsize < given.itemsize and not (is_deep and is_png):
        notes.append(f"{path}: rounds to 8 bits; {LOSSLESS} would hold {given.name}")
    levels = as_levels(path, values * (white_of(stored) / white_of(given)), stored, notes)
    if like.channels == 1:
        levels = levels.reshape(like.shape)
    if is_png:
        return like.with_alpha(levels)
    notes.append(f"{path}: JPEG loses detail and any alpha; .png would hold them")
    return levels


def write(file: IO[bytes], path: Path, levels: np.ndarray, like: Picture) -> None:
    if levels.dtype == np.uint16 and levels.ndim == 3:
        file.write(need("imagecodecs", "files").png_encode(np.ascontiguousarray(levels)))
        return
    options: dict[str, Any] = {"format": "PNG"}
    if kind_of(path) != ".png":
        options = {"format": "JPEG", "quality": JPEG_QUALITY}
    if isinstance(like.details, Details):
        kept = {"icc_profile": like.details.profile, "dpi": like.details.dpi}
        options |= {name: value for name, value in kept.items() if value}
    need("PIL.Image", "files").fromarray(levels).save(file, **options)
