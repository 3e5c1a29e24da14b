"""Portnoy and Koenker's preprocessing for tall data (1997, section 5).

Given a good guess of x, most residuals have a sure sign. Those above and those below are each
summed into one observation, and only the band in between is solved for. The answer is then checked
on all rows, and rows of the wrong sign join the band, so the result is exact.

They take the guess from a subsample alone. Here a few Newton steps on the smoothed loss, at two
passes over A each, narrow the band tenfold.
"""

from __future__ import annotations

from dataclasses import replace

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.certificates.loss import CheckLoss, total_loss
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import Selection
from gpuls.maps.dense import dense_map
from gpuls.maps.stack import stack
from gpuls.methods.ipm.path import Settings
from gpuls.methods.quantile import simplex
from gpuls.methods.quantile.dual import frisch_newton
from gpuls.methods.quantile.estimate import estimate
from gpuls.progress import Monitor
from gpuls.typing import Array

ROUNDS = 8  # The band is widened at most this often.
ROUGH = 0.02  # The subsample is solved only to this tolerance, since its own error is larger.
NEWTON_STEPS = 8  # At most this many steps on the smoothed loss go before the first band.
STEP_LENGTHS = (1.0, 0.3, 0.03)
# The Hessian of the smoothed loss gets these shares of its diagonal and of an average row's.
RIDGE = 1e-8
PRIOR = 1e-3
# These two are mean changes of the residuals, in widths of the rounded kink.
SETTLING = 0.3  # A smaller one lets the kink narrow,
SETTLED = 0.1  # and a smaller one than this ends the steps.

SAMPLED_NEAR = 50  # A sample with this many of the nearest rows finds their reach within 30%.

# The band grows by this factor, by whether few rows had the wrong sign.
GROWTH = {True: 1.3, False: 3}


def band_size(p: int, n: int) -> int:
    return int(20 * n + 0.5 * (p * n) ** 0.5 + 200)


def is_tall(problem: Quantile) -> bool:
    p, n = problem.A.shape
    return problem.A.explicit and n > 0 and p >= 5 * band_size(p, n)


def _solve_part(problem: Quantile, tol: float, monitor: Monitor, settings: Settings) -> Verdict:
    has_defaults = replace(settings, polish=True) == Settings()
    may_pivot = has_defaults and simplex.suits(problem, monitor)
    if may_pivot and (found := simplex.simplex(problem, tol, monitor)):
        return found
    return frisch_newton(problem, tol, monitor, settings)


