"""First-order methods for the lasso, on a whole batch at once.

Message passing (Donoho, Maleki and Montanari, 2009), with the threshold tied to lam:

    z <- d - A x + beta z,   t <- 1 + beta t,   x <- prox(x + A'z / L, t / L),   beta <- nnz(x) / p.

Its fixed point is the lasso's, and on incoherent operators nothing simple is faster, but it has no
guarantee. FISTA (Beck and Teboulle, 2009) with backtracking and gradient restarts (O'Donoghue and
Candes, 2015) converges on any operator.

Both multiply only their steps by A'A, and keep the gradient by subtraction. Rounding errors are
then relative to the steps, so float32 products serve as long as the gradient is recomputed in
float64 every few digits. The gap costs no product.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.backends.loops import Loop, Step
from gpuls.backends.state import AmpIterate, FistaIterate, Iterate, Sums, Watch
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.tolerances import SLOPE_MARGIN
from gpuls.methods.ledger import Ledger, partition, reassemble
from gpuls.methods.loops import loop_for
from gpuls.typing import Array

# The gap is read this often, since a look costs a pass over x and a synchronization.
LOOK_EVERY = 5

# The first threshold lets about this share of p variables in; fewer make the iteration ring.
FIRST_SUPPORT = 0.92
MAX_FIRST_BETA = 0.95  # At 1, the recurrences have no fixed point to enter at.
FIRST_L = 2.0  # This is FISTA's first guess at the curvature, in units of the squared column norms.
METRIC_AGE = 20  # This many iterations lie between two changes of the metric.
SLOW = 60  # After this many iterations, a better dual point may be worth its cost.
SETTLED = 0.03  # Under this gap the support has settled, and message passing has to pay its way:
PAYS = 3.0  # it must cut the gap by this factor
WINDOW = 8  # in this many looks.

# The method aims at this share of tol, since the gradient that it keeps by subtraction is a little
# off.
MARGIN = 0.9


def support_sizes(backend: Backend, x: Array) -> Array:
    return _nonzeros(backend, x)[:, 0]


@fused
def _nonzeros(xp: Vocabulary, x: Array) -> Array:
    return xp.sum(xp.as_real(xp.abs(x) > 0))


@fused
def _entry(
    xp: Vocabulary,
    g: Array,
    support: Array,
    lam: Array,
    metric: Array,
    weights: Array,
    p: float,
    quantile: float,
) -> tuple[Array, Array, Array, Array]:
    """h, L, t and beta at the fixed point of the recurrences for this support.

    From zero, t is raised to a high quantile of g. It then decays to 1 / (1 - beta): a continuation
    in lam.
    """
    beta = xp.minimum(support / p, MAX_FIRST_BETA)
    level = quantile * xp.sqrt(xp.mean(xp.inner(g, g)))
    cold_t = xp.maximum(xp.ratio(level, lam * xp.mean(weights)), 1.0)
    is_warm = beta > 0
    h = g * xp.where(is_warm, 1 / (1 - beta), 0.0)
    t = xp.where(is_warm, 1 / (1 - beta), 2 * (cold_t - 1))
    L = xp.mean(metric) + 0 * lam  # The zero gives each problem an entry of its own.
    return h, L, t, xp.where(is_warm, beta, 0.5)


class MessagePassing:
    name = "amp"

    @staticmethod
    def start(problem: Statement, point: Point, common: dict[str, Array]) -> AmpIterate:
        backend = problem.backend
        penalty = problem.penalty
        p = float(problem.A.rows_in_use)
        n = problem.A.shape[1]
        quantile = NormalDist().inv_cdf(1 - min(FIRST_SUPPORT * p / n, 1) / 2)
        support = support_sizes(backend, point.x)[:, None]
        lam = penalty.lam[:, None]
        h, L, t, beta = _entry(
            backend, point.g, support, lam, problem.metric, penalty.weights, p, quantile
        )
        return AmpIterate(**common, L=L[:, 0], t=t[:, 0], beta=beta[:, 0], h=h)

    @staticmethod
    def iterate(problem: Statement, state: Any, count: int, metric: Array) -> None:
        kernels = problem.backend.kernels
        image = None
        for _ in range(count):
            kernels.amp(problem.penalty, state, image, round(problem.A.rows_in_use))
            image = problem.A.normal(state.step)
        kernels.amp(problem.penalty, state, image, None)

    @staticmethod
    def patience(iterations: int) -> int:
        return 30 + iterations // 4

    @staticmethod
    def crawls(errors: list[float]) -> bool:
        """On a settled support it has a fixed momentum, where FISTA's adapts."""
        before = min(errors[:-WINDOW], default=math.inf)
        return before < min(SETTLED, PAYS * min(errors))


