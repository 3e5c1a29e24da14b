"""Operators that scale entries, and operators that are put together from blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.generic import Backend
from gpuls.backends.placement import Home
from gpuls.maps import diagonal
from gpuls.maps.base import LinearMap, Scaling
from gpuls.maps.diagonal import Diagonals
from gpuls.maps.stack import RowBlocks
from gpuls.operators.base import Operator, Planned, as_operator


class Diagonal(Planned):
    """Multiplies a signal by v, entry by entry.

    Parameters
    ----------
    v : array
        Of any shape, real or complex. It is flattened.

    Examples
    --------
    >>> (Diagonal([2, 3]) @ [1, 10]).tolist()
    [2.0, 30.0]
    """

    def __init__(self, v: Any) -> None:
        self._v = np.array(to_numpy(arrays.as_numeric("v", v))).ravel()
        if not np.isfinite(self._v).all():
            raise ValueError("v contains NaN or infinity")
        super().__init__((self._v.size, self._v.size), arrays.is_complex(self._v))

    def _plan(self, backend: Backend) -> LinearMap:
        return _scaling(backend, self._v)

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        return _scaling(backend, np.stack([member._v for member in members]))


def _scaling(backend: Backend, v: np.ndarray) -> Scaling:
    return Scaling(backend, backend.widen(backend.upload(v)))


class Identity(Planned):
    """Stands for A where there is none. It is not public."""

    def __init__(self, signal: tuple[int, ...]) -> None:
        super().__init__((math.prod(signal),) * 2)
        self._output = signal

    def _plan(self, backend: Backend) -> LinearMap:
        return diagonal.Identity(backend, self.shape[0])


class _Diagonals(Planned):
    """Diagonal blocks, such as a scanner's coils, as one product with no copies to join."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._V = np.stack([part._v for part in parts])
        super().__init__((self._V.size, self._V.shape[1]), arrays.is_complex(self._V))

    def _plan(self, backend: Backend) -> LinearMap:
        return Diagonals(_scaling(backend, self._V.ravel()), len(self._V))

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        entries = np.stack([member._V.ravel() for member in members])
        return Diagonals(_scaling(backend, entries), len(members[0]._V))


class _Rows(Operator):
    def __init__(self, parts: Sequence[Operator]) -> None:
        shape = sum(part.shape[0] for part in parts), parts[0].shape[1]
        super().__init__(shape, any(map(arrays.is_complex, parts)))
        self._parts = tuple(parts)

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        return RowBlocks(parts)


def _blocks(blocks: Any, axis: int) -> list[Operator]:
    parts = [as_operator(block) for block in blocks]
    if len({part.shape[axis] for part in parts}) != 1:
        what = ("rows", "columns")[axis]
        shapes = [part.shape for part in parts]
        raise ValueError(f"blocks must be one or more, with equally many {what}, not {shapes}")
    return parts


def vstack(blocks: Sequence[Any]) -> Operator:
    """Operators or matrices one above the other.

    Parameters
    ----------
    blocks : sequence

    Returns
    -------
    Operator

    Examples
    --------
    >>> (vstack([Diagonal([2, 3]), [[1, 1]]]) @ [1, 10]).tolist()
    [2.0, 30.0, 11.0]
    """
    parts = _blocks(blocks, 1)
    return (_Diagonals if all(isinstance(part, Diagonal) for part in parts) else _Rows)(parts)


def hstack(blocks: Sequence[Any]) -> Operator:
    """Operators or matrices side by side.

    Parameters
    ----------
    blocks : sequence

    Returns
    -------
    Operator

    Examples
    --------
    >>> (hstack([Diagonal([2]), [[1]]]) @ [1, 10]).tolist()
    [12.0]
    """
    return _Rows([part.H for part in _blocks(blocks, 0)]).H
