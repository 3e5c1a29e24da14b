"""Sizes for the variables that bring every coefficient of a problem as near to 1 as can be.

This is Curtis and Reid's least-squares fit to the logarithms (1972), with the objective and the
limits taken in. A change of units shifts those logarithms, and the fit shifts with them, so the
scaled problem does not depend on the units.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gpuls.linalg.kkt import cut
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.maps.base import LinearMap
from gpuls.progress import Monitor
from gpuls.typing import Array

# CG is exact on a small problem. On a large one what is left after this many steps varies slowly
# across the matrix, and so does not show in the scaled entries.
MAX_STEPS = 40
RESIDUAL = 1e-7  # The logarithms are solved for to this many bits.


class Hint(NamedTuple):
    """That size * factors is about value^power, where the factors are finite and not zero."""

    factors: Array
    power: float
    weight: float


def balance(
    C: LinearMap, variables: Sequence[Hint], rows: Hint, value: Hint, monitor: Monitor
) -> Array:
    """The variables' sizes D, such that the entries of C D are alike along each row."""
    backend = C.backend
    xp = backend.xp
    m, n = C.shape

    def logs(a: Array) -> Array:
        return xp.log2(xp.where((a != 0) & xp.isfinite(a), xp.abs(a), 1.0))

    def weights(hint: Hint) -> Array:
        return hint.weight * backend.as_real((hint.factors != 0) & xp.isfinite(hint.factors))

    N = C.entrywise(lambda a: backend.as_real(a != 0))
    L = C.entrywise(logs)
    column_ones = backend.full(n, 1.0)
    row_ones = backend.full(m, 1.0)
    hints = [(weights(hint), logs(hint.factors), hint.power) for hint in variables]

    # The unknowns of the normal equations are the logarithms of the sizes: first the variables',
    # then the rows', and last the objective's.
    variable_diagonal = N.adjoint(row_ones) + sum(w for w, _, _ in hints)
    row_diagonal = N.forward(column_ones) + weights(rows)
    value_diagonal = sum(xp.sum(w) * power**2 for w, _, power in hints) + weights(value)
    diagonal = xp.concat([variable_diagonal, row_diagonal, value_diagonal])
    coupling = sum(w * power for w, _, power in hints)

    variable_side = -L.adjoint(row_ones) - sum(w * log for w, log, _ in hints)
    row_side = L.forward(column_ones) - weights(rows) * logs(rows.factors)
    value_side = sum(backend.dot(w, log) * power for w, log, power in hints)
    value_side = value_side - weights(value) * logs(value.factors)
    right = xp.concat([variable_side, row_side, value_side])

    def normal(v: Array) -> Array:
        sizes, rest = cut(v, n)
        top = N.adjoint(rest[:m]) + coupling * rest[m]
        return diagonal * v - xp.concat([top, N.forward(sizes), backend.dot(coupling, sizes)[None]])

    inverse = backend.ratio(xp.ones_like(diagonal), diagonal)
    goal = backend.full((), RESIDUAL)
    v = conjugate_gradient(backend, normal, right, lambda r: inverse * r, goal, MAX_STEPS, monitor)
    return 2.0 ** v[:n]
