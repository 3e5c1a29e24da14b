"""The term  lam sum(weight |group of W x|),  in a form that fused functions can take.

A vector like W x is a field: a list with a part for each axis of a gradient, and else one part.
A gradient's stencils are worked out inside the kernel that uses them, so W x is never stored.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuls.backends.fusion import Vocabulary, fused, unfused
from gpuls.backends.generic import Backend
from gpuls.backends.state import Penalty
from gpuls.maps.base import LinearMap
from gpuls.maps.gradient import Field, Grid, differences, divergence, inside
from gpuls.maps.groups import Groups
from gpuls.typing import Array


class Differences(NamedTuple):
    """D x, not yet worked out."""

    x: Array
    grid: Grid


class Divergence(NamedTuple):
    """D'u, not yet worked out."""

    u: Field
    grid: Grid


Image = Differences | Field


def field_of(xp: Vocabulary, image: Image) -> Field:
    return differences(xp, image.x, image.grid) if isinstance(image, Differences) else image


def signal_of(xp: Vocabulary, back: Divergence | Array) -> Array:
    if isinstance(back, Divergence):
        return -divergence(xp, inside(xp, back.u, back.grid), back.grid)
    return back


class Sibling(NamedTuple):
    """Where each entry's counterpart lies, some channels on and wrapping round after the last.

    Two fixed offsets let a kernel read whole vectors, where a list of places would not.
    """

    offset: int
    wrapped_offset: int
    wraps: Array

    def of(self, xp: Vocabulary, v: Array) -> Array:
        return xp.where(self.wraps, xp.shifted(v, self.wrapped_offset), xp.shifted(v, self.offset))


class Ball(NamedTuple):
    """The fields in which no group is longer than its level, which is lam times its weight."""

    lam: Array
    weights: Field
    """For each entry of each part."""
    joins_parts: bool
    siblings: Sequence[Sibling]
    """One for each other channel."""
    groups: Groups | None

    def lengths(self, xp: Vocabulary, u: Field) -> list[Array]:
        """The length of each entry's group: for each part, or just once if they are joined."""
        squares = [xp.inner(part, part) for part in u]
        if self.joins_parts:
            squares = [sum(squares[1:], squares[0])]
        if self.groups is not None:
            squares = [self.groups.spread(self.groups.sums(squares[0]))]
        return [xp.sqrt(sum((other.of(xp, v) for other in self.siblings), v)) for v in squares]

    def levels(self) -> list[Array]:
        """In the order of `lengths`."""
        return [self.lam * v for v in (self.weights[:1] if self.joins_parts else self.weights)]

    def total(self, xp: Vocabulary, values: Sequence[Array]) -> Array:
        """The sum over the groups, of values that each entry has for its group."""
        every = sum(values[1:], values[0])
        if self.groups is not None:
            return xp.sum(every / self.groups.spread(self.groups.sizes))
        return xp.sum(every) / (1 + len(self.siblings))

    def value(self, xp: Vocabulary, Wx: Field) -> Array:
        pairs = zip(self.levels(), self.lengths(xp, Wx), strict=True)
        return self.total(xp, [level * length for level, length in pairs])

    def nearest(self, xp: Vocabulary, u: Field) -> list[Array]:
        pairs = zip(self.levels(), self.lengths(xp, u), strict=True)
        shares = [xp.ratio(level, xp.maximum(length, level)) for level, length in pairs]
        return [part * shares[0 if self.joins_parts else i] for i, part in enumerate(u)]

    def share(self, xp: Vocabulary, u: Field) -> Array:
        """The largest multiple of u, up to 1, that lies in the ball."""
        share = 1.0
        for level, length in zip(self.levels(), self.lengths(xp, u), strict=True):
            share = xp.minimum(1 - xp.largest(xp.ratio(length - level, length)), share)
        return share


@fused
def _value(xp: Vocabulary, image: Image, ball: Ball) -> Array:
    return ball.value(xp, field_of(xp, image))


@dataclass(frozen=True)
class Transform:
    W: LinearMap
    groups: Groups | None = None
    isotropic: bool = False
    """Whether the differences at a point, along all the axes of a gradient, are one group."""
    siblings: Sequence[Sibling] = ()
    """As in `Ball`, for a gradient whose channels share their groups."""

    @property
    def backend(self) -> Backend:
        return self.W.backend

    @property
    def gradient(self) -> Any:
        """W, if it is a gradient whose groups the kernels can follow."""
        return self.W.gradient if self.groups is None else None

    @property
    def is_curved(self) -> bool:
        """Whether any group has more than one entry."""
        joins_axes = self.isotropic and len(self.gradient.axes) > 1
        return joins_axes or self.groups is not None or len(self.siblings) > 0

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a fused function. No kernel can sum over groups that may lie anywhere."""
        if self.groups is not None:
            return unfused(function, self.backend, *args)
        return function(self.backend, *args)

    def split(self, u: Array) -> list[Array]:
        """A vector that is laid out as W x is, as a field."""
        return [u] if self.gradient is None else self.gradient.split(u)

    def joined(self, u: Field) -> Array:
        return u[0] if len(u) == 1 else self.backend.xp.concat(list(u), axis=-1)

    def zeros(self, x: Array) -> list[Array]:
        if self.gradient is None:
            return [self.backend.zeros((x.shape[0], self.W.shape[0]), x.dtype)]
        return [self.backend.xp.zeros_like(x)] * len(self.gradient.axes)

    def image(self, x: Array) -> Image:
        """W x, for `field_of`."""
        return [self.W.forward(x)] if self.gradient is None else Differences(x, self.gradient.grid)

    def back(self, u: Field) -> Divergence | Array:
        """W'u, for `signal_of`."""
        if self.gradient is None:
            return self.W.adjoint(u[0])
        return Divergence(list(u), self.gradient.grid)

    def ball(self, penalty: Penalty) -> Ball:
        """A gradient's weights are given for each point, or else for each difference."""
        weights = penalty.weights if self.groups is None else self.groups.spread(penalty.weights)
        if self.gradient is None:
            parts = [weights]
        elif weights.shape[1] == self.W.shape[0]:
            parts = [self.backend.contiguous(part) for part in self.split(weights)]
        else:
            parts = [weights] * len(self.gradient.axes)
        return Ball(penalty.lam[:, None], parts, self.isotropic, list(self.siblings), self.groups)

    def entry_weights(self, penalty: Penalty) -> Array:
        """A weight for each entry of W x, or one for them all."""
        parts = self.ball(penalty).weights
        return parts[0] if parts[0].shape[1] == 1 else self.joined(parts)

    def value(self, x: Array, penalty: Penalty) -> Array:
        return self.run(_value, self.image(x), self.ball(penalty))[:, 0]
