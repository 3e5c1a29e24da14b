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
from statistics import NormalDist
from typing import Any

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.backends.state import AmpIterate, FistaIterate, Iterate, Watch
from gpuls.certificates import gap
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.tolerances import SLOPE_MARGIN
from gpuls.methods.ledger import Ledger, partition, reassemble
from gpuls.typing import Array

LOOK_EVERY = 5  # iterations; a look costs a pass over x and a synchronization
# The first threshold lets about this share of p variables in; fewer make the iteration ring.
FIRST_SUPPORT = 0.92
MAX_FIRST_BETA = 0.95  # at 1 the recurrences have no fixed point to enter at
METRIC_AGE = 20  # iterations between changes of the metric
SLOW = 60  # iterations, after which a better dual point may be worth its cost
SETTLED = 0.03  # Under this gap the support has settled, and message passing has to pay its way:
PAYS = 3.0  # it must cut the gap by this factor
WINDOW = 8  # in this many looks.
MARGIN = 0.9  # of tol, since the gradient that is kept by subtraction is a little off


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
    def start(problem: Statement, point: Point, common: dict[str, Any]) -> AmpIterate:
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
    def iterate(problem: Statement, state: Any, count: int, age: float = math.inf) -> None:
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


def step_metric(problem: Statement, age: float) -> Array:
    """An operator's column norms count by a power that grows with the iterations, up to a half.

    They speed up the end, but at the start they would blow up what a blur hides.
    """
    backend = problem.backend
    xp = backend.xp
    m = problem.metric
    if problem.A.explicit or m.shape[-1] == 1:
        return m
    power = min(age, 4 * METRIC_AGE) // METRIC_AGE / 8
    kept: dict[str, Any] = problem.A.remember("step metric", dict)
    source, known_power, metric = kept.get("last", (None, None, None))
    if source is not m or known_power != power:
        typical = backend.dot(m, m) / xp.sum(m, axis=-1)
        metric = m**power * typical[:, None] ** (1 - power)
        kept["last"] = m, power, metric
    return metric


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
    def start(problem: Statement, point: Point, common: dict[str, Any]) -> FistaIterate:
        xp = problem.backend.xp
        return FistaIterate(
            **common,
            L=2 * xp.ones_like(point.rr),
            t=xp.ones_like(point.rr),
            beta=xp.zeros_like(point.rr),
            trial=xp.zeros_like(common["x"]),
            last_step=xp.zeros_like(common["step"]),
            last_image=xp.zeros_like(common["step"]),
        )

    @staticmethod
    def iterate(problem: Statement, state: Any, count: int, age: float = math.inf) -> None:
        kernels = problem.backend.kernels
        metric = step_metric(problem, age)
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
    watch = _first_watch(problem, state)
    finished: list[tuple[Array, Array]] = []
    errors: list[float] = []
    count = 0
    while True:
        # Iterate. The first step's length is the measure for the rounding of the later ones.
        steps = min(LOOK_EVERY, limit - count, monitor.allowance(limit))
        is_first = count == 0 and steps > 0
        if is_first:
            method.iterate(problem, state, 1, monitor.tally.iterations)
            watch.stride = backend.copy(state.moved)
        method.iterate(problem, state, steps - is_first, monitor.tally.iterations)
        count += steps
        monitor.tally.iterations += steps

        # Estimate each problem's duality gap.
        sums = gap.sums(problem, Point(state.x, state.g, state.rr))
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

        # Recompute the gradient in float64 once the steps have shrunk to its rounding.
        if is_stale and problem.single:
            _, state.g, state.rr, _ = problem.point(state.x)
            watch.stride = backend.copy(state.moved)


def _first_watch(problem: Statement, state: Iterate) -> Watch:
    backend = problem.backend
    shape = state.rr.shape
    objective = gap.sums(problem, Point(state.x, state.g, state.rr)).objective
    return Watch(
        best=backend.full(shape, math.inf),
        lowest=backend.copy(objective),
        improved=backend.zeros(shape),
        stride=backend.zeros(shape),
        leaves=backend.zeros(shape),
    )
