"""The least penalty R(x) subject to |A x - d| <= sigma, proved by way of a penalised problem.

If  |A x - d|^2 / 2 + lam R(x)  is proved to be at least L for every x, then every x that meets the
constraint has  lam R(x) >= L - sigma^2 / 2.  Where sigma is zero, the penalised problem may have
other data d + e, and then |e| takes the place of sigma.
"""

from __future__ import annotations

from typing import Any

from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.statement import Statement
from gpuls.certificates.transform_gap import TransformProof
from gpuls.certificates.verdict import Candidate, Verdict, as_returned, of_batch
from gpuls.typing import Array


def least_penalty(penalised: Verdict, lam: Array, reach: Array, tol: float, xp: Any) -> Array:
    """The lower bound on R, where `reach` is sigma + |e|. Only a proved verdict counts."""
    least = xp.where(penalised.error <= tol, penalised.objective * (1 - penalised.error), 0.0)
    return xp.maximum(least - reach**2 / 2, 0.0) / lam


def judge(problem: Statement, sigma: Array, x: Array, bound: Array) -> Verdict:
    """The verdict on x, given a lower bound on R. The statement's lam is 1."""
    backend = problem.backend
    xp = backend.xp
    x = as_returned(backend, problem.clip(x), problem.eps)
    objective = problem.penalty_of(x)
    gap = xp.maximum(backend.ratio(objective - bound, objective), 0.0)
    if backend.read(xp.any((bound == 0) & (objective > 0)))[0]:
        gap = xp.where(TransformProof(problem).is_flat(x), 0.0, gap)
    fit = Pursuit(problem.A, problem.d, sigma, problem.penalty.weights, eps=problem.eps)
    primal = fit.excess(x, problem.d - problem.A.forward(x))
    return of_batch(backend, Candidate(x), objective, gap, primal, xp.zeros_like(gap))
