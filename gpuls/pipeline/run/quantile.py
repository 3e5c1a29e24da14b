"""Running an l1 fit: as corrections to a rough one, with far outliers drawn in.

Only the side of the fit that an outlier lies on matters. So the methods see it at a modest
distance, where it cannot swamp the other rows, and the judge sees it where it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from gpuls.certificates.program import Program
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.basis import amplification, basis_of, normal_solver
from gpuls.linalg.kkt import cut
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import Sparse
from gpuls.methods.ipm.path import Settings
from gpuls.methods.mending import mend
from gpuls.methods.outliers import drawn_in, usual_size
from gpuls.methods.quantile.dual import frisch_newton_constrained
from gpuls.pipeline import choose
from gpuls.pipeline.presolve.constrained import restate, solve_constrained
from gpuls.progress import Monitor
from gpuls.typing import Array, Product

ROUNDS = 5  # A fit is corrected at most this often.

# An outlier is drawn in to this many times the usual residual.
FIRST_REACH = 1e5  # This holds until there is a fit to trust,
LATER_REACH = 1e3  # and this holds after that.

MARGIN = 10  # The methods' own estimates are held this many times under tol.
CLOSE = 1e-4  # Residuals under this share of the largest response may be those of an exact fit.
SMALL = 100  # A fit of so few entries may be checked by hand, so it is put exactly on its vertex.
WELL_CONDITIONED = 1e4  # Beyond this amplification, the methods get orthonormal columns.


def _in_rounds(
    program: Program,
    x: Array,
    improve: Callable[[Array, Array, int], Verdict],
    tol: float,
    monitor: Monitor,
) -> Verdict:
    """improve(x, the residuals to fit, the round), until its verdict settles."""
    backend = program.backend
    xp = backend.xp
    best = None
    least_reach = 0.0
    for count in range(ROUNDS):
        r = (program.b - program.C.forward(x))[: program.fitted]
        usual = usual_size(backend, r, x.shape[0] * count)
        reach = max((LATER_REACH if count else FIRST_REACH) * usual, least_reach)
        near = drawn_in(backend, r, reach)
        verdict = improve(x, near, count)
        if best is None or verdict.finding or verdict.error <= best.error:
            best = verdict
        if best.settles(tol) or monitor.stop:
            break

        # If the fit went as far as a row that was drawn in, that row was no outlier.
        moved = program.C.forward(verdict.point.x - x)[: program.fitted]
        is_reached = (near != r) & (moved / near > 0.5)
        [farthest] = backend.read(backend.largest(xp.where(is_reached, xp.abs(r), 0.0)))
        least_reach = max(least_reach, 2 * farthest)
        x = verdict.point.x
    assert best is not None
    return best


def solve_free(
    problem: Quantile,
    x: Array | None,
    method: str,
    tol: float,
    monitor: Monitor,
    settings: Settings,
) -> Verdict:
    backend = problem.backend
    xp = backend.xp
    p, n = problem.A.shape
    used = backend.nonzero(problem.high > 0)
    part = problem if used.shape[0] == p else problem.take_rows(used)
    if 0 in part.A.shape:
        return problem.judge(Candidate(backend.zeros(n), dual=problem.slope(problem.d)))
    if isinstance(A := part.A, Sparse) and math.prod(A.shape) <= 4 * A.entries:
        # This takes little more memory, and QR then copes with any conditioning.
        dense = A.remember("dense map", lambda: dense_map(backend, A.dense()))
        part = replace(part, A=dense.counted(A.tally))
    improve = partial(_improve_free, part, x is not None, method, tol, monitor, settings)
    verdict = _in_rounds(
        part.as_program(), backend.zeros(n) if x is None else x, improve, tol, monitor
    )
    u = backend.put(xp.zeros_like(problem.d), used, verdict.point.dual)
    return verdict._replace(point=verdict.point._replace(dual=u))


def _improve_free(
    problem: Quantile,
    is_warm: bool,
    method: str,
    tol: float,
    monitor: Monitor,
    settings: Settings,
    x: Array,
    r: Array,
    count: int,
) -> Verdict:
    """One round: fit the residuals r of x, and judge the corrected x on the data as it is given."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    is_warm = is_warm or count > 0
    is_far = r != problem.d - A.forward(x)
    B, to_x = _good_columns(problem, monitor)

    # A cold start begins with least squares.
    if isinstance(B, Dense) and not is_warm and B.shape[1]:
        solve, _ = B.remember("normal", lambda: normal_solver(backend, B.remember("gram", B.gram)))
        for _ in range(1 if B is A else 2):
            e = to_x(solve(B.adjoint(r)))
            x = x + e
            r = r - A.forward(e)

    # A cold start on a large fit is worth judging only if it may be exact.
    start = cache(lambda: problem.judge(Candidate(x, dual=problem.slope(r))))
    [is_close] = backend.read(xp.all(xp.abs(r) <= CLOSE * backend.largest(xp.abs(problem.d))))
    is_promising = is_close or is_warm or A.entries < SMALL
    if B.shape[1] == 0 or (is_promising and start().error <= tol):
        return start()

    rest = replace(problem, A=B, d=r)
    shown = monitor.through(lambda e: x + to_x(e))
    best = None
    for run in choose.quantile_methods(
        "ipm" if count > 1 else method, rest, is_warm, shown, settings
    ):
        found = run(tol / MARGIN ** (1 + count))
        if found is None:
            continue
        u = xp.where(is_far, problem.slope(r), found.point.dual)
        verdict = problem.judge(Candidate(x + to_x(found.point.x), dual=u))
        if verdict.error <= tol and isinstance(A, Dense) and math.prod(A.shape) <= SMALL:
            verdict = _through_rows(problem, verdict, tol)

        has_converged = found.error <= tol
        if has_converged and verdict.error > tol:
            verdict = _repaired(problem, verdict, u, tol, monitor)
        if has_converged or verdict.error <= (best or start()).error:
            best = verdict
        if has_converged or monitor.stop:
            break
    return best or start()


