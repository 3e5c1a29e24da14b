"""A picture or a volume, with all that is needed to write an answer in its likeness."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuls.io.files import InputError

LOSSLESS = ".tif, .nii or .npy"

# If more than this share of the values would be clipped, the picture is refused, and not only
# warned of.
MOST_CLIPPED = 0.5


@dataclass(frozen=True)
class Picture:
    values: np.ndarray
    """As the file holds them. The channels, if any, are on one last axis."""
    has_channels: bool = False
    white: float = 1.0
    """What the values are divided by before a solve, and so the unit of lam."""
    alpha: np.ndarray | None = None
    nodata: float | None = None
    spacing: tuple[float, ...] | None = None
    details: Any = None
    """What only a file of the same format can hold, such as its place on a map."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the channels."""
        return self.values.shape[:-1] if self.has_channels else self.values.shape

    @property
    def channels(self) -> int:
        return self.values.shape[-1] if self.has_channels else 1

    def with_alpha(self, levels: np.ndarray) -> np.ndarray:
        """The levels with the alpha channel behind them, at their depth."""
        if self.alpha is None:
            return levels
        alpha = self.alpha
        if alpha.dtype != levels.dtype:
            alpha = np.round(alpha * (white_of(levels.dtype) / white_of(alpha.dtype)))
        colours = levels.reshape(*alpha.shape, -1)
        return np.concatenate([colours, alpha[..., None].astype(levels.dtype)], axis=-1)

    def holding(self, maps: np.ndarray) -> Picture:
        """Other quantities on the same grid, such as a fit's coefficients, on a last axis."""
        return replace(self, values=maps, has_channels=True, white=1.0, alpha=None, nodata=None)


def white_of(dtype: np.dtype) -> float:
    """Bytes run to 255 and other whole numbers to 65535. Floats are taken as they are."""
    if dtype.kind not in "iu":
        return 1.0
    return 255.0 if dtype.itemsize == 1 else 65535.0


def as_levels(path: Path, values: np.ndarray, dtype: np.dtype, notes: list[str]) -> np.ndarray:
    """The values in a type for storage, with a note of what does not fit."""
    if dtype.kind not in "iu":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    rounded = np.round(values)
    is_held = (rounded >= limits.min) & (rounded <= limits.max)
    lost = values.size - np.count_nonzero(is_held)
    if lost:
        remedy = "a .npy file" if path.suffix.lower() not in (".png", ".jpg", ".jpeg") else LOSSLESS
        loss = f"{lost} of {values.size} values do not fit {dtype.name}"
        if lost > MOST_CLIPPED * values.size:
            raise InputError(f"{path}: {loss}; write {remedy}")
        notes.append(f"{path}: {loss}, and were clipped; {remedy} would hold them")
    return np.clip(np.nan_to_num(rounded), limits.min, limits.max).astype(dtype)


def storage_of(picture: Picture) -> np.dtype:
    """The picture's own type, or the nearest that has values between its levels."""
    dtype = picture.values.dtype.newbyteorder("=")
    return np.dtype(np.float32) if dtype.kind == "b" else dtype
