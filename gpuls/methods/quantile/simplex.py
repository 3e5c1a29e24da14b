"""l1 fits on dense matrices with few columns, by the simplex kernel."""

from __future__ import annotations

from gpuls.backends.generic import Backend
from gpuls.backends.simplex import Fits, Vertices
from gpuls.backends.state import times
from gpuls.certificates.batch_of_fits import judge_fits
from gpuls.certificates.loss import CheckLoss
from gpuls.certificates.program import Program
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.basis import unit_scales
from gpuls.methods import rows
from gpuls.methods.ledger import Ledger
from gpuls.methods.outliers import geometric_mean
from gpuls.methods.quantile.estimate import estimate
from gpuls.options import Options
from gpuls.progress import Monitor
from gpuls.typing import Array

# It takes about five pivots for each column, at a pass over A each. So it costs about as much as a
# few QR factorizations, and up to this many operations for one it ends within a second.
MOST_WORK = 2e8
MOST_COLUMNS = 150  # Beyond these, the updates of the basis lose too many digits.
PIVOTS_A_COLUMN = 50  # A run that takes ten times the usual number is cycling.
# Ties would stall it, so each residual is moved by up to this share of the usual one. The proof is
# for the data as it is given, and rows that lie so near the fit add nothing to its gap.
JITTER = 1e-11


def suits(problem: Quantile, monitor: Monitor) -> bool:
    A = problem.A
    return A.is_dense and suits_shape(A.backend, A.shape, monitor.display.options)


def suits_shape(backend: Backend, shape: tuple[int, int], options: Options) -> bool:
    """A run cannot be watched, and a limit on iterations was not set with pivots in mind."""
    p, n = shape
    is_small = 0 < n <= min(p, MOST_COLUMNS) and p * n * n <= MOST_WORK
    is_watched = options.callback is not None or options.max_iter is not None
    return is_small and backend.sequential and not is_watched


def simplex(problem: Quantile, tol: float, monitor: Monitor) -> Verdict | None:
    """None if it does not end on a vertex that is within tol."""
    backend = problem.backend
    xp = backend.xp
    if monitor.interrupted:
        return None
    A = problem.A.dense()[None, ...]
    d = problem.d[None, :]
    loss = CheckLoss(problem.low[None, :], problem.high[None, :])
    x, u, pivots = _vertices(backend, A, d, loss, usual_size=xp.mean(xp.abs(d)))

    count = int(backend.read(pivots[0])[0])
    monitor.uses("simplex")
    monitor.tally.iterations += count
    monitor.tally.products += count
    monitor.tally.factorizations += 1
    found = estimate(problem, x[0, :], u[0, :])
    monitor.report("simplex", found.point.x, found.objective, found.error)
    return found if found.error <= tol else None


def simplex_batch(program: Program, ids: Array, tol: float, ledger: Ledger) -> Verdict:
    """The verdict on a batch of fits without constraints."""
    backend = program.backend
    xp = backend.xp
    monitor = ledger.monitor
    assert program.loss is not None
    loss = program.loss
    A = xp.reshape(program.C.dense(), (-1, *program.C.shape))
    monitor.uses("simplex")

    def corrected(x: Array, r: Array) -> Verdict:
        usual_size = geometric_mean(backend, xp.abs(r))[:, None]
        e, u, pivots = _vertices(backend, A, r, loss, usual_size)
        monitor.tally.iterations += int(backend.read(xp.max(pivots))[0])
        monitor.tally.factorizations += 1
        ledger.charge(ids, pivots)
        return judge_fits(program, Candidate(x + e, -u))

    zeros = backend.zeros((ids.shape[0], A.shape[-1]))
    if monitor.interrupted:
        return judge_fits(program, Candidate(zeros, xp.zeros_like(program.b)))
    verdict = corrected(zeros, program.b)

    # Where d has a large offset, the jitter was too coarse. That of the residuals is finer.
    if not backend.read(xp.all(verdict.error <= tol))[0] and not monitor.interrupted:
        x = verdict.point.x
        second = corrected(x, program.b - times(A, x))
        verdict = rows.where(backend, second.error < verdict.error, second, verdict)
    objective, error = backend.read(xp.max(verdict.objective), xp.max(verdict.error))
    monitor.report("simplex", verdict.point.x, objective, error)
    return verdict


def _vertices(backend: Backend, A: Array, d: Array, loss: CheckLoss, usual_size: Array) -> Vertices:
    """The best vertices, for a stack of 1 or k matrices."""
    _, p, n = A.shape
    columns = backend.contiguous(A.mT)
    scales = unit_scales(backend, backend.dot(columns, columns))
    jittered = d + JITTER * usual_size * (backend.uniform(p, 2) - 0.5)
    fits = Fits(columns * scales[..., None], d, loss.low, loss.high, jittered)
    found = backend.kernels.l1_vertices(fits, PIVOTS_A_COLUMN * n)
    return found._replace(x=scales * found.x)
