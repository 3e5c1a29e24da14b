"""The portable definition of the simplex kernel for l1 fits (Barrodale and Roberts, 1973).

A vertex is a fit through n rows, its basis. Every other row has the loss's slope on its own side
as its multiplier, and A'u = 0 gives those of the basis. A row whose multiplier is out of its range
leaves. The fit then moves along that edge, past any number of rows, for as long as the loss falls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuls.backends.arithmetic import Arithmetic
from gpuls.typing import Array

# The rounding in a multiplier, in units of the widest range of slopes. One that is out of its own
# range by less than this stays in the basis, or else pivots could go on for ever.
MULTIPLIER_NOISE = 1e-11
# A row that an edge moves by less than this share of all is parallel to it, and cannot enter.
PARALLEL = 1e-11
# The updates of the basis lose digits, which this many corrections from the data win back.
CORRECTIONS = 3


class Fits(NamedTuple):
    """For each problem, minimize sum(max(low r, high r)), where r = d - A x."""

    columns: Array
    """(1 or k, n, p): A', with rows of like norms."""
    d: Array
    low: Array
    high: Array
    jittered: Array
    """d, moved a little to break ties. It chooses the basis, and d itself then gives x."""


class Vertices(NamedTuple):
    """Each has a row for each problem."""

    x: Array
    u: Array
    """The multipliers of the rows."""
    pivots: Array


class _Basis(NamedTuple):
    rows: Array
    """For each variable a row, or -1 if none has taken its place."""
    edges: Array
    """Row j is the change of x that moves only the basis's row j, by 1."""
    u: Array
    """The multipliers of the other rows, and zeros for those of the basis."""
    pivots: int


def l1_vertices(backend: Arithmetic, fits: Fits, limit: int) -> Vertices:
    xp = backend.xp
    found = []
    for i in range(fits.d.shape[0]):
        columns, d, low, high, jittered = (a[i % a.shape[0], ...] for a in fits)
        basis = _best_basis(backend, columns, jittered, low, high, limit)
        x, u = _vertex(backend, columns, d, basis)
        found.append(Vertices(x, u, backend.full((), float(basis.pivots))))
    return Vertices(*(xp.stack(list(field)) for field in zip(*found, strict=True)))


def _vertex(backend: Arithmetic, columns: Array, d: Array, basis: _Basis) -> tuple[Array, Array]:
    """The x that meets the rows of the basis, and the u for which A'u = 0."""
    selection = backend.as_real(basis.rows[:, None] == backend.arange(d.shape[0]))
    x = backend.zeros(columns.shape[0])
    u = basis.u
    for _ in range(CORRECTIONS):
        x = x + (selection @ (d - x @ columns)) @ basis.edges
        u = u - (basis.edges @ (columns @ u)) @ selection
    return x, u


def _best_basis(
    backend: Arithmetic, columns: Array, d: Array, low: Array, high: Array, limit: int
) -> _Basis:
    xp = backend.xp
    n, p = columns.shape
    every_variable = backend.arange(n)
    every_row = backend.arange(p)
    noise = MULTIPLIER_NOISE * xp.max(high - low)

    basis = backend.full(n, -1, backend.index)
    edges = backend.eye(n)
    r = d
    u = xp.where(r > 0, high, low)
    is_free = backend.full(p, True, xp.bool)
    for pivots in range(limit):
        # Choose the row to leave: each variable in turn, and then the steepest edge.
        multipliers = -(edges @ (columns @ u))
        rows = xp.maximum(basis, 0)
        above = multipliers - xp.where(basis < 0, 0.0, xp.take(high, rows))
        below = xp.where(basis < 0, 0.0, xp.take(low, rows)) - multipliers
        excess = xp.maximum(above, below)
        rates = xp.where(excess > noise, excess / backend.norm(edges), 0.0)
        j = pivots if pivots < n else int(xp.argmax(rates))
        if pivots >= n and not rates[j] > 0:
            return _Basis(basis, edges, u, pivots)
        way = 1.0 if above[j] > below[j] else -1.0

        # Find the row at which the loss stops falling.
        z = way * (edges[j, :] @ columns)
        size = xp.abs(z)
        crosses = is_free & (u * z < 0) & (size > PARALLEL * backend.norm(z))
        breaks = xp.where(crosses, xp.maximum(-r / xp.where(crosses, z, 1.0), 0.0), math.inf)
        order = xp.argsort(breaks)
        rises = xp.cumulative_sum(xp.take(xp.where(crosses, (high - low) * size, 0.0), order))
        enters = int(order[min(int(xp.count_nonzero(rises < excess[j])), p - 1)])
        if not crosses[enters]:
            if pivots < n:
                continue  # This variable moves no row that has a weight, so it stays at zero.
            return _Basis(basis, edges, u, pivots)

        # Move there, and exchange the two rows.
        is_passed = crosses & (breaks < breaks[enters])
        is_leaving = every_row == basis[j]
        u = xp.where(is_passed, high + low - u, u)
        u = xp.where(is_leaving, high if way > 0 else low, xp.where(every_row == enters, 0.0, u))
        is_free = (is_free | is_leaving) & (every_row != enters)
        r = r + breaks[enters] * z
        basis = xp.where(every_variable == j, enters, basis)

        along = edges @ columns[:, enters]
        pivot_edge = edges[j, :] / along[j]
        edges = xp.where(
            (every_variable == j)[:, None], pivot_edge, edges - along[:, None] * pivot_edge
        )
    return _Basis(basis, edges, u, limit)
