"""The weights that --sample-weight, --mask and --nodata give to d's entries."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from gpuls.cli.inputs import read_values
from gpuls.io.files import InputError

FLAGS = ("sample_weight", "mask", "nodata")


def are_weighted(args: Namespace) -> bool:
    return any(getattr(args, flag, None) is not None for flag in FLAGS)


def is_nodata(d: np.ndarray, nodata: float | None) -> np.ndarray:
    """A float's mark is compared in its own precision, since it is written with few digits."""
    if nodata is None:
        return np.zeros(d.shape, bool)
    with np.errstate(over="ignore"):
        mark = d.dtype.type(nodata) if d.dtype.kind in "fc" else nodata
    return (d == mark) | np.isnan(d)


def given_weights(args: Namespace, shape: tuple[int, ...], axis: int | None) -> np.ndarray:
    """From the files, in a shape that broadcasts to d's. `axis` holds d's bands or channels."""
    weights = np.ones((1,) * len(shape), np.float32)
    if path := getattr(args, "sample_weight", None):
        weights = _spread(path, read_values(path), shape, axis)
    if path := getattr(args, "mask", None):
        mask = _spread(path, read_values(path), shape, axis)
        weights = weights * ((mask != 0) & ~np.isnan(mask))
    return weights


def sample_weights(
    args: Namespace, d: np.ndarray, axis: int | None, own_nodata: float | None
) -> np.ndarray | None:
    """Of d's shape, or None if nothing speaks of missing samples."""
    nodata = nodata_of(args, own_nodata)
    if not are_weighted(args) and nodata is None:
        return None
    return without_missing(given_weights(args, d.shape, axis), d, nodata)


def without_missing(weights: np.ndarray, d: np.ndarray, nodata: float | None) -> np.ndarray:
    return np.where(np.isnan(d) | is_nodata(d, nodata), np.float32(0), weights)


def nodata_of(args: Namespace, own: float | None) -> float | None:
    """The flag's value, or else the file's."""
    given = getattr(args, "nodata", None)
    return own if given is None else given


def _spread(path: Path, values: np.ndarray, shape: tuple[int, ...], axis: int | None) -> np.ndarray:
    """A value for each entry, for each band, or for each pixel."""
    choices = [shape]
    if axis is not None:
        axis %= len(shape)
        for_bands = tuple(length if i == axis else 1 for i, length in enumerate(shape))
        for_pixels = tuple(1 if i == axis else length for i, length in enumerate(shape))
        choices += [for_bands, for_pixels]
    for choice in choices:
        if _long_axes(choice) == _long_axes(values.shape):
            return values.reshape(choice)
    wanted = " or ".join(dict.fromkeys(str(_long_axes(choice)) for choice in choices))
    raise InputError(f"{path}: has shape {values.shape}, but d needs {wanted}")


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
