"""The answer from some lam up: the best x with no variation.

No iterate is exactly constant, and a large lam makes much of what is left. So this is tried apart.
"""

from __future__ import annotations

from gpuls.certificates.statement import Statement
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.methods.transform.balance import Balance, null_part
from gpuls.progress import Monitor
from gpuls.typing import Array

CG_STEPS = 50
SLACK = 0.9  # of its level: where no group of u is longer than this, the answer may be flat


def flat_fit(problem: Statement) -> Array:
    """The x that fits best of those that a gradient takes to zero; and zero for any other W."""
    backend, xp, A, l2 = problem.backend, problem.backend.xp, problem.A, problem.penalty.l2
    assert problem.transform is not None
    gradient = problem.transform.W.gradient
    if gradient is None:
        return backend.zeros((problem.count, A.shape[1]), problem.d.dtype)

    def curvature(v: Array) -> Array:
        return null_part(gradient, A.normal(v) + l2 * v)

    slope = null_part(gradient, A.adjoint(problem.d))
    goal = 8 * backend.eps * backend.norm(slope)[:, None]
    x = conjugate_gradient(backend, curvature, slope, lambda v: v, goal, CG_STEPS)
    if not problem.facts.bounded:
        return x
    lb = xp.max(problem.penalty.lb, axis=1, keepdims=True)
    ub = xp.min(problem.penalty.ub, axis=1, keepdims=True)
    return problem.clip(backend.clip(x, lb, ub))


def if_flat(proof: TransformProof, duals: Duals, monitor: Monitor) -> tuple[Verdict, Duals] | None:
    """The verdict on the flat fit, if the method's u leaves room in its ball."""
    problem, backend, xp = proof.problem, proof.problem.backend, proof.problem.backend.xp
    if not backend.read(xp.any(proof.share(duals.u, SLACK) > 0.999))[0]:
        return None
    x = flat_fit(problem)
    r = problem.d - problem.A.forward(x)
    duals = Balance(proof, monitor).closed(
        x, duals._replace(u=[backend.widen(part) for part in duals.u], y=r)
    )
    return proof.judge(x, duals, r), duals
