"""Conjugate gradients (Hestenes and Stiefel, 1952) and LSMR (Fong and Saunders, 2011).

Their scalars stay on the device. The residual is read only every `backend.patience` iterations,
so each update is written to do no harm after convergence.
"""

from __future__ import annotations

from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.progress import Monitor
from gpuls.typing import Array, Product


def conjugate_gradient(
    backend: Backend,
    K: Product,
    r: Array,
    precondition: Product,
    tol: Array,
    limit: int,
    monitor: Monitor | None = None,
) -> Array:
    """Solve K x = r for a positive semidefinite K, until the residual's norm is under tol.

    For a batch r has a row for each system, and tol is a column.
    """
    xp = backend.xp
    is_batch = r.ndim == 2
    x = p = xp.zeros_like(r)
    rho = backend.zeros((r.shape[0], 1) if is_batch else ())
    for k in range(1, limit + 1):
        p, rho = conjugate_direction(backend, r, precondition(r), p, rho)
        x, r, is_open = _descend(backend, x, r, p, K(p), rho, tol, is_batch)
        if k % backend.patience == 0 or (is_batch and k < backend.patience):
            is_done = not backend.read(xp.max(is_open) if is_batch else is_open)[0]
            if is_done or (monitor is not None and monitor.interrupted):
                break
    return x


@fused
def conjugate_direction(
    xp: Vocabulary, r: Array, z: Array, p: Array, last: Array
) -> tuple[Array, Array]:
    rho = xp.dot(r, z)
    return z + xp.ratio(rho, last) * p, rho


@fused
def _descend(
    xp: Vocabulary, x: Array, r: Array, p: Array, Kp: Array, rho: Array, tol: Array, is_batch: bool
) -> tuple[Array, Array, Array]:
    alpha = xp.ratio(rho, xp.dot(p, Kp))
    if is_batch:
        # A system that is solved waits for the others, and must not chase its rounding meanwhile.
        alpha = xp.where(xp.norm(r) > tol, alpha, 0.0)
    r = r - alpha * Kp
    return x + alpha * p, r, xp.as_real((xp.norm(r) > tol) & (alpha > 0))


class Recurrence(NamedTuple):
    """What one iteration of LSMR hands to the next, in the paper's symbols."""

    h: Array
    h_bar: Array
    alpha_bar: Array
    zeta_bar: Array
    rho: Array
    rho_bar: Array
    c_bar: Array
    s_bar: Array


def lsmr(
    backend: Backend,
    A: Product,
    At: Product,
    b: Array,
    reduction: Array,
    limit: int,
    monitor: Monitor,
) -> Array:
    """Minimize |A x - b|, until |A'(A x - b)| has fallen by the factor `reduction`."""
    u, beta = _bidiagonal(backend, b, b, 0.0)
    Atu = At(u)
    v, alpha = _bidiagonal(backend, Atu, Atu, 0.0)
    target = reduction * alpha * beta
    x = backend.xp.zeros_like(v)
    one = backend.full((), 1.0)
    state = Recurrence(
        h=v,
        h_bar=x,
        alpha_bar=alpha,
        zeta_bar=alpha * beta,
        rho=one,
        rho_bar=one,
        c_bar=one,
        s_bar=backend.zeros(()),
    )
    for k in range(1, limit + 1):
        u, beta = _bidiagonal(backend, A(v), u, alpha)
        v, alpha = _bidiagonal(backend, At(u), v, beta)
        x, state, is_open = _rotate(backend, x, v, alpha, beta, state, target)
        if k % backend.patience == 0 and (not backend.read(is_open)[0] or monitor.interrupted):
            break
    return x


@fused
def _bidiagonal(xp: Vocabulary, image: Array, last: Array, weight: Array) -> tuple[Array, Array]:
    """The next vector of Golub and Kahan's process, and the size that it had."""
    new = image - weight * last
    size = xp.norm(new)
    return new * xp.ratio(1.0, size), size


@fused
def _rotate(
    xp: Vocabulary, x: Array, v: Array, alpha: Array, beta: Array, last: Recurrence, target: Array
) -> tuple[Array, Recurrence, Array]:
    """The new x and state, and 1 if the residual is still over its target."""
    # The first rotation turns the lower bidiagonal matrix into an upper one.
    rho = xp.sqrt(last.alpha_bar**2 + beta**2)
    theta = xp.ratio(beta, rho) * alpha
    alpha_bar = xp.ratio(last.alpha_bar, rho) * alpha

    # The second does the same for the transpose of that.
    theta_bar = last.s_bar * rho
    rho_bar = xp.sqrt((last.c_bar * rho) ** 2 + theta**2)
    c_bar = xp.ratio(last.c_bar * rho, rho_bar)
    s_bar = xp.ratio(theta, rho_bar)
    zeta = c_bar * last.zeta_bar
    zeta_bar = -s_bar * last.zeta_bar

    h_bar = last.h - xp.ratio(theta_bar * rho, last.rho * last.rho_bar) * last.h_bar
    x = x + xp.ratio(zeta, rho * rho_bar) * h_bar
    h = v - xp.ratio(theta, rho) * last.h
    is_open = xp.as_real(xp.abs(zeta_bar) > target)
    return x, Recurrence(h, h_bar, alpha_bar, zeta_bar, rho, rho_bar, c_bar, s_bar), is_open
