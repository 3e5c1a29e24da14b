"""The command that denoises, fills in and deblurs a picture."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import gpuls
from gpuls import Result
from gpuls.cli.inputs import read_start, read_values
from gpuls.cli.samples import is_nodata, nodata_of, sample_weights
from gpuls.io.files import InputError
from gpuls.io.pictures.picture import Picture
from gpuls.operators import Convolution


class _Frame:
    """A margin of missing samples, for what lies outside a picture and was blurred into it."""

    def __init__(self, shape: tuple[int, ...], margins: tuple[int, ...]) -> None:
        margins = (*margins, 0)[: len(shape)]
        self.shape = tuple(n + 2 * margin for n, margin in zip(shape, margins, strict=True))
        self._inside = tuple(slice(m, m + n) for n, m in zip(shape, margins, strict=True))

    def around(self, values: np.ndarray) -> np.ndarray:
        framed = np.zeros(self.shape, values.dtype)
        framed[self._inside] = values
        return framed

    def inside(self, framed: np.ndarray) -> np.ndarray:
        return framed.reshape(self.shape)[self._inside]


def restore(args: Namespace, picture: Picture, options: dict[str, Any]) -> Result:
    """Channels are solved as a batch, unless they are to share their edges."""
    d = in_units_of_lam(picture)
    is_joint = args.joint_colours and picture.has_channels
    shape = d.shape if is_joint else picture.shape
    channel_axis = -1 if picture.has_channels else None
    weights = sample_weights(args, picture.values, channel_axis, picture.nodata)
    arrays: dict[str, Any] = {"d": d, "sample_weight": weights}
    arrays["x0"] = args.x0 and _start(args, d.shape)
    blur = None
    frame = _Frame(d.shape, (0,) * len(picture.shape))
    if args.psf:
        kernel = _kernel(args, picture)
        frame = _Frame(d.shape, tuple(length // 2 for length in kernel.shape))
        shape = frame.shape[: len(shape)]
        kernel = kernel.reshape(*kernel.shape, *[1] * is_joint)
        blur = Convolution(shape, kernel, mode="circular")
        arrays["sample_weight"] = np.ones(d.shape, np.float32) if weights is None else weights
        flat = (-1, *d.shape[len(shape) :])
        arrays = {
            name: None if a is None else frame.around(a).reshape(flat) for name, a in arrays.items()
        }
    result = gpuls.solve_tv(
        blur,
        lam=args.lam,
        shape=shape,
        isotropic=not args.anisotropic,
        channel_axis=channel_axis if is_joint else None,
        sigma=args.sigma,
        lb=args.lb,
        ub=args.ub,
        **_geometry(args, picture),
        **arrays,
        **options,
    )
    # What is marked as holding no data stays so. What a mask hides is filled in.
    x = frame.inside(result.x)
    is_blank = is_nodata(picture.values, nodata_of(args, picture.nodata))
    return replace(result, x=np.where(is_blank, d, x) if is_blank.any() else x)


def in_units_of_lam(picture: Picture) -> np.ndarray:
    return picture.values if picture.white == 1 else picture.values / picture.white


def _start(args: Namespace, shape: tuple[int, ...]) -> np.ndarray:
    """An earlier output may hold NaN where there is no data."""
    return np.nan_to_num(read_start(args.x0)).reshape(shape)


def _geometry(args: Namespace, picture: Picture) -> dict[str, Any]:
    count = len(picture.shape)
    if any(not -count <= axis < count for axis in args.axes or ()):
        raise InputError(f"--axes must be among the {count} axes of {picture.shape}, from 0")
    axes = tuple(axis % count for axis in args.axes or range(count))
    spacing = args.spacing
    if spacing is None and picture.spacing is not None:
        spacing = [picture.spacing[axis] for axis in axes]
    if spacing is not None and len(spacing) == 1:
        spacing = spacing[0]
    return {"axes": axes, "spacing": spacing}


def _kernel(args: Namespace, picture: Picture) -> np.ndarray:
    """The point-spread function is scaled to a sum of 1, so that x keeps d's range."""
    kernel = read_values(args.psf)
    if kernel.ndim > len(picture.shape):
        raise InputError(f"{args.psf}: has shape {kernel.shape}, for a picture of {picture.shape}")
    total = kernel.sum(dtype=np.result_type(kernel, float))
    if not 0 < abs(total) < np.inf:
        raise InputError(f"{args.psf}: a point-spread function cannot sum to {total}")
    before = (1,) * (len(picture.shape) - kernel.ndim)
    return (kernel / total).reshape(*before, *kernel.shape)