def step_metric(problem: Statement, age: float = math.inf) -> Array:
    """An operator's column norms count by a power that grows with the iterations, up to a half.

    They speed up the end, but at the start they would blow up what a blur hides.
    """
    backend = problem.backend
    m = problem.metric
    if problem.A.explicit or m.shape[-1] == 1:
        return m
    eighths = min(age, 4 * METRIC_AGE) // METRIC_AGE
    kept: dict[str, tuple[Array, float, Array]] = problem.A.remember("step metric", dict)
    source, known_eighths, metric = kept.get("last", (None, 0, None))
    if source is not m or known_eighths != eighths:
        metric = _blended(backend, m, float(eighths))
        kept["last"] = m, eighths, metric
    return metric


@fused
def _blended(xp: Vocabulary, metric: Array, eighths: Array) -> Array:
    """The metric to the power eighths / 8, in units of its typical entry."""
    typical = xp.dot(metric, metric) / xp.sum(metric)
    root = xp.sqrt(xp.sqrt(xp.sqrt(metric / typical)))
    blend = typical
    for count in range(4):
        blend = blend * xp.where(eighths > count, root, 1.0)
    return blend


def extrapolated(problem: Statement, s: FistaIterate) -> tuple[Array, Array]:
    """The gradient step from the extrapolated point, in the box, and its squares."""
    box = (problem.penalty.lb, problem.penalty.ub) if problem.facts.bounded else None
    momentum = s.last_step, s.last_image, s.L[:, None], s.beta[:, None]
    return _extrapolated(problem.backend, s.x, s.g, *momentum, problem.metric, box)


