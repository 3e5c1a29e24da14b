"""What a map can tell of its structure, so that a method can solve with it exactly."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from gpuls.typing import Array


class Basis(Enum):
    """A unitary transform of the signal."""

    PIXEL = "the identity"
    FOURIER = "the FFT"
    COSINE = "the DCT"


class NormalForm(NamedTuple):
    """A'A = U' diag(values) U, where U transforms a signal of shape `signal` along `axes`."""

    values: Array
    """(1 or k, 1 or n). With one column, A'A is a multiple of the identity, and A is tight."""
    basis: Basis = Basis.PIXEL
    signal: tuple[int, ...] = ()
    axes: tuple[int, ...] = ()

    @property
    def is_diagonal(self) -> bool:
        return self.basis is Basis.PIXEL

    @property
    def is_tight(self) -> bool:
        return self.values.shape[1] == 1

    def times(self, factor: Array | float) -> NormalForm:
        return self._replace(values=self.values * factor)

    def shares_basis(self, other: NormalForm) -> bool:
        return self.is_tight or other.is_tight or self[1:] == other[1:]


class Decay(NamedTuple):
    """A is the causal convolution with height * rate^t. On a backend each is (1 or k, 1)."""

    height: Array
    rate: Array


def total(first: NormalForm | None, second: NormalForm | None) -> NormalForm | None:
    """The form of a sum of two normal matrices, if one basis makes both diagonal."""
    if first is None or second is None or not first.shares_basis(second):
        return None
    finer = second if first.is_tight else first
    return finer._replace(values=first.values + second.values)


def in_basis(
    weights: Array, basis: Basis, signal: tuple[int, ...], axes: tuple[int, ...]
) -> NormalForm:
    """The form of U' diag(weights) U."""
    if weights.shape[1] == 1:
        return NormalForm(weights)
    return NormalForm(weights, basis, signal, axes)
