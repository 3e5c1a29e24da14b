"""The way of every call that states penalised least squares."""

from __future__ import annotations

from collections.abc import Callable

from gpuls.certificates.statement import Statement
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.maps.base import LinearMap
from gpuls.methods.run import Run
from gpuls.options import check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.presolve.restating import simplified
from gpuls.pipeline.read.batch import Chunk
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.run import driver
from gpuls.pipeline.run.chunks import solve_in_chunks
from gpuls.pipeline.run.programs import dual_bytes
from gpuls.result import Result
from gpuls.typing import Array

Solve = Callable[[Statement, Array | None, Run], Verdict]

# A chunk is sized by this many bytes for each entry of x and of d.
PLAIN_BYTES = 24
SPLITTING_BYTES = 30  # With a transform, the dual vectors take more.


def method_for(terms: Terms) -> str:
    """The caller's choice of method, checked against the terms."""
    call = terms.fit.call
    transform = terms.transform
    settings = choose.ipm_settings(call.options)
    method = call.options.method
    has_groups = terms.groups is not None or (
        transform is not None and transform.groups is not None
    )
    if has_groups or call.is_complex:
        cause = "complex data without real=True" if call.is_complex else "groups"
        check_choice(
            f"method for {cause}", method, choose.GROUPS if has_groups else choose.COMPLEX_LASSO
        )
        return method
    if transform is not None and transform.is_curved:
        if method == "ipm":
            raise ValueError("method 'ipm' needs real data, no groups, and isotropic=False")
        return method
    method = choose.implied(method, settings)
    if terms.constraints.rows:
        check_choice("method with A_eq or A_ub", method, choose.PROGRAM)
    return method


def bind(terms: Terms, method: str) -> None:
    """Put A on the backend, in the form that suits the batch."""
    fit = terms.fit

    def should_form(A: LinearMap) -> bool:
        is_plain = method == "auto" and terms.transform is None and terms.groups is None
        return is_plain and not fit.call.is_complex and choose.forming_pays(A, fit.count)

    fit.bind(should_form)
    fit.share_weights()


def solve_terms(
    name: str,
    terms: Terms,
    solve: Solve = driver.solve,
    *,
    dual: bool = False,
    min_norm: bool = False,
) -> Result:
    fit = terms.fit
    call = fit.call
    method = method_for(terms)
    settings = choose.ipm_settings(call.options)
    bind(terms, method)
    start = fit.start()

    def solve_chunk(chunk: Chunk) -> Verdict:
        A, d, roots = fit.data(chunk)
        stated = terms.state(chunk, A, d)
        problem = simplified(stated, method) if solve is driver.solve else stated
        run = driver.new_run(
            chunk.ledger, call.tol, method, settings, fit.count, min_norm=min_norm, keeps_duals=dual
        )
        verdict = solve(problem, start(chunk), run)
        if dual:
            verdict = verdict._replace(point=_with_duals(stated, problem, verdict.point))
        return for_caller(fit, verdict, roots)

    # The caller's functions may not be safe on threads.
    threads = not call.has_foreign
    return solve_in_chunks(
        fit, fit.title(name), solve_chunk, terms.constraints, _bytes_each(terms), threads
    )


def for_caller(fit: Fit, verdict: Verdict, roots: Array | None) -> Verdict:
    """With the dual vector of the caller's rows, in place of that of the weighted ones."""
    if verdict.point.dual is None:
        return verdict
    return verdict._replace(
        point=verdict.point._replace(dual=fit.callers_dual(verdict.point.dual, roots))
    )


def _bytes_each(terms: Terms) -> int:
    fit = terms.fit
    backend = fit.call.backend
    n = fit.n
    each = PLAIN_BYTES if terms.transform is None else SPLITTING_BYTES * (1 + fit.call.is_complex)
    size = each * (n + fit.p) + fit.stack_bytes
    if not backend.compiled and terms.transform is None:
        # The portable pivoting kernel holds three matrices for each problem.
        size += 3 * 8 * min(n, choose.PIVOTS_PORTABLE) ** 2
    has_own_hessian = fit.has_own_weights or terms.has_own_ridge
    if terms.constraints.rows and has_own_hessian and n <= choose.DUAL_COLUMNS:
        size += dual_bytes(terms.constraints) + 2 * n * fit.p
    return size


def _with_duals(stated: Statement, problem: Statement, point: Candidate) -> Candidate:
    """Where the transform was solved away, the dual vectors follow from x as a lasso's do."""
    backend = problem.backend
    xp = backend.xp
    if point.dual_penalty is not None or point.lams is not None:
        return point
    y = problem.d - problem.A.forward(point.x)
    if point.dual is not None:
        y = xp.where(backend.norm(point.dual)[:, None] > 0, point.dual, y)
    if stated.transform is not None:
        nothing = backend.zeros((problem.count, stated.transform.W.shape[0]), y.dtype)
        return point._replace(dual=y, dual_penalty=nothing)
    u = problem.A.adjoint(y) - problem.penalty.l2 * point.x
    lengths = xp.abs(u) if stated.groups is None else stated.groups.spread(stated.groups.norms(u))
    share = 1 / xp.maximum(backend.largest(backend.ratio(lengths, stated.levels())), 1.0)[:, None]
    return point._replace(
        dual=share * y, dual_penalty=xp.where(stated.levels() > 0, share * u, xp.zeros_like(u))
    )
