"""Forward differences of a flattened signal, as a map and as parts of fused functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse, from_entries
from gpuls.maps.structure import Basis, NormalForm
from gpuls.typing import Array

# A vector like D x, with an array for each axis.
Field = Sequence[Array]


class Axis(NamedTuple):
    stride: int
    """Between neighbours in the flattened signal."""
    has_next: Array
    """False for the entries at the far edge."""
    scale: float | None
    """One over the spacing, or None if that is 1."""


Grid = Sequence[Axis]


def differences(xp: Vocabulary, x: Array, grid: Grid) -> list[Array]:
    """D x."""
    steps = [xp.where(axis.has_next, xp.shifted(x, axis.stride) - x, 0.0) for axis in grid]
    return [_scaled(step, axis) for step, axis in zip(steps, grid, strict=True)]


def divergence(xp: Vocabulary, u: Field, grid: Grid) -> Array:
    """-D'u, for a field u that is zero at the far edges."""
    parts = [
        _scaled(v - xp.shifted(v, -axis.stride), axis) for v, axis in zip(u, grid, strict=True)
    ]
    return sum(parts[1:], parts[0])


def inside(xp: Vocabulary, u: Field, grid: Grid) -> list[Array]:
    """u, with zeros at the far edges."""
    return [xp.where(axis.has_next, v, 0.0) for v, axis in zip(u, grid, strict=True)]


def _scaled(v: Array, axis: Axis) -> Array:
    return v if axis.scale is None else v * axis.scale


@fused
def _forward(xp: Vocabulary, x: Array, grid: Grid) -> Array:
    return xp.concat(differences(xp, x, grid))


@fused
def _adjoint(xp: Vocabulary, u: Field, grid: Grid) -> Array:
    return -divergence(xp, inside(xp, u, grid), grid)


class GradientMap(LinearMap):
    is_replayable = has_single = takes_complex = is_banded = True

    def __init__(
        self,
        backend: Backend,
        signal: tuple[int, ...],
        axes: tuple[int, ...],
        spacing: tuple[float, ...],
    ) -> None:
        n = math.prod(signal)
        super().__init__(backend, (len(axes) * n, n))
        self.signal = signal
        self.axes = axes
        self.spacing = spacing
        self.grid = [self._axis(axis, step) for axis, step in zip(axes, spacing, strict=True)]
        self.norm_squared = sum(4 / step**2 for step in spacing)
        """A bound on the largest eigenvalue of D'D."""

    def _axis(self, axis: int, spacing: float) -> Axis:
        has_next = np.ones(self.signal, bool)
        has_next[(slice(None),) * axis + (-1,)] = False
        stride = math.prod(self.signal[axis + 1 :])
        scale = None if spacing == 1 else 1 / spacing
        return Axis(stride, self.backend.upload(has_next.ravel()), scale)

    @property
    def gradient(self) -> GradientMap:
        return self

    def split(self, u: Array) -> list[Array]:
        n = self.shape[1]
        return [u[..., i * n : (i + 1) * n] for i in range(len(self.axes))]

    def _forward(self, x: Array) -> Array:
        return self.backend.xp.astype(_forward(self.backend, x, self.grid), x.dtype, copy=False)

    def _adjoint(self, y: Array) -> Array:
        return self.backend.xp.astype(self.adjoint_of_field(self.split(y)), y.dtype, copy=False)

    def adjoint_of_field(self, u: Field) -> Array:
        return _adjoint(self.backend, list(u), self.grid)

    def _typical_squares(self) -> Array:
        return self.backend.full(1, self.norm_squared / 2)

    _column_squares = _typical_squares

    def _normal_form(self, weights: Array) -> NormalForm | None:
        return self._laplacian(Basis.COSINE).times(weights) if weights.shape[1] == 1 else None

    def circulant_bound(self) -> NormalForm:
        # Differences across the edges can only add to D'D.
        return self._laplacian(Basis.FOURIER)

    def _laplacian(self, basis: Basis) -> NormalForm:
        def eigenvalues() -> NormalForm:
            period = np.pi / 2 if basis is Basis.COSINE else np.pi
            values = np.zeros(self.signal)
            for axis, spacing in zip(self.axes, self.spacing, strict=True):
                n = self.signal[axis]
                line = (2 * np.sin(period * np.arange(n) / n) / spacing) ** 2
                values += line.reshape(n, *[1] * (len(self.signal) - axis - 1))
            values = self.backend.upload(values.reshape(1, -1))
            return NormalForm(values, basis, self.signal, self.axes)

        return self.remember(basis, eigenvalues)

    def as_sparse(self) -> Sparse:
        backend = self.backend
        xp = backend.xp
        rows = []
        columns = []
        values = []
        for i, axis in enumerate(self.grid):
            inner = backend.nonzero(axis.has_next)
            scales = backend.full(inner.shape, axis.scale or 1.0)
            rows += [i * self.shape[1] + inner] * 2
            columns += [inner, inner + axis.stride]
            values += [-scales, scales]
        entries = xp.concat(rows), xp.concat(columns), xp.concat(values)
        return from_entries(backend, *entries, self.shape)[0]
