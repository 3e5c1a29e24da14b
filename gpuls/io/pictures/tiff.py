"""TIFF: whole numbers and floats, stacks, planar files, BigTIFF and GeoTIFF."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuls.io.files import InputError, check_size, need
from gpuls.io.pictures import photos
from gpuls.io.pictures.picture import Picture, as_levels, storage_of, white_of

KINDS = (".tif", ".tiff")
# With these photometric codes, the samples are the values themselves.
MIN_IS_BLACK = 1
RGB = 2
ALPHAS = (1, 2)  # An extra sample with one of these codes is alpha, premultiplied or not.
PLANAR = 2
NODATA = 42113
# The scale, tie points, transform, keys and their parameters, and the colour profile.
KEPT_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 34675)

# These are tifffile's letters for a microscope's channels and a pixel's samples.
CHANNEL_AXES = "CS"


class Details(NamedTuple):
    axes: str
    shape: tuple[int, ...]
    layout: dict[str, Any]
    """The writer's arguments that hold only for values of this shape."""
    geometry: dict[str, Any]
    """Those that hold for any values on this grid."""


class _Complaints(logging.Handler):
    """tifffile logs a damaged page or strip, and goes on without it."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.heard: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.heard.append(record.getMessage())


def read(path: Path, plain: Path) -> Picture:
    with plain.open("rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            return photos.read(path, plain)
    logger = logging.getLogger("tifffile")
    logger.addHandler(complaints := _Complaints())
    try:
        with need("tifffile", "files").TiffFile(plain, _multifile=False) as tiff:
            picture = _picture(path, plain, tiff)
    finally:
        logger.removeHandler(complaints)
    if complaints.heard:
        raise ValueError(complaints.heard[0])
    return picture


def _picture(path: Path, plain: Path, tiff: Any) -> Picture:
    series = [each for each in tiff.series if not each.keyframe.is_reduced] or tiff.series
    page = series[0].keyframe
    is_for_the_eye = page.photometric not in (MIN_IS_BLACK, RGB) or page.bitspersample < 8
    if is_for_the_eye and page.bitspersample <= 8 and len(series[0].pages) == 1:
        return photos.read(path, plain)
    if len({(each.shape, each.dtype) for each in series}) > 1:
        raise InputError(f"{path}: holds {len(series)} pictures of unlike shapes; save each alone")
    shape = (len(series), *series[0].shape)
    check_size(path, math.prod(shape), f"shape {series[0].shape}")
    if len(series) == 1:
        stored = series[0].asarray()
        axes = series[0].axes
    else:
        stored = np.stack([each.asarray() for each in series])
        axes = "Q" + series[0].axes
    if axes in ("YX", "YXS"):
        stored = photos.upright(stored, page.tags.valueof(photos.ORIENTATION, 1))
    values = _channels_last(stored, axes)
    alpha = None
    if "C" not in axes and page.extrasamples and page.extrasamples[-1] in ALPHAS:
        alpha = values[..., -1]
        values = values[..., :-1]
    nodata = page.tags.valueof(NODATA)
    return Picture(
        values,
        has_channels=any(axis in axes for axis in CHANNEL_AXES),
        white=white_of(values.dtype),
        alpha=alpha,
        nodata=None if nodata is None else float(nodata.replace(",", ".")),
        details=Details(axes, stored.shape, _layout(tiff, page, axes), _geometry(page)),
    )


def _channel_places(axes: str) -> tuple[list[int], list[int]]:
    """Where the channels' axes are in the file, and where they go."""
    places = [place for place, axis in enumerate(axes) if axis in CHANNEL_AXES]
    return places, list(range(len(axes) - len(places), len(axes)))


def _channels_last(stored: np.ndarray, axes: str) -> np.ndarray:
    places, ends = _channel_places(axes)
    moved = np.moveaxis(stored, places, ends)
    return moved.reshape(*moved.shape[: ends[0]], -1) if places else stored


def _as_stored(levels: np.ndarray, details: Details) -> np.ndarray:
    places, ends = _channel_places(details.axes)
    moved = np.moveaxis(np.broadcast_to(0, details.shape), places, ends)
    return np.moveaxis(levels.reshape(moved.shape), ends, places)


def _layout(tiff: Any, page: Any, axes: str) -> dict[str, Any]:
    layout: dict[str, Any] = {"photometric": "rgb" if page.photometric == RGB else "minisblack"}
    if page.photometric == 0 and page.bitspersample > 8:
        layout["photometric"] = "miniswhite"
    if "S" in axes:
        layout["planarconfig"] = "separate" if page.planarconfig == PLANAR else "contig"
        layout["extrasamples"] = page.extrasamples or None
    layout["metadata"] = {"axes": axes}
    if tiff.is_imagej and set(axes) <= set("TZCYXS"):
        given = tiff.imagej_metadata
        layout["metadata"] |= {k: given[k] for k in ("spacing", "unit", "finterval") if k in given}
        layout["imagej"] = True
    return layout


def _geometry(page: Any) -> dict[str, Any]:
    tags = [page.tags[code] for code in KEPT_TAGS if code in page.tags]
    geometry = {"extratags": [tag.astuple() for tag in tags]}
    resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    if all(ratio and all(ratio) for ratio in resolution):
        return geometry | {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return geometry


def encode(path: Path, values: np.ndarray, like: Picture, notes: list[str]) -> np.ndarray:
    if values.ndim < 2:
        raise InputError(f"{path}: an array of shape {values.shape} is not a picture; write .npy")
    return like.with_alpha(as_levels(path, values, storage_of(like), notes))


def write(file: IO[bytes], path: Path, levels: np.ndarray, like: Picture) -> None:
    details = like.details
    is_own = isinstance(details, Details)
    options: dict[str, Any] = {"photometric": "minisblack"}
    if is_own and levels.size == math.prod(details.shape) and _fits(levels, details):
        levels = _as_stored(levels, details)
        options = dict(details.layout)
    elif levels.ndim > len(like.shape) and levels.shape[-1] > 1:
        is_colour = like.channels == 3 and levels.dtype.kind == "u"
        options = {"photometric": "rgb" if is_colour else "minisblack", "planarconfig": "contig"}
        if like.alpha is not None:
            options["extrasamples"] = ["unassalpha"]
    if is_own:
        options |= details.geometry
    if like.nodata is not None:
        nodata = (NODATA, "s", 0, f"{like.nodata:.17g}", True)
        options["extratags"] = [*options.get("extratags", []), nodata]
    need("tifffile", "files").imwrite(file, levels, **options)


def _fits(levels: np.ndarray, details: Details) -> bool:
    """Whether the file's own layout can hold these values."""
    is_imagej_type = levels.dtype.char in "BHhf"
    return is_imagej_type or not details.layout.get("imagej")
