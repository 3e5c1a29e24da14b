"""Complex maps and vectors as real ones: the real parts, and then the imaginary parts."""

from __future__ import annotations

from gpuls.backends.generic import Backend
from gpuls.maps.base import Functions, LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import Sparse, stack_sparse
from gpuls.typing import Array


def split(backend: Backend, v: Array, axis: int = -1) -> Array:
    xp, v = backend.xp, backend.as_complex(v)
    return xp.concat([xp.real(v), xp.imag(v)], axis=axis)


def joined(backend: Backend, v: Array) -> Array:
    half = v.shape[-1] // 2
    rest = v[..., half:] if half else v
    return backend.as_complex(v[..., :half]) + 1j * backend.as_complex(rest)


def real_form(A: LinearMap, keeps_phase: bool) -> LinearMap:
    """The map to the parts of A x: from those of x if `keeps_phase`, and else from a real x."""
    backend, xp, (p, n) = A.backend, A.backend.xp, A.shape
    if isinstance(A, Dense):
        M = backend.as_complex(A.matrix)
        M = xp.concat([M, 1j * M], axis=-1) if keeps_phase else M
        return dense_map(backend, split(backend, M, axis=-2)).counted(A.tally)
    if isinstance(A, Sparse):

        def rows(turn: complex) -> Sparse:
            data = turn * backend.as_complex(A.data)
            return stack_sparse([A.with_data(backend.copy(f(data))) for f in (xp.real, xp.imag)])

        whole = stack_sparse([rows(1).T, rows(1j).T]).T if keeps_phase else rows(1)
        return whole.counted(A.tally)

    def up(x: Array) -> Array:
        return joined(backend, x) if keeps_phase else backend.as_complex(x)

    def down(x: Array) -> Array:
        return split(backend, x) if keeps_phase else backend.contiguous(xp.real(x))

    real = Functions(
        backend,
        (2 * p, n * (1 + keeps_phase)),
        lambda x: split(backend, A.forward(up(x))),
        lambda y: down(A.adjoint(joined(backend, y))),
        normal=lambda x: down(A.normal(up(x))),
    )
    real.has_single, real.column_bands = A.has_single, None if keeps_phase else A.column_bands
    return real
