"""cuBLAS and cuSOLVER. Like them, a failed factorization says so only in `info`."""

import functools

import numpy as np
from cupy_backends.cuda.libs import cublas, cusolver
from scipy.linalg import lapack

from tests.rig.library import TYPES, counted, matrix, take_over, vector


def _operand(pointer, is_transposed, rows, columns, lead, dtype):
    if is_transposed:
        return matrix(pointer, columns, rows, lead, dtype).T
    return matrix(pointer, rows, columns, lead, dtype)


def _multiply(ta, tb, m, n, k, A, lda, B, ldb, C, ldc, dtype):
    left, right = _operand(A, ta, m, k, lda, dtype), _operand(B, tb, k, n, ldb, dtype)
    matrix(C, m, n, ldc, dtype)[...] = left @ right


def _pointers(count, *lists):
    return zip(*(vector(pointers, count, "u8").tolist() for pointers in lists), strict=True)


def gemmEx(_, ta, tb, m, n, k, one, A, kind, lda, B, kind_b, ldb, zero, C, kind_c, ldc, *rest):
    assert kind == kind_b == kind_c
    _multiply(ta, tb, m, n, k, A, lda, B, ldb, C, ldc, TYPES[kind])


def gemmStridedBatchedEx(_, ta, tb, m, n, k, one, A, kind, lda, sa, B, _b, ldb, sb, zero, *rest):
    (C, _, ldc, sc, count), dtype = rest[:5], np.dtype(TYPES[kind])
    for i in range(0, count * dtype.itemsize, dtype.itemsize):
        _multiply(ta, tb, m, n, k, A + i * sa, lda, B + i * sb, ldb, C + i * sc, ldc, dtype)


def _batched(dtype, _, ta, tb, m, n, k, one, A, lda, B, ldb, zero, C, ldc, count):
    for a, b, c in _pointers(count, A, B, C):
        _multiply(ta, tb, m, n, k, a, lda, b, ldb, c, ldc, dtype)


def _transpose(dtype, _, ta, tb, m, n, one, A, lda, zero, B, ldb, C, ldc):
    matrix(C, m, n, ldc, dtype)[...] = _operand(A, ta, m, n, lda, dtype)


def dpotrf(_, upper, n, A, lda, work, size, info):
    a = matrix(A, n, n, lda)
    a[...], vector(info, 1, "i4")[0] = lapack.dpotrf(a, lower=not upper, clean=0)


def dpotrfBatched(_, upper, n, A, lda, info, count):
    for i, [a] in enumerate(_pointers(count, A)):
        dpotrf(_, upper, n, a, lda, 0, 0, info + 4 * i)


def dpotrs(_, upper, n, k, A, lda, B, ldb, info):
    b = matrix(B, n, k, ldb)
    b[...] = lapack.dpotrs(matrix(A, n, n, lda), b, lower=not upper)[0]


def dgeqrf(_, m, n, A, lda, tau, *rest):
    a = matrix(A, m, n, lda)
    a[...], vector(tau, min(m, n))[...] = lapack.dgeqrf(a)[:2]


def dorgqr(_, m, n, k, A, lda, tau, *rest):
    a = matrix(A, m, n, lda)
    a[...] = lapack.dorgqr(a, vector(tau, k))[0]


def dgesvd(_, job_u, job_v, m, n, A, lda, S, U, ldu, V, ldv, *rest):
    assert m >= n
    assert (chr(job_u), chr(job_v)) == ("O", "S")
    a = matrix(A, m, n, lda)
    parts = np.linalg.svd(a, full_matrices=False) if np.isfinite(a).all() else [np.nan] * 3
    a[...], vector(S, n)[...], matrix(V, n, n, ldv)[...] = parts


def _getrf(dtype, _, m, n, A, lda, work, pivots, info):
    a = matrix(A, m, n, lda, dtype)
    a[...], order, _ = lapack.get_lapack_funcs("getrf", [a])(a)
    vector(pivots, n, "i4")[...] = order + 1


def _getrs(dtype, _, trans, n, k, A, lda, pivots, B, ldb, info):
    a = matrix(A, n, n, lda, dtype)
    b = matrix(B, n, k, ldb, dtype)
    order = vector(pivots, n, "i4") - 1
    b[...] = lapack.get_lapack_funcs("getrs", [a])(a, order, b, trans=trans)[0]


def _getrf_batched(dtype, _, n, A, lda, pivots, info, count):
    for i, [a] in enumerate(_pointers(count, A)):
        _getrf(dtype, _, n, n, a, lda, 0, pivots + 4 * n * i, 0)


def _getrs_batched(dtype, _, trans, n, k, A, lda, pivots, B, ldb, info, count):
    for i, (a, b) in enumerate(_pointers(count, A, B)):
        _getrs(dtype, _, trans, n, k, a, lda, pivots + 4 * n * i, b, ldb, 0)
    vector(info, 1, "i4")[0] = 0


def _in_each_type(**functions):
    return {
        letter + name: functools.partial(counted(function), dtype)
        for letter, dtype in zip("sdcz", TYPES.values(), strict=True)
        for name, function in functions.items()
    }


def install():
    typed = _in_each_type(
        geam=_transpose,
        gemmBatched=_batched,
        getrfBatched=_getrf_batched,
        getrsBatched=_getrs_batched,
    )
    take_over(cublas, [gemmEx, gemmStridedBatchedEx], typed)
    factorizations = [dpotrf, dgeqrf, dorgqr, dgesvd]
    names = [function.__name__ for function in factorizations] + [f"{t}getrf" for t in "sdcz"]
    sizes = {f"{name}_bufferSize": lambda *_: 8 for name in names}
    lu = _in_each_type(getrf=_getrf, getrs=_getrs)
    take_over(cusolver, [*factorizations, dpotrs, dpotrfBatched], sizes | lu)
