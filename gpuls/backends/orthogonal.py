"""The portable definition of the kernel that orthogonalises a few columns for each problem."""

from __future__ import annotations

from gpuls.backends.arithmetic import Arithmetic
from gpuls.typing import Array

# In eps: a combination of columns that is this small beside its terms is zero. An operator's
# columns carry the rounding of its products as well.
NULL = 16
NULL_FOR_OPERATORS = 200


def orthonormalize(backend: Arithmetic, columns: Array, are_exact: bool) -> tuple[Array, Array]:
    """Q and T, with Q = T C, for the stack C (k, m, p), whose rows are the columns.

    It is Gram and Schmidt's method, twice over. A column that adds nothing gets zeros in both.
    """
    xp = backend.xp
    k, m, _ = columns.shape
    sizes = xp.abs(columns)
    eye = xp.astype(backend.eye(m), columns.dtype)
    Q = columns[:, :0, :]
    T = backend.zeros((k, 0, m), columns.dtype)
    for j in range(m):
        v = columns[:, j : j + 1, :]
        mixture = xp.broadcast_to(eye[j : j + 1, :], (k, 1, m))
        for _ in range(2 if j else 0):
            shares = v @ backend.conj(Q).mT
            v = v - shares @ Q
            mixture = mixture - shares @ T

        # Exact entries are tested row by row, lest a heavy row hide the rest.
        terms = xp.abs(mixture) @ sizes
        length = backend.norm(v)
        if are_exact:
            floor = backend.eps * backend.norm(terms)[..., None]
            is_new = xp.any(xp.abs(v) > NULL * backend.eps * (terms + floor), axis=-1)
        else:
            is_new = length > NULL_FOR_OPERATORS * backend.eps * backend.norm(terms)
        scale = backend.ratio(backend.as_real(is_new), length)[..., None]
        Q = xp.concat([Q, v * scale], axis=1)
        T = xp.concat([T, mixture * scale], axis=1)
    return Q, T
