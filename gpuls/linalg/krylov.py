"""Conjugate gradients (Hestenes and Stiefel, 1952) and LSMR (Fong and Saunders, 2011).

Their scalars stay on the device. The residual is read only every `backend.patience` iterations,
so each update is written to do no harm after convergence.
"""

from __future__ import annotations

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
    monitor: Monitor,
) -> Array:
    """Solve K x = r for a positive semidefinite K, until the residual's norm is under tol."""
    x = backend.xp.zeros_like(r)
    p = precondition(r)
    rho = backend.dot(r, p)
    for k in range(1, limit + 1):
        q = K(p)
        alpha = backend.ratio(rho, backend.dot(p, q))
        x, r = x + alpha * p, r - alpha * q
        if k % backend.patience == 0:
            [is_open] = backend.read((backend.norm(r) > tol) & (alpha > 0))
            if not is_open or monitor.interrupted:
                break
        z = precondition(r)
        rho, previous = backend.dot(r, z), rho
        p = z + backend.ratio(rho, previous) * p
    return x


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
    xp, ratio = backend.xp, backend.ratio

    def normalized(v: Array) -> tuple[Array, Array]:
        size = backend.norm(v)
        return ratio(v, size), size

    u, beta = normalized(b)
    v, alpha = normalized(At(u))
    alpha_bar, zeta_bar, target = alpha, alpha * beta, reduction * alpha * beta
    rho = rho_bar = c_bar = xp.ones_like(alpha)
    s_bar, h, h_bar, x = xp.zeros_like(alpha), v, xp.zeros_like(v), xp.zeros_like(v)
    for k in range(1, limit + 1):
        u, beta = normalized(A(v) - alpha * u)
        v, alpha = normalized(At(u) - beta * v)
        rho, last_rho = xp.sqrt(alpha_bar**2 + beta**2), rho
        theta, alpha_bar = ratio(beta, rho) * alpha, ratio(alpha_bar, rho) * alpha
        theta_bar, last_rho_bar = s_bar * rho, rho_bar
        rho_bar = xp.sqrt((c_bar * rho) ** 2 + theta**2)
        c_bar, s_bar = ratio(c_bar * rho, rho_bar), ratio(theta, rho_bar)
        zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar
        h_bar = h - ratio(theta_bar * rho, last_rho * last_rho_bar) * h_bar
        x = x + ratio(zeta, rho * rho_bar) * h_bar
        h = v - ratio(theta, rho) * h
        if k % backend.patience == 0:
            [is_open] = backend.read(xp.abs(zeta_bar) > target)
            if not is_open or monitor.interrupted:
                break
    return x
