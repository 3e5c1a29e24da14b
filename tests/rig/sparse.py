"""cuSPARSE: products, and the conversions between cupyx's formats."""

import numpy as np
import scipy.sparse
from cupy_backends.cuda.libs import cusparse

from tests.rig.library import TYPES, held, hold, matrix, take_over, vector

INDICES = {2: "i4", 3: "i8"}  # by cusparseIndexType


def _ints(pointer, size):
    return vector(pointer, size, "i4")


def _csr(m, n, entries, indptr, indices, data, indptr_kind, index_kind, base, kind):
    assert indptr_kind == index_kind
    if entries > m * n:
        raise RuntimeError("CUSPARSE_STATUS_INVALID_VALUE: more entries than cells")
    A, index = scipy.sparse.csr_array((m, n), dtype=TYPES[kind]), INDICES[index_kind]
    A.data, A.indices = vector(data, entries, A.dtype), vector(indices, entries, index)
    A.indptr = vector(indptr, m + 1, index)
    return hold(A)


def spMV(_, transposed, one, A, x, zero, y, *rest):
    assert not transposed
    held[y][...] = held[A] @ held[x]


def spMM(_, transposed, x_transposed, one, A, x, zero, y, *rest):
    assert transposed == x_transposed == 0
    held[y][...] = held[A] @ held[x]


def createIdentityPermutation(_, n, order):
    _ints(order, n)[...] = np.arange(n)


def xcoosortByRow(_, m, n, entries, rows, columns, permutation, work):
    order = np.lexsort((_ints(columns, entries), _ints(rows, entries)))
    for pointer in (rows, columns, permutation):
        _ints(pointer, entries)[...] = _ints(pointer, entries)[order]


def xcoosortByColumn(_, m, n, entries, rows, columns, permutation, work):
    xcoosortByRow(_, n, m, entries, columns, rows, permutation, work)


def gather(_, dense, sparse):
    indices, values = held[sparse]
    values[...] = held[dense][indices]


def xcsr2coo(_, indptr, entries, m, rows, base):
    _ints(rows, entries)[...] = np.repeat(np.arange(m), np.diff(_ints(indptr, m + 1)))


def xcoo2csr(_, rows, entries, m, indptr, base):
    _ints(indptr, m + 1)[...] = np.searchsorted(_ints(rows, entries), np.arange(m + 1))


def sparseToDense(_, A, out, *rest):
    held[out][...] = held[A].toarray()


def csr2cscEx2(_, m, n, entries, *pointers):
    def arrays(data, indptr, indices, size):
        values = vector(data, entries, TYPES[pointers[6]])
        return values, _ints(indices, entries), _ints(indptr, size + 1)

    A = scipy.sparse.csr_array(arrays(*pointers[:3], m), (m, n)).tocsc()
    data, indices, indptr = arrays(*pointers[3:6], n)
    data[...], indices[...], indptr[...] = A.data, A.indices, A.indptr


def install():
    launches = [
        spMV, spMM, createIdentityPermutation, xcoosortByRow, xcoosortByColumn, gather, xcsr2coo,
        xcoo2csr, sparseToDense, csr2cscEx2,
    ]  # fmt: skip
    others = {
        "getVersion": lambda _: 12800,
        "createCsr": _csr,
        "createDnVec": lambda n, x, kind: hold(vector(x, n, TYPES[kind])),
        "createDnMat": lambda m, n, lead, A, kind, order: hold(matrix(A, m, n, lead, TYPES[kind])),
        "createSpVec": lambda n, size, indices, x, _, base, kind: hold(
            (_ints(indices, size), vector(x, size, TYPES[kind]))
        ),
        "destroySpMat destroyDnVec destroyDnMat destroySpVec": held.pop,
        "createMatDescr": lambda: 1,
        "destroyMatDescr setMatType setMatIndexBase": lambda *_: None,
        "spMV_bufferSize spMM_bufferSize xcoosort_bufferSizeExt sparseToDense_bufferSize "
        "csr2cscEx2_bufferSize": lambda *_: 64,
    }
    take_over(cusparse, launches, others)
