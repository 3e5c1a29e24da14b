"""NumPy's array API, less the Python that it runs around each call.

Those wrappers cost a few microseconds each, which is most of what a small problem takes.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np

from gpuls.typing import Array


def _reduction(ufunc: np.ufunc, dtype: Any = None) -> Any:
    reduce: Any = ufunc.reduce
    return lambda a, axis=None, keepdims=False: reduce(a, axis, dtype, None, keepdims)


def _broadcast_to(a: Array, shape: tuple[int, ...]) -> Array:
    if type(a) is np.ndarray and shape in (a.shape, (1, *a.shape)):
        return a.reshape(shape)
    return np.broadcast_to(a, shape)


def _zeros_like(a: Array, dtype: Any = None) -> Array:
    return np.zeros(a.shape, a.dtype if dtype is None else dtype)


def _copy_of(module: ModuleType, **changes: Any) -> Any:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module), **changes)
    return copy


lean = _copy_of(
    np,
    sum=_reduction(np.add),
    max=_reduction(np.maximum),
    min=_reduction(np.minimum),
    any=_reduction(np.logical_or, bool),
    all=_reduction(np.logical_and, bool),
    astype=lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
    reshape=lambda a, shape: a.reshape(shape),
    take=lambda a, index, axis=None: a.take(index, axis),
    broadcast_to=_broadcast_to,
    zeros_like=_zeros_like,
    linalg=_copy_of(np.linalg, diagonal=lambda M: M.diagonal(0, -2, -1)),
)
