"""Non-negative spikes under a decaying exponential, exactly and in linear time.

With c = A x, a spike is x[j] = (c[j] - rate c[j - 1]) / height. For x >= 0 the l1 term is linear in
c, so the problem is a weighted isotonic regression of c / rate^j.
"""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.statement import Point, Statement
from gpuls.maps.structure import Decay
from gpuls.methods.run import Run
from gpuls.typing import Array


def isotonic(problem: Statement, start: Point, run: Run) -> Array:
    backend = problem.backend
    penalty = problem.penalty
    A, roots = problem.A.unweighted()
    assert A.decay is not None
    run.monitor.uses("isotonic")
    run.monitor.tally.iterations += 1
    roots = backend.full((1, 1), 1.0) if roots is None else roots
    pull = _pull(
        backend, problem.d, roots, penalty.lam[:, None], penalty.weights, problem.c, A.decay, 1
    )
    return backend.kernels.pool_decays(pull, roots**2, A.decay.rate) / A.decay.height


@fused
def _pull(
    xp: Vocabulary,
    d: Array,
    roots: Array,
    lam: Array,
    weights: Array,
    c: Array | None,
    decay: Decay,
    stride: int,
) -> Array:
    """The linear term of the problem in c."""
    costs = 0 * d + (lam * weights if c is None else lam * weights + c)
    return roots * d - (costs - decay.rate * xp.shifted(costs, stride)) / decay.height
