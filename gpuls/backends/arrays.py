"""Turning whatever the caller passed into a backend's floating-point arrays and matrices."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.backends.placement import HOST, home_of, is_device_sparse
from gpuls.typing import Array


def is_sparse(a: Any) -> bool:
    if isinstance(a, np.ndarray | float | int):
        return False
    scipy_sparse = sys.modules.get("scipy.sparse")
    if _is_sparse_tensor(a) or is_device_sparse(a):
        return True
    return scipy_sparse is not None and scipy_sparse.issparse(a)


def _is_sparse_tensor(a: Any) -> bool:
    return hasattr(a, "detach") and "sparse" in str(a.layout)


def is_single(a: Any) -> bool:
    """Whether a is stored in less than double precision."""
    return _name(a.dtype) in {"float16", "bfloat16", "float32", "complex64"}


def is_complex(a: Any) -> bool:
    return "complex" in _name(a.dtype)


def _name(dtype: Any) -> str:
    return _names(type(dtype).__module__)(dtype)


@functools.cache
def _names(library: str) -> Callable[[Any], str]:
    """Printing a dtype is slow. Each library has a cache, as some refuse to be compared."""
    return functools.cache(lambda dtype: str(dtype).rpartition(".")[2])


class Extent(NamedTuple):
    """The least and the greatest of zero and an array's entries; NaN if any entry is."""

    low: float
    high: float


def extent(backend: Backend, a: Array) -> Extent:
    """For an array on the host or the backend. The sizes of complex entries stand in for them."""
    if not isinstance(a, np.ndarray):
        # The order of the entries does not matter, and a transpose would have to be copied.
        is_transposed = a.ndim == 2 and hasattr(a, "flags") and a.flags.f_contiguous
        entries = backend.xp.reshape(a.T if is_transposed else a, (-1,))
        return Extent(*backend.read(*_extent(backend, is_complex(a), entries)))
    a = np.abs(a) if a.dtype.kind == "c" else a
    if a.ndim == 0:
        return Extent(min(float(a), 0.0), max(float(a), 0.0))
    low = np.minimum.reduce(a, None, initial=0)
    high = np.maximum.reduce(a, None, initial=0)
    return Extent(float(low), float(high))


@fused
def _extent(xp: Vocabulary, is_complex: bool, a: Array) -> tuple[Array, Array]:
    a = xp.abs(a) if is_complex else a
    return -xp.largest(-a), xp.largest(a)


def as_numeric(name: str, a: Any) -> Any:
    """Host data as a NumPy array of floats; other libraries' arrays as they are."""
    if type(a) is np.ndarray and a.dtype == np.float64:
        return a
    if a is None:
        raise ValueError(f"{name} must be an array, not None")
    if home_of(a) is not HOST:
        return a
    if is_sparse(a):
        a = a.toarray()
    if np.ma.isMaskedArray(a) and a.mask.any():
        raise ValueError(f"{name} has masked entries")
    try:
        a = np.asarray(a)
        if a.dtype.kind in "USMmV":
            raise TypeError(f"its type is {a.dtype}")
        return a.astype(_float_type(a), copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _float_type(a: Any) -> type:
    if a.dtype.kind == "c":
        return np.complex64 if a.dtype.itemsize == 8 else np.complex128
    return np.float32 if a.dtype.kind == "f" and a.dtype.itemsize <= 4 else np.float64


def to_backend(backend: Backend, a: Any) -> Array:
    """The result of `as_numeric` on a backend, in its own precision."""
    if type(a) is np.ndarray and a.dtype == np.float64:
        return backend.upload(a)
    xp = backend.xp
    a = home_of(a).take(backend, a)
    if backend.is_single(a.dtype) or a.dtype == backend.complex:
        return a
    return backend.as_real(a) if a.dtype != xp.bool else backend.as_real(xp.astype(a, xp.int8))


def as_matrix(name: str, a: Any) -> Any:
    """A dense array, or a sparse matrix with sorted, distinct entries. `a` is never changed."""
    if hasattr(a, "sparse") and hasattr(a, "columns"):  # This is a pandas frame of sparse columns.
        a = a.sparse.to_coo() if all(dtype.fill_value == 0 for dtype in a.dtypes) else a
    if not is_sparse(a):
        return as_numeric(name, a)
    if _is_sparse_tensor(a):
        import scipy.sparse

        coo = a.detach().cpu().to_sparse_coo().coalesce()
        a = scipy.sparse.coo_array((coo.values().numpy(), tuple(coo.indices().numpy())), a.shape)
    if a.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, not shape {a.shape}")
    if is_device_sparse(a):
        return a
    # Converted first, so that repeated small integers do not overflow as they are summed.
    a = a.astype(_float_type(a), copy=False)
    a = a if a.format in ("csr", "csc") else a.tocsr()
    if not a.has_canonical_format:
        a = a.copy()
        a.sum_duplicates()
    return a
