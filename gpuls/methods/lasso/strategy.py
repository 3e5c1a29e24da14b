"""Choosing among the lasso's methods, and handing unsolved problems from one to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from gpuls.backends.state import Grade
from gpuls.maps.dense import Dense
from gpuls.maps.stack import stack
from gpuls.methods.ipm.program import Program
from gpuls.methods.ipm.solver import Settings, solve_program
from gpuls.methods.lasso import screening, working_set
from gpuls.methods.lasso.first_order import Fista, MessagePassing, Method, descend, start
from gpuls.methods.lasso.problem import Lasso, Point
from gpuls.methods.ledger import Ledger, partition
from gpuls.methods.pivoting import pivot_batch, shared_gram
from gpuls.typing import Array

METHODS = ("auto", "amp", "fista", "working-set", "ipm")
Stage = Callable[[Lasso, Point], Array]

MAX_SHARED_GRAM = 4096  # columns
MAX_PIVOTS = 400  # in a batch; whole-batch products are faster for larger supports
FIRST_FISTA = 400  # iterations before an exact method may be thought cheaper
LONG = 100_000


class Strategy:
    """Solves batches of lassos that share one A, or one stack."""

    def __init__(self, method: str, settings: Settings, ledger: Ledger, batch_size: int) -> None:
        self.method, self.settings, self.batch_size = method, settings, batch_size
        self.ledger, self.monitor = ledger, ledger.monitor
        self._sets: working_set.WorkingSet | None = None
        self._support = 0.0
        self._was_undone, self._trusts_amp = False, True

    def solve(
        self, problem: Lasso, point: Point, tol: float, must_move: bool = False
    ) -> tuple[Point, Grade]:
        """The best points found, with gradients and grades recomputed from the data."""
        backend, xp, self.tol = problem.backend, problem.backend.xp, tol
        count, grade = point.x.shape[0], problem.grade(point)
        stages, self._was_undone = self._stages(problem, point), True
        while True:
            must_move = must_move and self._was_undone
            is_open = ~(grade.error <= tol) | must_move
            left, self._support, objective, error = backend.read(
                xp.sum(backend.as_real(is_open)),
                xp.max(xp.where(is_open, grade.support, 0.0)),
                xp.max(grade.objective),
                xp.max(grade.error),
            )
            if not self.monitor.tally.iterations and left:
                self.monitor.report("start", point.x, objective, error)
            if not left or self.monitor.stop or (stage := next(stages, None)) is None:
                return point, grade
            self.ledger.charge(problem.ids)
            if left == count:
                point, grade = self._attempt(stage, problem, point, grade)
                continue
            rows = partition(backend, is_open, int(left))[0]
            old = Point(*(xp.take(a, rows, axis=0) for a in point))
            before = Grade(*(xp.take(a, rows, axis=0) for a in grade))
            new, after = self._attempt(stage, problem.take(rows), old, before)
            point = Point(*(backend.put(a, rows, b) for a, b in zip(point, new, strict=True)))
            grade = Grade(*(backend.put(a, rows, b) for a, b in zip(grade, after, strict=True)))

    def _attempt(
        self, stage: Stage, problem: Lasso, old: Point, before: Grade
    ) -> tuple[Point, Grade]:
        """Run a stage, and undo it wherever a method with no guarantee went astray."""
        backend, xp, new = problem.backend, problem.backend.xp, stage(problem, old)
        new = new if isinstance(new, Point) else problem.point(new)
        after = problem.grade(new)
        self.ledger.charge(problem.ids)
        keep = (after.error <= self.tol) | (after.objective <= before.objective * (1 + 1e-12))
        keeps_all, keeps_any = backend.read(xp.all(keep), xp.any(keep))
        self._was_undone = not keeps_any
        if keeps_all:
            return new, after

        def kept(a: Array, b: Array) -> Array:
            return xp.where(keep if a.ndim == 1 else keep[:, None], a, b)

        return Point(*map(kept, new, old)), Grade(*map(kept, after, before))

    def _stages(self, problem: Lasso, point: Point) -> Iterator[Stage]:
        """The methods to try, in order. Later choices see the support that earlier stages left."""
        A, backend = problem.A, problem.backend
        amp = partial(self._first_order, MessagePassing, LONG)
        fista = partial(self._first_order, Fista)
        is_real = not backend.is_complex(problem.d)
        if self.method != "auto":
            first: dict[str, list[Stage]] = {
                "amp": [amp, amp],
                "working-set": [self._working_set],
                "ipm": [self._ipm],
            }
            yield from first.get(self.method, [])
            yield from [partial(fista, LONG)] * 2
            return
        if is_real and A.explicit and backend.compiled and self._pivots_pay(problem):
            yield self._pivots
        if is_real and A.explicit and backend.sequential and problem.ids.shape[0] == 1:
            if (
                self._support == 0
                and screening.suits(problem, point)
                and self._may_be_incoherent(problem)
            ):
                yield from (partial(self._screened, i == 0) for i in range(5))
            yield self._working_set
        elif self._trusts_amp and self._may_be_incoherent(problem):
            yield amp
            # If it went astray on this A, it would again for the next lam.
            self._trusts_amp = not self._was_undone
        # An exact method needs two products for each column of the support, so FISTA is given
        # about as many first.
        spent = 0
        while spent < 8 * FIRST_FISTA and (
            spent == 0 or not is_real or spent < self._exact_cost(problem)
        ):
            yield partial(fista, FIRST_FISTA + spent)
            spent += FIRST_FISTA + spent
        if is_real:
            if self._support < working_set.MAX_SIZE:
                yield self._working_set
            if not A.explicit:
                yield partial(fista, 20 * FIRST_FISTA)
            yield self._ipm
        yield partial(fista, LONG)

    def _exact_cost(self, problem: Lasso) -> float:
        """What the working set would cost, in first-order iterations."""
        m = self._support
        return (0 if problem.A.explicit else m) + m**3 / (problem.A.entries + 1e5)

    def _pivots_pay(self, problem: Lasso) -> bool:
        """Whether the whole Gram matrix costs less than a few products for each problem."""
        A, (p, n) = problem.A, problem.A.shape
        if A.stacked:
            return n <= 256
        is_small = (p * n * n <= 3e7 and n <= 300) or (isinstance(A, Dense) and n <= min(p, 500))
        return is_small or (
            n <= MAX_SHARED_GRAM
            and p * n * n <= 400 * self.batch_size * (A.entries + 1e5)
            and self.batch_size > 1
        )

    @staticmethod
    def _may_be_incoherent(problem: Lasso) -> bool:
        """Message passing takes one step length for all columns, so their norms must be alike."""
        xp = problem.backend.xp
        spread = xp.max(xp.max(problem.metric, axis=-1) / xp.mean(problem.metric, axis=-1))
        return problem.backend.read(spread)[0] < 3

    def _first_order(self, method: Method, limit: int, problem: Lasso, point: Point) -> Array:
        self.monitor.uses(method.name)
        return descend(
            method,
            problem,
            start(method, problem, point),
            self.tol,
            self.ledger,
            max(limit, self.monitor.allowance(0) * (limit == LONG)),
        )

    def _screened(self, is_first: bool, problem: Lasso, point: Point) -> Array:
        return screening.screened_descent(problem, point, self.tol, self.ledger, is_first)

    def _pivots(self, problem: Lasso, point: Point) -> Array:
        backend, penalty, G = problem.backend, problem.penalty, shared_gram(problem.A)
        self.monitor.uses("pivoting")
        G, g = (
            (backend.add_diagonal(G, penalty.l2), point.g - penalty.l2 * point.x)
            if penalty.l2
            else (G, point.g)
        )
        return pivot_batch(
            penalty, G, point.x, g, problem.noise, problem.ids, self.ledger, MAX_PIVOTS
        )

    def _each(self, problem: Lasso, point: Point, solve: Callable[[Lasso, Point], Point]) -> Point:
        backend, xp = problem.backend, problem.backend.xp
        if problem.ids.shape[0] == 1:
            return solve(problem, point)

        def one(i: int) -> Point:
            own = Point(*(a[i : i + 1, ...] for a in point))
            return (
                own if self.monitor.interrupted else solve(problem.take(i + backend.arange(1)), own)
            )

        return Point(*map(xp.concat, zip(*self.ledger.one_by_one(problem.ids, one), strict=True)))

    def _working_set(self, problem: Lasso, point: Point) -> Point:
        self.monitor.uses("working-set")

        def solve(one: Lasso, own: Point) -> Point:
            # Along a path the same set serves one lam after another.
            if self._sets is None or self._sets.columns.A is not one.A or self.batch_size > 1:
                self._sets = working_set.WorkingSet(one.A, self.monitor)
            return self._sets.solve(one, own, self.tol)

        return self._each(problem, point, solve)

    def _ipm(self, problem: Lasso, point: Point) -> Point:
        def solve(one: Lasso, own: Point) -> Point:
            backend, (lam, weights, l2, lb, ub), (p, n) = one.backend, one.penalty, one.A.shape
            zeros = backend.zeros(n)
            program = Program(
                c=zeros, q=zeros + l2, l1=zeros + lam * weights, lb=zeros + lb, ub=zeros + ub,
                C=stack([one.A]), b=one.d[0, :], e=backend.full(p, 1.0), squares=p,
            )  # fmt: skip
            return one.point(
                solve_program(program, self.tol, self.monitor, self.settings).x[None, :]
            )

        return self._each(problem, point, solve)
