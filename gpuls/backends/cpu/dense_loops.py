"""Numba loops for dense linear algebra that BLAS and LAPACK have no good call for."""

from __future__ import annotations

import numpy as np

from gpuls.backends.cpu.jit import helper, jit, unaliased
from gpuls.backends.orthogonal import NULL
from gpuls.typing import Array


@jit
def normal(start: int, stop: int, A: Array, x: Array, out: Array, zero: float) -> None:
    """out += A'A x over some rows, using each four twice while they are in cache."""
    last = stop - 1
    for i in range(start, stop, 4):
        a = A[i]
        b = A[min(i + 1, last)]
        c = A[min(i + 2, last)]
        d = A[min(i + 3, last)]
        ax = bx = cx = dx = zero
        for j in range(x.size):
            ax += a[j] * x[j]
            bx += b[j] * x[j]
            cx += c[j] * x[j]
            dx += d[j] * x[j]
        bx = bx if i + 1 < stop else zero
        cx = cx if i + 2 < stop else zero
        dx = dx if i + 3 < stop else zero
        for j in range(x.size):
            out[j] += ax * a[j] + bx * b[j] + cx * c[j] + dx * d[j]


@jit
def narrow_forward(A: Array, x: Array, out: Array, of_sizes: bool) -> None:
    """out = A x, or else |A| x."""
    for i in range(A.shape[0]):
        total = 0.0
        for j in range(x.size):
            total += (abs(A[i, j]) if of_sizes else A[i, j]) * x[j]
        out[i] = total


@unaliased
def narrow_adjoint(A: Array, y: Array, out: Array, of_sizes: bool) -> None:
    """out += A'y, or else |A|'y, from four rows at a time."""
    whole = y.size - y.size % 4
    for i in range(0, whole, 4):
        for j in range(out.size):
            total = 0.0
            for row in range(4):
                entry = A[np.uint64(i + row), j]
                total += (abs(entry) if of_sizes else entry) * y[np.uint64(i + row)]
            out[j] += total
    for i in range(whole, y.size):
        for j in range(out.size):
            out[j] += (abs(A[i, j]) if of_sizes else A[i, j]) * y[i]


@unaliased
def sparse_times(x: Array, columns: Array, out: Array) -> None:
    """Add A x to `out` for each row of x, whose entries are mostly zero. `columns` is A'."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            value = x[i, j]
            if value != 0:
                for row in range(out.shape[1]):
                    out[i, row] += value * columns[j, row]


@unaliased
def invert(matrices: Array, row: Array) -> None:
    """Invert each definite matrix in place, by Gauss and Jordan's method. It needs no pivoting."""
    n = row.size
    for M in matrices:
        for k in range(n):
            inverse = 1 / M[k, k]
            for j in range(n):
                row[j] = inverse * M[k, j]
            for i in range(n):
                factor = M[i, k]
                for j in range(n):
                    M[i, j] -= factor * row[j]
                M[i, k] = -factor * inverse
            for j in range(n):
                M[k, j] = row[j]
            M[k, k] = inverse


@helper
def project_off(Q: Array, T: Array, j: int) -> None:
    """Take the earlier rows of Q out of row j, and do the same to T."""
    for earlier in range(j):
        share = 0.0
        for i in range(Q.shape[1]):
            share += Q[earlier, i] * Q[j, i]
        for i in range(Q.shape[1]):
            Q[j, i] -= share * Q[earlier, i]
        for c in range(earlier + 1):
            T[j, c] -= share * T[earlier, c]


@helper
def unit_scale(C: Array, Q: Array, T: Array, j: int, terms: Array, eps: float) -> float:
    """One over the length of row j of Q, or zero if each of its entries is only rounding."""
    for i in range(terms.size):
        terms[i] = 0.0
    for c in range(j + 1):
        for i in range(terms.size):
            terms[i] += abs(T[j, c] * C[c, i])
    square = square_of_terms = 0.0
    for i in range(terms.size):
        square += Q[j, i] * Q[j, i]
        square_of_terms += terms[i] * terms[i]
    floor = eps * np.sqrt(square_of_terms)
    is_new = False
    for i in range(terms.size):
        is_new |= abs(Q[j, i]) > NULL * eps * (terms[i] + floor)
    return 1 / np.sqrt(square) if is_new & (square > 0) else 0.0


@jit
def orthonormalize(columns: Array, Q: Array, T: Array, terms: Array, eps: float) -> None:
    """`orthogonal.orthonormalize` for exact, real entries. Q starts as a copy, and T as zeros."""
    for k in range(columns.shape[0]):
        for j in range(columns.shape[1]):
            T[k, j, j] = 1.0
            for _ in range(2):
                project_off(Q[k], T[k], j)
            scale = unit_scale(columns[k], Q[k], T[k], j, terms, eps)
            for i in range(terms.size):
                Q[k, j, i] *= scale
            for c in range(j + 1):
                T[k, j, c] *= scale
