"""Reading the arguments that say which total variation is meant."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.generic import Backend
from gpuls.backends.placement import home_of
from gpuls.certificates.transform import Sibling, Transform
from gpuls.maps.gradient import GradientMap
from gpuls.maps.groups import Groups
from gpuls.operators.imaging import checked_axes, checked_spacing

# Up to this many channels, a kernel reads the other channels of a point for itself. More are
# summed in a pass of their own.
FEW_CHANNELS = 4


class Variation:
    def __init__(
        self, shape: tuple[int, ...], isotropic: bool, axes: Any, spacing: Any, channel_axis: Any
    ) -> None:
        self.shape = shape
        self.isotropic = isotropic
        self.channel_axis = None
        if channel_axis is not None:
            count = len(shape)
            if not (isinstance(channel_axis, Integral) and -count <= int(channel_axis) < count):
                raise ValueError(
                    f"channel_axis must be an axis of shape {shape}, not {channel_axis!r}"
                )
            self.channel_axis = int(channel_axis) % len(shape)
        others = tuple(axis for axis in range(len(shape)) if axis != self.channel_axis)
        self.axes = others if axes is None else checked_axes(axes, shape)
        if not self.axes or self.channel_axis in self.axes:
            raise ValueError(f"axes must name some axes other than channel_axis, not {self.axes}")
        self.spacing = checked_spacing(spacing, self.axes, len(shape))
        self.points = tuple(shape[axis] for axis in others)
        """The shape without the channels."""
        self.channels = 1 if self.channel_axis is None else shape[self.channel_axis]

    def transform(self, backend: Backend) -> Transform:
        W = GradientMap(backend, self.shape, self.axes, self.spacing)
        if self.channels == 1:
            return Transform(W, isotropic=self.isotropic)
        if self.channels <= FEW_CHANNELS:
            siblings = [self._sibling(backend, turn) for turn in range(1, self.channels)]
            return Transform(W, isotropic=self.isotropic, siblings=siblings)
        count = math.prod(self.points)
        point = np.expand_dims(np.arange(count).reshape(self.points), self.channel_axis or 0)
        point = np.broadcast_to(point, self.shape).ravel()
        labels = np.concatenate(
            [point + (0 if self.isotropic else i * count) for i in range(len(self.axes))]
        )
        return Transform(
            W, Groups(backend, backend.as_index(backend.upload(labels)), int(labels.max()) + 1)
        )

    def _sibling(self, backend: Backend, turn: int) -> Sibling:
        assert self.channel_axis is not None
        stride = math.prod(self.shape[self.channel_axis + 1 :])
        wraps = np.zeros(self.shape, bool)
        np.moveaxis(wraps, self.channel_axis, 0)[-turn:] = True
        return Sibling(
            turn * stride, (turn - self.channels) * stride, backend.upload(wraps.ravel())
        )

    def weights(self, weights: Any, is_stack: bool) -> Any:
        """From a weight for each point to those that `transform` takes, in the batch's layout."""
        if weights is None or (weights := arrays.as_numeric("weights", weights)).ndim == 0:
            return weights
        xp = home_of(weights).xp
        given = tuple(weights.shape)
        count = math.prod(self.points)
        own = given[1:] if is_stack else given[:-1]
        is_shared = given in (self.points, (count,))
        if is_shared:
            rows = xp.reshape(weights, (1, count))
        elif own in (self.points, (count,), (1,)):
            rows = weights if is_stack else xp.moveaxis(weights, -1, 0)
            rows = xp.reshape(rows, (rows.shape[0], -1))
        else:
            place = "first" if is_stack else "last"
            raise ValueError(
                f"weights must have shape {self.points}, one for each point, with or without a "
                f"{place} axis for a batch, not {given}"
            )
        if rows.shape[1] > 1 and 1 < self.channels <= FEW_CHANNELS:
            spread = [
                1 if axis == self.channel_axis else size for axis, size in enumerate(self.shape)
            ]
            rows = xp.broadcast_to(xp.reshape(rows, (-1, *spread)), (rows.shape[0], *self.shape))
            rows = xp.reshape(rows, (rows.shape[0], -1))
        elif rows.shape[1] > 1 and self.channels > 1 and not self.isotropic:
            rows = xp.tile(rows, (1, len(self.axes)))
        return rows[0, :] if is_shared else rows if is_stack else rows.T
