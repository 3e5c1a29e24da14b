"""A noise level in place of lam: the least penalty with |A x - d| <= sigma."""

from __future__ import annotations

from gpuls.certificates.statement import Statement
from gpuls.certificates.verdict import Verdict
from gpuls.methods.run import Run
from gpuls.methods.transform.matching import match_noise_level
from gpuls.pipeline.presolve.restating import simplified
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.run import driver
from gpuls.pipeline.run.least_squares import solve_terms
from gpuls.pipeline.run.pursuit import proved_out_of_reach, solve_pursuit
from gpuls.result import Result
from gpuls.typing import Array


def solve_to_noise_level(name: str, terms: Terms, gives_lams: bool, dual: bool = False) -> Result:
    """The terms have sigma in the place of lam."""
    backend = terms.fit.call.backend
    xp = backend.xp

    def solve(stated: Statement, x: Array | None, run: Run) -> Verdict:
        sigma = stated.penalty.lam
        problem = simplified(stated.with_lam(xp.ones_like(sigma)).restated(), run.method)
        if problem.transform is not None:
            verdict = _with_transform(problem, sigma, x, run)
            if dual:
                return verdict
            return verdict._replace(point=verdict.point._replace(dual_penalty=None))
        if stated.transform is not None:  # Its weights are all zero.
            stated = problem.with_lam(sigma).restated()
        verdict = solve_pursuit(stated, x, run)
        if not gives_lams:
            return verdict
        # The residual is the dual vector times lam.
        r = stated.d - stated.A.forward(verdict.point.x)
        y = verdict.point.dual
        lam = backend.ratio(backend.dot(r, y), backend.dot(y, y))
        return verdict._replace(point=verdict.point._replace(lams=lam[:, None]))

    return solve_terms(name, terms, solve, dual=dual)


def _with_transform(problem: Statement, sigma: Array, x: Array | None, run: Run) -> Verdict:
    def out_of_reach(i: int, verdict: Verdict) -> Verdict | None:
        one = problem.one(i).with_lam(sigma[i : i + 1])
        return proved_out_of_reach(one, verdict, run)

    return match_noise_level(
        problem, sigma, x, run.but(keeps_duals=True), driver.descend, out_of_reach
    )
