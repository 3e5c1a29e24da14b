"""A preconditioner for operators of low numerical rank, such as the kernels of NMR and of wide
blurs. A diagonal does nothing for those, since all their columns are nearly parallel.

The randomized range finder (Halko, Martinsson and Tropp, 2011) gives an orthonormal U, and then
A'A = V V' + A'(I - U U')A for V = A'U. Only the diagonal of the second term is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.progress import Monitor
from gpuls.typing import Array

SLOW = 100  # After this many CG iterations, a sketch is worth its products.
PROBES = 24  # This many probes are added at a time.
MAX_RANK = 240  # A sketch has at most this rank.
MAX_ENTRIES = 1 << 26  # Its two factors have at most this many entries, which take 512 MB.
# These are shares of the squared norm of A that a sketch leaves out.
ENOUGH = 1e-10  # It is complete at this one,
FLAT = 0.05  # and given up if its first probes leave this one.


class Sketch(NamedTuple):
    """A'A is about V V' + diag(rest)."""

    V: Array
    rest: Array


def sketch(A: LinearMap, monitor: Monitor, most: int = MAX_RANK) -> Sketch | None:
    """None if the singular values of A fall too slowly for a sketch to help."""
    backend = A.backend
    xp = backend.xp
    p, n = A.shape
    most = min(most, MAX_ENTRIES // (p + n), p, n)
    if most < min(PROBES, p, n) or most == 0:
        return None

    def probes(size: int, count: int, seed: int) -> Array:
        return xp.stack([backend.signs(size, seed + i) for i in range(count)])

    U = backend.zeros((p, 0))
    Vt = backend.zeros((0, n))
    while (rank := U.shape[1]) < most:
        Y = A.forward(probes(n, min(PROBES, most - rank), rank))
        for _ in range(2):  # Once is not enough when little of Y is new.
            Y = backend.qr((Y - (Y @ U) @ U.T).T)[0].T
        U = xp.concat([U, Y.T], axis=1)
        Vt = xp.concat([Vt, A.adjoint(backend.contiguous(Y))])

        # Probes from the other side estimate what is left of each column.
        S = probes(p, PROBES // 2, -1 - rank)
        rest = xp.mean(A.adjoint(S - (S @ U) @ U.T) ** 2, axis=0)
        left, kept = backend.read(xp.sum(rest), xp.sum(Vt * Vt))
        if not left <= FLAT * kept or monitor.interrupted:
            return None
        if left <= ENOUGH * kept:
            break
    return Sketch(Vt.T, rest + ENOUGH * backend.column_squares(Vt))


def woodbury(backend: Backend, diagonal: Array, V: Array, e: Array) -> Callable[[Array], Array]:
    """The inverse of diag(diagonal) + V diag(1 / e) V', damped to stay definite in rounding."""
    S = backend.gram(V, 1 / diagonal)
    factor = backend.cholesky(backend.add_diagonal(S, e + ENOUGH * backend.xp.linalg.diagonal(S)))

    def inverse(r: Array) -> Array:
        z = r / diagonal
        return z - (V @ factor.solve(z @ V)) / diagonal

    return inverse
