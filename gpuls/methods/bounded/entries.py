"""The methods for a statement with no l1 term, each in the form that the table of routes takes."""

from __future__ import annotations

from gpuls.certificates.as_program import limits_of
from gpuls.certificates.bounded import Bounded
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Verdict
from gpuls.methods import rows
from gpuls.methods.bounded.alone import Alone
from gpuls.methods.bounded.batch import pivot_all, unconstrained
from gpuls.methods.bounded.dust import without_dust
from gpuls.methods.bounded.faces import search_faces
from gpuls.methods.bounded.orthogonal import lawson_hanson_together
from gpuls.methods.run import Run
from gpuls.typing import Array


def direct(problem: Statement, start: Point, run: Run) -> Verdict:
    backend = problem.backend
    view = Bounded.of(problem)
    point = unconstrained(view, run.monitor)
    verdict = view.judge(point, run.tol)
    if not backend.read(backend.xp.all(verdict.error <= run.tol))[0]:
        verdict = view.judge_on_face(point)
    return without_dust(view, point, verdict, run.tol)[0]


def gram_pivoting(problem: Statement, start: Point, run: Run) -> Verdict:
    backend = problem.backend
    limits = problem.constraints
    view = Bounded.of(problem, None if limits is None else limits_of(problem).simplex_row())
    point = pivot_all(view, start.x if run.is_warm else None, problem.ids, run.ledger)
    verdict, is_cleaned = without_dust(view, point, view.judge(point, run.tol), run.tol)
    if limits is not None:
        verdict = verdict._replace(point=verdict.point._replace(y=verdict.point.y / limits.b_eq))

    # Slopes above the rounding level mean that the Gram matrix was too ill-conditioned for x to be
    # accurate, even where the objective is.
    is_rough = (backend.largest(point.slopes) > 0) & ~is_cleaned & (verdict.error <= run.tol)

    def sharpened(i: int) -> Verdict:
        return Alone(problem.one(i), run).solve(point.x[i, :])

    return rows.retry(run.ledger, verdict, is_rough, sharpened, problem.ids)


def orthogonal_steps(problem: Statement, start: Point, run: Run) -> Array:
    return lawson_hanson_together(Bounded.of(problem), start.x, problem.ids, run.ledger)


def gradient_projection(problem: Statement, start: Point, run: Run) -> Array:
    return search_faces(problem, start.x, run)


def one_by_one(problem: Statement, start: Point, run: Run) -> Verdict:
    def solve(i: int) -> Verdict:
        return Alone(problem.one(i), run).solve(start.x[i, :] if run.is_warm else None)

    return rows.one_by_one(run.ledger, problem.ids, solve)