@fused
def _extrapolated(
    xp: Vocabulary,
    x: Array,
    g: Array,
    last_step: Array,
    last_image: Array,
    L: Array,
    beta: Array,
    metric: Array,
    box: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    v = x + beta * last_step + (g - beta * last_image) / (L * metric)
    v = v if box is None else xp.clip(v, *box)
    return v, xp.inner(v, v)


class Fista:
    name = "fista"

    @staticmethod
    def start(problem: Statement, point: Point, common: dict[str, Array]) -> FistaIterate:
        xp = problem.backend.xp
        return FistaIterate(
            **common,
            L=problem.backend.full(point.rr.shape, FIRST_L),
            t=problem.backend.full(point.rr.shape, 1.0),
            beta=xp.zeros_like(point.rr),
            trial=xp.zeros_like(common["x"]),
            last_step=xp.zeros_like(common["step"]),
            last_image=xp.zeros_like(common["step"]),
        )

    @staticmethod
    def iterate(problem: Statement, state: Any, count: int, metric: Array) -> None:
        kernels = problem.backend.kernels
        for _ in range(count):
            kernels.fista_propose(problem.penalty, metric, state)
            kernels.fista_commit(metric, state, problem.A.normal(state.step))

    @staticmethod
    def patience(iterations: int) -> int:
        return 500 + 3 * iterations // 4

    @staticmethod
    def crawls(errors: list[float]) -> bool:
        return False


Iteration = type[MessagePassing] | type[Fista]


def start(method: Iteration, problem: Statement, point: Point) -> Any:
    """A method's state at a point."""
    backend = problem.backend
    x, g, rr, _ = point
    common = {
        "x": backend.copy(x),
        "g": backend.copy(g),
        "rr": backend.copy(rr),
        "step": backend.zeros(x.shape, backend.single(x) if problem.single else x.dtype),
        "moved": backend.zeros(rr.shape),
    }
    return method.start(problem, point, common)


def take_steps(problem: Statement, point: Point, count: int) -> Array:
    """The x after a fixed number of FISTA's steps."""
    metric = step_metric(problem)
    step = Step(
        lambda state: Fista.iterate(problem, state, 1, metric),
        problem.A.tally,
        per_recording=1,
        may_overwrite=True,
    )
    state = start(Fista, problem, point)
    loop_for(problem, step).run(count, state)
    return state.x


@dataclass
class _Round:
    """The iterations between two looks, and the sums of the duality gap after them."""

    steps: int
    metric: Array
    sums: Sums


def _rounds(method: Iteration, problem: Statement) -> Loop:
    def one_round(state: Iterate, this: _Round) -> None:
        method.iterate(problem, state, this.steps, this.metric)
        this.sums = gap.sums(problem, Point(state.x, state.g, state.rr))

    step = Step(one_round, problem.A.tally, per_recording=1, may_overwrite=True)
    return loop_for(problem, step)


def descend(
    method: Iteration,
    problem: Statement,
    state: Iterate,
    tol: float,
    ledger: Ledger,
    limit: int,
    can_refresh: bool = True,
    slack: float = 1.0,
) -> Array:
    """Iterate until each problem's estimated gap is under tol or stalls, at most `limit` times.

    Without `can_refresh`, A is only a rounded copy, from which no better gradient can be had.
    After SLOW iterations, `slack` times tol will do.
    """
    backend = problem.backend
    xp = backend.xp
    monitor = ledger.monitor
    sums = gap.sums(problem, Point(state.x, state.g, state.rr))
    watch = _first_watch(backend, sums)
    rounds = _rounds(method, problem)
    finished: list[tuple[Array, Array]] = []
    errors: list[float] = []
    count = 0
    while True:
        # Iterate, and estimate each problem's duality gap.
        steps = min(LOOK_EVERY if count else 1, limit - count, monitor.allowance(limit))
        this = _Round(steps, step_metric(problem, monitor.tally.iterations), sums)
        rounds.run(1, state, this)
        sums = this.sums
        count += steps
        monitor.tally.iterations += steps

        # The first step's length is the measure for the rounding of the later ones.
        if count == steps == 1:
            watch.stride = backend.copy(state.moved)
            if limit > 1 and monitor.allowance(1):
                continue

        goal = MARGIN * tol * (slack if count > SLOW else 1.0)
        leaving, is_stale, objective, error = backend.kernels.watch(
            watch, sums, state.moved, count, method.patience(count), goal, SLOPE_MARGIN
        )
        errors.append(error)
        must_stop = monitor.report(method.name, state.x, objective, error) or count >= limit
        is_stuck = (is_stale and not can_refresh) or method.crawls(errors)
        if must_stop or is_stuck or leaving == problem.ids.shape[0]:
            ledger.charge(problem.ids)
            return reassemble(backend, [*finished, (problem.ids, state.x)])

        # Drop the problems that are done.
        if leaving:
            ledger.charge(problem.ids)
            gone, kept = partition(backend, watch.leaves > 0, int(leaving))
            finished.append((xp.take(problem.ids, gone), xp.take(state.x, gone, axis=0)))
            problem = problem.take(kept)
            state = state.take(xp, kept)
            watch = watch.take(xp, kept)
            rounds = _rounds(method, problem)

        # Recompute the gradient in float64 once the steps have shrunk to its rounding.
        if is_stale and problem.single:
            _, state.g, state.rr, _ = problem.point(state.x)
            watch.stride = backend.copy(state.moved)


def _first_watch(backend: Backend, sums: Sums) -> Watch:
    blank = backend.zeros((3, sums.objective.shape[0]))
    return Watch(
        best=backend.full(sums.objective.shape, math.inf),
        lowest=backend.copy(sums.objective),
        improved=blank[0, :],
        stride=blank[1, :],
        leaves=blank[2, :],
    )
