"""The answer from some lam up: the best x with no variation.

No iterate is exactly constant, and a large lam makes much of what is left. So this is tried apart.
"""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.statement import Statement
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.methods.transform.balance import Balance, has_only_constants, image_of_ones, null_part
from gpuls.progress import Monitor
from gpuls.typing import Array

CG_STEPS = 50
SLACK = 0.9  # If no group of u is longer than this share of its level, the answer may be flat.


def flat_fit(problem: Statement) -> Array:
    """The x that fits best of those that a gradient takes to zero; and zero for any other W."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    l2 = problem.penalty.l2
    assert problem.transform is not None
    gradient = problem.transform.W.gradient
    if gradient is None:
        return backend.zeros((problem.count, A.shape[1]), problem.d.dtype)

    if has_only_constants(gradient):
        image = image_of_ones(A)
        x = _best_constant(backend, image, problem.d, l2, backend.zeros((1, A.shape[1])))
    else:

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


@fused
def _best_constant(xp: Vocabulary, image: Array, d: Array, l2: Array, zeros: Array) -> Array:
    curvature = xp.dot(image, image) + xp.sum(l2 + zeros)
    return xp.sum(xp.conj(image) * d) * xp.ratio(1.0, curvature) + zeros


def if_flat(proof: TransformProof, duals: Duals, monitor: Monitor) -> tuple[Verdict, Duals] | None:
    """The verdict on the flat fit, if the method's u leaves room in its ball."""
    problem = proof.problem
    backend = problem.backend
    xp = backend.xp
    if not backend.read(xp.any(proof.share(duals.u, SLACK) > 0.999))[0]:
        return None
    x = flat_fit(problem)
    r = problem.d - problem.A.forward(x)
    duals = Balance(proof, monitor).closed(
        x, duals._replace(u=[backend.widen(part) for part in duals.u], y=r)
    )
    return proof.judge(x, duals, r), duals