def _repaired(
    problem: Quantile, verdict: Verdict, u: Array, tol: float, monitor: Monitor
) -> Verdict:
    """The verdict on a point that its method took for optimal, once its dual u is mended."""
    verdict = min(verdict, _at_vertex(problem, verdict.point, tol), key=lambda v: v.error)
    if verdict.error <= tol or monitor.stop:
        return verdict
    x = verdict.point.x
    point = Candidate(x, -u, problem.backend.xp.zeros_like(x))
    mended = mend(problem.as_program(), verdict._replace(point=point), tol, monitor).point
    return problem.judge(Candidate(mended.x, dual=-mended.y))


def _at_vertex(problem: Quantile, point: Candidate, tol: float) -> Verdict:
    """The verdict once each dual that is within tol of a slope, or of zero, is put there."""
    xp = problem.backend.xp
    u = point.dual
    for value in (problem.low, 0.0, problem.high):
        u = xp.where(xp.abs(u - value) <= tol * (problem.high - problem.low), value, u)
    return problem.judge(point._replace(dual=u))


def _through_rows(problem: Quantile, verdict: Verdict, tol: float) -> Verdict:
    """The fit through the n rows that it all but meets, if that is proved too."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    x = verdict.point.x
    r = problem.d - A.forward(x)
    met = backend.nonzero(xp.abs(r) <= tol * A.row_terms(x))
    if met.shape != x.shape:
        return verdict
    e = xp.linalg.pinv(xp.take(A.dense(), met, axis=0)) @ xp.take(r, met)
    exact = problem.judge(verdict.point._replace(x=x + e))
    return exact if exact.error <= tol else verdict


def _good_columns(problem: Quantile, monitor: Monitor) -> tuple[LinearMap, Product]:
    """A well-conditioned matrix with the range of A, and the map from its variables to x."""
    A = problem.A
    if not isinstance(A, Dense) or amplification(A) < WELL_CONDITIONED:
        return A, lambda e: e
    Q, T, _ = basis_of(A)
    if Q.shape[1] < A.shape[1]:
        monitor.note(f"A has rank {Q.shape[1]} of {A.shape[1]}, so x is one of many minimizers.")
    B = A.remember("orthonormal", lambda: dense_map(A.backend, Q))
    return B.counted(A.tally), lambda e: T @ e


def solve_with_constraints(
    program: Program, tol: float, monitor: Monitor, settings: Settings
) -> Verdict:
    xp = program.backend.xp
    P = program
    low, high = P.multiplier_box

    def improve(x: Array, r: Array, count: int) -> Verdict:
        rest = P.shifted(x)
        shown = monitor.through(lambda e: x + e)
        b = xp.concat([r, cut(rest.b, P.fitted)[1]])

        def method(part: Program, _: Array) -> Verdict:
            return frisch_newton_constrained(part, tol / MARGIN, shown, settings)

        found = solve_constrained(replace(rest, b=b), method, tol / MARGIN, shown)
        # A variable that the correction put on a bound goes exactly there.
        e = found.point.x
        x = xp.where(e == rest.lb, P.lb, xp.where(e == rest.ub, P.ub, x + e))

        # The multiplier of a row that was drawn in is the slope on its side of the fit.
        y = found.point.y
        if not found.finding:
            y = xp.where(b == rest.b, y, xp.where(b > 0, low, high))
        verdict = restate(P, found._replace(point=Candidate(x, y)), tol)
        return verdict if verdict.settles(tol) or monitor.stop else mend(P, verdict, tol, monitor)

    verdict = _in_rounds(P, P.nearest, improve, tol, monitor)
    point = verdict.point._replace(dual=-verdict.point.y[: P.fitted])
    return verdict._replace(point=point, worst_gap=1.0)
