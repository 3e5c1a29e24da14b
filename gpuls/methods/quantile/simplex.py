"""An l1 fit on a dense matrix with few columns, by the simplex kernel."""

from __future__ import annotations

from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Verdict
from gpuls.methods.quantile.estimate import estimate
from gpuls.progress import Monitor

# It takes about five pivots for each column, at a pass over A each. So it costs about as much as a
# few QR factorizations, and up to this many operations for one it ends within a second.
MOST_WORK = 2e8
MOST_COLUMNS = 150  # Beyond these, the updates of the basis lose too many digits.
PIVOTS_A_COLUMN = 50  # A run that takes ten times the usual number is cycling.
# Ties would stall it, so each residual is moved by up to this share of the mean. The proof is for
# the data as it is given, and rows that lie so near the fit add nothing to its gap.
JITTER = 1e-11


def suits(problem: Quantile, monitor: Monitor) -> bool:
    """A run cannot be watched, and a limit on iterations was not set with pivots in mind."""
    p, n = problem.A.shape
    options = monitor.display.options
    is_small = problem.A.is_dense and 0 < n <= min(p, MOST_COLUMNS) and p * n * n <= MOST_WORK
    is_watched = options.callback is not None or options.max_iter is not None
    return is_small and problem.backend.sequential and not is_watched


def simplex(problem: Quantile, tol: float, monitor: Monitor) -> Verdict | None:
    """None if it does not end on a vertex that is within tol."""
    backend = problem.backend
    xp = backend.xp
    p, n = problem.A.shape
    if monitor.interrupted:
        return None
    A = problem.A.dense()
    scales = backend.ratio(backend.full(n, 1.0), xp.sqrt(problem.A.column_squares()))
    columns = backend.contiguous(A.T) * scales[:, None]
    jitter = JITTER * xp.mean(xp.abs(problem.d)) * (backend.uniform(p, 2) - 0.5)
    basis, u, pivots = backend.kernels.l1_vertex(
        columns, problem.d + jitter, problem.low, problem.high, PIVOTS_A_COLUMN * n
    )
    monitor.tally.iterations += pivots
    monitor.tally.products += pivots
    if backend.read(xp.min(basis))[0] < 0:
        return None

    # The vertex and its multipliers are found afresh, from the data as it is given.
    monitor.uses("simplex")
    monitor.tally.factorizations += 1
    rows = xp.take(columns, basis, axis=1)
    try:
        x = scales * xp.linalg.solve(rows.T, xp.take(problem.d, basis))
        u = backend.put(u, basis, -xp.linalg.solve(rows, columns @ u))
    except xp.linalg.LinAlgError:
        return None
    found = estimate(problem, x, u)
    monitor.report("simplex", x, found.objective, found.error)
    return found if found.error <= tol else None
