"""First-order methods for a penalty on W x, on a whole batch at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from gpuls.backends.state import FistaIterate
from gpuls.certificates.analysis import Analysis, Parts, Variation
from gpuls.certificates.verdict import Verdict
from gpuls.methods.analysis.dual import DualSearch
from gpuls.methods.analysis.steps import Steps, steps_for
from gpuls.methods.lasso.first_order import extrapolated
from gpuls.progress import Monitor
from gpuls.typing import Array

FIRST_TAU, GAMMA = 1.0, 0.35  # the primal-dual method's first step, and the curvature it counts on
FIRST_LOOK, LOOK_SHARE = 5, 0.15  # iterations between looks: at least, and as a share of all so far
FIRST_INNER, MOST_INNER, INNER_GROWTH = 4, 200, 1.5  # dual steps in a prox
PROOF_INNER = 20  # a dual point needs this many, long after x has enough
INEXACT = 0.5  # times the objective's fall between looks: a prox gap that needs more steps
REPAIRS = 12  # rounds in the search for a dual point
FLAT = 1e-3  # of x: a variation so small that a constant may be the answer


def primal_dual(problem: Analysis, x: Array, tol: float, monitor: Monitor) -> Iterator[Verdict]:
    """Denoising by Chambolle and Pock's accelerated method (2011, Algorithm 2)."""
    steps, d, tau, count = steps_for(problem), problem.d, FIRST_TAU, 0
    u, ahead = steps.zeros(x), x
    while True:
        for _ in range(_until_look(count, monitor)):
            u = steps.ascend(ahead, 1 / (steps.norm * tau), u)
            theta = 1 / math.sqrt(1 + 2 * GAMMA * tau)
            x, ahead = steps.recover(d, tau / (1 + tau), u, x, theta)
            tau, count = theta * tau, count + 1
        yield problem.judge(x, steps.recover(d, 1.0, u) - d, u)
        if count > 8 * FIRST_LOOK and (flat := _if_flat(problem, steps, x, u)):
            yield flat


def nested_fista(problem: Analysis, x: Array, tol: float, monitor: Monitor) -> Iterator[Verdict]:
    """FISTA, whose prox is a few warm steps of FISTA on its dual (Beck and Teboulle, 2009)."""
    backend, xp, A, steps = problem.backend, problem.backend.xp, problem.A, steps_for(problem)
    assert A is not None
    search = DualSearch(problem, steps)
    u = steps.zeros(x)
    metric = xp.max(problem.gain, keepdims=True) ** 2
    state, inner, count, last = _start(problem, x), FIRST_INNER, 0, math.inf
    del x
    while True:
        Ax = A.forward(state.x)
        state.g = backend.contiguous(A.adjoint(problem.d - Ax))
        rough = problem.judge_products(state.x, Ax, Ax - problem.d, -state.g, u)
        value, pairing, _ = problem.term.sums(state.x, u, steps.lam)
        fall, inexact = backend.read(
            *(
                xp.max(backend.ratio(v, rough.objective))
                for v in (xp.abs(last - rough.objective), (value - pairing)[:, 0])
            )
        )
        is_near = fall <= tol or monitor.stop
        yield search.judge(state.x, Ax, -state.g, u, REPAIRS) if is_near else rough
        if count and (flat := _if_flat(problem, steps, state.x, u)):
            yield flat
        is_rough = is_near and inner < PROOF_INNER + count / PROOF_INNER
        if is_rough or inexact > max(INEXACT * fall, tol / 2):
            inner = min(math.ceil(INNER_GROWTH * inner), MOST_INNER)
        last = rough.objective
        for _ in range(_until_look(count, monitor)):
            v = extrapolated(backend, metric, state)[0]
            step = 1 / (state.L[:, None] * metric + problem.penalty.l2)
            state.trial, u = _prox(
                steps,
                v * (1 - step * problem.penalty.l2) if problem.penalty.l2 else v,
                step,
                u,
                inner,
            )
            state.step = xp.astype(state.trial - state.x, state.step.dtype, copy=False)
            backend.kernels.fista_commit(metric, state, A.normal(state.step))
            count, v, state.trial = count + 1, None, state.x  # which frees two vectors


def _prox(steps: Steps, v: Array, step: Array, u: Parts, count: int) -> tuple[Array, Parts]:
    ahead, sigma = u, 1 / (steps.norm * step)
    for k in range(count):
        both = steps.ascend(steps.recover(v, step, ahead), sigma, ahead, k / (k + 3), u)
        u, ahead = both[: len(u)], both[len(u) :]
    return steps.recover(v, step, u), u


def _start(problem: Analysis, x: Array) -> FistaIterate:
    backend, k = problem.backend, x.shape[0]
    assert problem.A is not None
    low, high = backend.read(backend.xp.min(problem.gain), backend.xp.max(problem.gain))
    sizes = backend.read(backend.xp.max(backend.norm(problem.d)))
    is_single = problem.A.has_single and all(1e-7 < v < 1e7 for v in (low, high, *sizes))
    steps: Any = {
        n: backend.zeros(x.shape, backend.single(x) if is_single else x.dtype)
        for n in ("step", "last_step", "last_image")
    }
    scalars = {"rr": 0.0, "moved": 0.0, "L": 1.1, "t": 1.0, "beta": 0.0}
    steps |= {name: backend.full(k, value) for name, value in scalars.items()}
    return FistaIterate(x=backend.copy(x), g=x, trial=x, **steps)


def _until_look(count: int, monitor: Monitor) -> int:
    """The iterations to run now, which it counts."""
    steps = min(
        monitor.allowance(count + FIRST_LOOK), max(FIRST_LOOK, min(int(LOOK_SHARE * count), 50))
    )
    monitor.tally.iterations += steps
    return steps


def _if_flat(problem: Analysis, steps: Steps, x: Array, u: Parts) -> Verdict | None:
    """No iterate is exactly constant, and a large lam makes much of what is left."""
    backend, xp, A = problem.backend, problem.backend.xp, problem.A
    if not isinstance(problem.term, Variation):
        return None
    _, _, longest = problem.term.sums(x, [2 * v for v in u], steps.lam)
    spread = backend.norm(x - xp.mean(x, axis=-1, keepdims=True))
    if not backend.read(xp.any((longest[:, 0] == 1) | (spread <= FLAT * backend.norm(x))))[0]:
        return None
    search = DualSearch(problem, steps)
    flat = search.constant(x)
    Ax = flat if A is None else A.forward(flat)
    return search.judge(flat, Ax, Ax - problem.d if A is None else A.adjoint(Ax - problem.d), u, 0)
