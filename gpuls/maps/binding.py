"""The caller's matrices as maps on a backend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuls.backends.arrays import as_matrix, is_sparse, to_backend
from gpuls.backends.generic import Backend
from gpuls.backends.placement import HOST, home_of, is_device_sparse
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.members import SparseStack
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


def bind_matrices(backend: Backend, matrices: Sequence[Any]) -> LinearMap:
    """Matrices of one shape, all dense or all sparse, as a stack."""
    if 0 in matrices[0].shape:
        return dense_map(backend, backend.zeros((len(matrices), *matrices[0].shape)))
    if is_sparse(matrices[0]):
        import scipy.sparse

        on_host = [a.get() if is_device_sparse(a) else a for a in matrices]
        whole = as_matrix("A", scipy.sparse.block_diag(on_host, format="csr"))
        return SparseStack(_from_scipy(backend, whole), len(matrices))
    if all(home_of(a) is HOST for a in matrices):
        return bind_matrix(backend, np.stack(matrices))
    return dense_map(backend, backend.stack([to_backend(backend, a) for a in matrices]))


def _from_scipy(backend: Backend, matrix: Any) -> Sparse:
    if backend.kind == "cpu":
        from gpuls.maps.cpu.sparse import ScipySparse

        return ScipySparse(backend, matrix)
    csr = matrix.tocsr()
    indptr, indices, data = map(backend.upload, (csr.indptr, csr.indices, csr.data))
    return sparse_map(backend, indptr, indices, data, csr.shape)