def _smoothed_newton(
    problem: Quantile, x: Array, size: int, monitor: Monitor
) -> tuple[Array, Array]:
    """Steps on the loss with its kink rounded over a shrinking share of the rows; gives x and r."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    r = problem.d - A.forward(x)
    width = problem.high - problem.low
    prior = PRIOR * A.column_squares() / A.shape[0] * xp.mean(width)
    loss = problem.loss(r)
    count = min(8 * size, A.shape[0] // 4)
    for _ in range(NEWTON_STEPS):
        band = _nearest(backend, r, count)
        h = backend.largest(xp.abs(xp.take(r, band)))
        if monitor.interrupted or not backend.read(h)[0] > 0:
            break

        H = A.take_rows(band).gram(xp.take(width, band) / (2 * h))
        ridge = RIDGE * xp.linalg.diagonal(H) + prior / h
        factor = backend.cholesky(backend.add_diagonal(H, ridge))
        dx = factor.solve(A.adjoint(_smoothed_slopes(backend, problem.check_loss, r, h)))
        dr = A.forward(dx)

        for alpha in STEP_LENGTHS:
            moved, trial, mean_change = _after_step(backend, problem.check_loss, r, dr, alpha)
            is_lower, shift = backend.read(trial < loss, mean_change / h)
            if is_lower:
                x = x + alpha * dx
                r = moved
                loss = trial
                break

        if count <= size // 2 and shift < SETTLED:
            break
        count = max(count // 3, size // 2) if shift < SETTLING else count
    return x, r


@fused
def _smoothed_slopes(xp: Vocabulary, loss: CheckLoss, r: Array, h: Array) -> Array:
    """The slopes of the loss, with its kink rounded between -h and h."""
    middle = (loss.high + loss.low) / 2
    return middle + (loss.high - loss.low) / 2 * xp.clip(r / h, -1.0, 1.0)


@fused
def _after_step(
    xp: Vocabulary, loss: CheckLoss, r: Array, dr: Array, alpha: float
) -> tuple[Array, Array, Array]:
    """The residuals, their loss, and the mean change that a whole step makes in them."""
    r = r - alpha * dr
    return r, total_loss(xp, loss, r), xp.mean(xp.abs(dr))


def _nearest(backend: Backend, r: Array, count: int) -> Array:
    """The `count` rows that lie nearest the fit."""
    xp = backend.xp
    stride = count // SAMPLED_NEAR
    if stride > 1:
        # A sample shows about how far they reach, so that only a few more than those are searched.
        sample = xp.abs(r[::stride])
        reach = backend.largest(xp.take(sample, backend.top(-sample, 2 * SAMPLED_NEAR)))
        near = backend.nonzero((r <= reach) & (r >= -reach))
        if near.shape[0] >= count:
            return xp.take(near, backend.top(-xp.abs(xp.take(r, near)), count))
    return backend.top(-xp.abs(r), count)


@fused
def _sides(xp: Vocabulary, r: Array, width: Array, in_band: Array) -> tuple[Array, Array]:
    """The weights of the rows above the band, and of those below it."""
    outside = xp.where(in_band > 0, 0.0, width)
    return xp.where(r > 0, outside, 0.0), xp.where(r > 0, 0.0, outside)


def solve_tall(
    problem: Quantile, x: Array | None, tol: float, monitor: Monitor, settings: Settings
) -> Verdict | None:
    """The solution, or None if the band grew until the whole problem would be as cheap."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    p, n = A.shape
    size = band_size(p, n)
    width = problem.high - problem.low
    monitor.uses("subsampling")
    if x is None:
        # One row from each stretch, which is fair to data in any order.
        stride = p // size
        offsets = backend.as_index(stride * backend.uniform(size, 3)) % stride
        sample = problem.take_rows(stride * backend.arange(size) + offsets)
        x = _solve_part(sample, ROUGH, monitor, replace(settings, polish=False)).point.x
    x, r = _smoothed_newton(problem, x, size, monitor)
    in_band = backend.zeros(p)
    best = None
    for _ in range(ROUNDS):
        # The rows nearest the fit form the band. Those on each side of it are summed into one row.
        nearest = Selection(backend, _nearest(backend, r, size), p)
        in_band = in_band + nearest.adjoint(backend.full(size, 1.0))
        band = Selection(backend, backend.nonzero(in_band > 0), p)
        shares = xp.stack(_sides(backend, r, width, in_band))
        total = xp.sum(width)
        part = problem.take_rows(band.index)
        ones = backend.full(2, 1.0)
        reduced = Quantile(
            stack([part.A, dense_map(backend, A.adjoint(shares))]),
            xp.concat([band.forward(r), shares @ r]),
            xp.concat([part.low, ones * xp.sum(problem.low) / total]),
            xp.concat([part.high, ones * xp.sum(problem.high) / total]),
        )
        inner = monitor.through(lambda dx: x + dx)
        found = _solve_part(reduced, tol / 2, inner, settings).point
        u = band.adjoint(found.dual[:-2]) + found.dual[-2:] @ shares
        now = estimate(problem, x + found.x, u)
        best = now if best is None or now.objective <= best.objective else best
        if now.error <= tol or monitor.stop:
            return now if now.error <= tol else best

        # Rows that have changed sides join the band, which also grows.
        wrong = (in_band == 0) & ((problem.d - A.forward(now.point.x)) * r < 0)
        [count] = backend.read(xp.sum(backend.as_real(wrong)))
        in_band = in_band + backend.as_real(wrong & (count <= size))
        size = int(size * GROWTH[0 < count <= size / 10])
        if size > p // 2:
            break
    return None
