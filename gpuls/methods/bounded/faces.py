"""Bounded least squares for a batch that is known only by its products.

Each round takes accelerated projected-gradient steps, which find most of the active set, and then
minimizes over each problem's own face by conjugate gradients (More and Toraldo, 1991). All the
problems share every product, and each leaves when none of its slopes is above the rounding level.
"""

from __future__ import annotations

import math

from gpuls.certificates.bounded import Bounded, BoundedPoint
from gpuls.certificates.statement import Point, Statement
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.methods import rows
from gpuls.methods.lasso.first_order import take_steps
from gpuls.methods.ledger import partition, reassemble
from gpuls.methods.run import Run
from gpuls.typing import Array

ROUNDS = 40  # A round takes gradient steps, and then one step on the face.
GRADIENT_STEPS = 25  # This many gradient steps choose the next face.
CG_STEPS = 60  # The step on that face takes at most this many of CG.
FACE_SHARE = 1e-3  # On a face that may not be the last, CG may leave this share of the slopes.
NOISE_SHARE = 0.1  # On any face, it may leave this share of their noise.
HALVINGS = 3  # This many lengths of it are tried, each a quarter of the last.
# Problems whose slopes do not fall to the share PROGRESS in PATIENCE rounds are better solved by
# factorizations.
PROGRESS = 0.1
PATIENCE = 6


def search_faces(problem: Statement, x: Array, run: Run) -> Array:
    backend = problem.backend
    xp = backend.xp
    monitor = run.monitor
    monitor.uses("gradient-projection")
    finished: list[tuple[Array, Array]] = []
    errors: list[float] = []
    for _ in range(ROUNDS):
        view = Bounded.of(problem)
        point = view.point(x)
        verdict = view.judge_slopes(point)
        is_done = backend.largest(point.slopes) == 0
        steepness = xp.log(1 + backend.ratio(backend.norm(point.slopes), point.noise))
        done, objective, error, steepest = backend.read(
            xp.count_nonzero(is_done),
            xp.max(verdict.objective),
            xp.max(verdict.error),
            xp.mean(steepness),
        )
        errors.append(math.exp(min(steepest, 500)))
        has_stalled = len(errors) > PATIENCE and errors[-1] > PROGRESS * errors[-1 - PATIENCE]
        must_stop = monitor.report("gradient-projection", x, objective, error)
        if must_stop or (has_stalled and not done) or done == problem.count:
            break
        if done:
            run.ledger.charge(problem.ids)
            gone, kept = partition(backend, is_done, int(done))
            finished.append((xp.take(problem.ids, gone), xp.take(x, gone, axis=0)))
            problem = problem.take(kept)
            if kept.shape[0] == 1:
                x = xp.take(x, kept, axis=0)
                break
            point = rows.take(backend, point, kept)
            view = Bounded.of(problem)

        if problem.facts.bounded:
            point = view.point(_gradient_steps(problem, point))
        x = _face_step(view, point, run)
        monitor.tally.iterations += 1
    run.ledger.charge(problem.ids)
    return reassemble(backend, [*finished, (problem.ids, x)])


def _gradient_steps(problem: Statement, point: BoundedPoint) -> Array:
    # The kernels apply the ridge themselves, and the objective that they track is not needed.
    g = point.g + problem.penalty.l2 * point.x
    start = Point(point.x, g, problem.backend.xp.zeros_like(point.noise))
    return take_steps(problem, start, GRADIENT_STEPS)


def _face_step(problem: Bounded, point: BoundedPoint, run: Run) -> Array:
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    x = point.x
    is_free = ((x > problem.lb) & (x < problem.ub)) | (point.slopes > 0)
    scales = backend.as_real(is_free) / problem.norms

    def curvature(v: Array) -> Array:
        return scales * (A.normal(scales * v) + problem.l2 * scales * v)

    goal = xp.maximum(FACE_SHARE * backend.norm(point.slopes), NOISE_SHARE * point.noise)[:, None]
    e = scales * conjugate_gradient(
        backend, curvature, scales * point.g, lambda v: v, goal, CG_STEPS, run.monitor
    )

    # Each problem takes the longest of a few projected steps that lowers its objective.
    best = x
    is_settled = backend.full(x.shape[0], False, xp.bool)
    for halving in range(HALVINGS):
        trial = problem.clip(x + 0.25**halving * e)
        step = trial - x
        image = A.forward(step)
        bend = backend.dot(image, image) + backend.dot(step, problem.l2 * step)
        falls = ~is_settled & (2 * backend.dot(point.g, step) >= bend)
        best = xp.where(falls[:, None], trial, best)
        is_settled = is_settled | falls
        if backend.read(xp.all(is_settled))[0]:
            break
    return best
