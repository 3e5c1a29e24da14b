"""The caller's matrices as maps on a backend."""

from __future__ import annotations

from typing import Any

from gpuls.backends.arrays import as_matrix, is_sparse, to_backend
from gpuls.backends.generic import Backend
from gpuls.backends.placement import home_of, is_device_sparse
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse, sparse_map


def bind_matrix(backend: Backend, a: Any) -> LinearMap:
    """The result of `as_matrix` as a map on a backend."""
    if is_device_sparse(a):
        if home_of(a).backend() is backend:
            from gpuls.maps.cuda.sparse import from_cupyx

            return from_cupyx(backend, a)
        a = as_matrix("A", a.get())
    if is_sparse(a):
        return _from_scipy(backend, a)
    matrix = to_backend(backend, a)
    flags = getattr(matrix, "flags", None)
    if flags is not None and not (flags.c_contiguous or flags.f_contiguous):
        matrix = backend.contiguous(matrix)
    return dense_map(backend, matrix)


def _from_scipy(backend: Backend, matrix: Any) -> Sparse:
    if backend.kind == "cpu":
        from gpuls.maps.cpu.sparse import ScipySparse

        return ScipySparse(backend, matrix)
    csr = matrix.tocsr()
    indptr, indices, data = map(backend.upload, (csr.indptr, csr.indices, csr.data))
    return sparse_map(backend, indptr, indices, data, csr.shape)
