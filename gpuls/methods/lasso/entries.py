"""The lasso's methods, each in the form that the table of routes takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from gpuls.certificates import gap
from gpuls.certificates.as_program import as_program
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.methods import rows
from gpuls.methods.lasso import dual_point
from gpuls.methods.lasso.first_order import Fista, Iteration, MessagePassing, descend, start
from gpuls.methods.lasso.grouped import GroupFista, on_working_sets
from gpuls.methods.lasso.lengths import LengthsNewton
from gpuls.methods.lasso.screening import screened_descent
from gpuls.methods.lasso.working_set import WorkingSet
from gpuls.methods.pivoting import pivot_batch
from gpuls.methods.run import Run
from gpuls.typing import Array

# A batch gets this many pivots. For larger supports, products on the whole batch are faster.
MAX_PIVOTS = 400

BRIEF = 100  # This many iterations go before a second-order method.
ROUGH_STEPS = 36  # After these, few pivots are left. More cost more than they spare.
FIRST_TURN = 400  # This many go before an exact method may be thought cheaper.
LONG = 100_000  # This is the limit where a method is to run until it stalls.


def _first_order(
    iteration: Iteration, limit: int, problem: Statement, point: Point, run: Run
) -> Array:
    run.monitor.uses(iteration.name)
    limit = max(limit, run.monitor.allowance(0)) if limit == LONG else limit
    slack = 1.0
    if iteration is Fista and dual_point.suits(problem, run.tol):
        slack = run.memory.dual_gain or dual_point.GAIN
    state = start(iteration, problem, point)
    return descend(iteration, problem, state, run.tol, run.ledger, limit, slack=slack)


def _fista(limit: int, problem: Statement, point: Point, run: Run) -> Array:
    return _first_order(Fista if problem.groups is None else GroupFista, limit, problem, point, run)


def message_passing(problem: Statement, start: Point, run: Run) -> Point:
    end = problem.point(_first_order(MessagePassing, LONG, problem, start, run))
    # Where it went astray, it would for the next lam too.
    before, after = (gap.sums(problem, point).objective for point in (start, end))
    [has_gained] = problem.backend.read(problem.backend.xp.any(after <= before))
    run.memory.trusts_amp = bool(has_gained)
    return end


def rough_message_passing(problem: Statement, start: Point, run: Run) -> Array:
    """Only until the support is nearly known."""
    return _first_order(MessagePassing, ROUGH_STEPS, problem, start, run)


def fista(problem: Statement, start: Point, run: Run) -> Array:
    return _fista(LONG, problem, start, run)


def brief_fista(problem: Statement, start: Point, run: Run) -> Array:
    return _fista(BRIEF, problem, start, run)


def fista_turn(problem: Statement, start: Point, run: Run) -> Array:
    """Each turn is twice as long as the last."""
    return _fista(FIRST_TURN + spent_in_turns(run), problem, start, run)


def spent_in_turns(run: Run) -> int:
    return FIRST_TURN * (2 ** run.tried[fista_turn] - 1)


def screened(problem: Statement, start: Point, run: Run) -> Array:
    return screened_descent(problem, start, run.tol, run.ledger, is_first=not run.tried[screened])


def gram_pivoting(problem: Statement, start: Point, run: Run) -> Array:
    run.monitor.uses("pivoting")
    penalty = problem.penalty
    gram = problem.A.grams()
    g = start.g - penalty.l2 * start.x if problem.facts.ridge else start.g
    return pivot_batch(
        penalty, gram, start.x, g, problem.noise, problem.ids, run.ledger, MAX_PIVOTS
    )


def working_set(problem: Statement, start: Point, run: Run) -> Point:
    run.monitor.uses("working-set")
    memory = run.memory

    def solve(one: Statement, point: Point) -> Point:
        # Along a path the same set serves one lam after another.
        is_known = memory.working_set is not None and memory.working_set.columns.A is one.A
        if not is_known or run.batch_size > 1:
            sweeps = one.backend.sequential and one.A.explicit
            memory.working_set = WorkingSet(one.A, run.monitor, sweeps)
        return memory.working_set.solve(one, point, run.tol)

    return _each(solve, problem, start, run)


def group_sets(problem: Statement, start: Point, run: Run) -> Point:
    run.monitor.uses("working-set")
    return on_working_sets(problem, start, run.tol, run.ledger)


def newton_on_lengths(problem: Statement, start: Point, run: Run) -> Point:
    run.monitor.uses("newton")
    run.memory.needs_newton = True

    def solve(one: Statement, point: Point) -> Point:
        return LengthsNewton(one, run.monitor).solve(point, run.tol)

    return _each(solve, problem, start, run)


def interior_point(problem: Statement, start: Point, run: Run) -> Point:
    """It stops by the lasso's own gap."""
    backend = problem.backend

    def solve(one: Statement, _: Point) -> Point:
        def judge(candidate: Candidate) -> Verdict:
            point = one.point(one.clip(candidate.x[None, :]))
            return rows.only(backend, gap.judge(one, point))

        program = as_program(replace(one, eps=0.0))
        found = run.solve_program(program, run.tol, run.monitor, run.settings, judge=judge)
        return one.point(one.clip(found.point.x[None, :]))

    return _each(solve, problem, start, run)


def _each(
    solve: Callable[[Statement, Point], Point], problem: Statement, start: Point, run: Run
) -> Point:
    """A method for one problem, on each in turn."""
    if problem.count == 1:
        return solve(problem, start)

    def one(i: int) -> Point:
        own = Point(*(a[i : i + 1, ...] for a in start[:3]))
        return own if run.monitor.interrupted else solve(problem.one(i), own)

    points = run.ledger.one_by_one(problem.ids, one)
    return Point(*(problem.backend.xp.concat([point[i] for point in points]) for i in range(3)))
