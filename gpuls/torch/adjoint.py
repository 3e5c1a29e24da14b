"""The linear solve of the backward pass:  H u + C'v = g  on the free variables, and  C u = 0.

Each way of solving it works on unit columns, so that no variable's units matter, and says whether
it succeeded. Where the system is singular, u is its least-squares solution.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from gpuls.torch.conditions import Conditions
from gpuls.torch.products import dense

EPS = 2.0**-52

# CG is used for an operator, or if the dense systems of a batch would have more entries than this.
MAX_CELLS = 1 << 25

# Problems with about as many binding rows are solved together. There are at most GROUPS groups, of
# at least SMALL_GROUP problems.
GROUPS = 6
SMALL_GROUP = 100
SOLVED = 1e-7  # A solution is trusted if rounding can move it by no more than this.
NULL = 100 * EPS  # A singular value under this share of the largest is zero.
CLEAR_GAP = 1e4  # The least one that is kept must be this many times as large.
CG_TOL = 1e-12

Product = Callable[[Tensor], Tensor]


def solve_adjoint(
    conditions: Conditions, g: Tensor, is_free: Tensor, C: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """u, v, and whether each problem was solved."""
    k, m, n = C.shape
    M = conditions.Q if conditions.A is None else conditions.A
    assert M is not None
    curvatures = conditions.curvatures
    scales = is_free * torch.where(curvatures > 0, curvatures, 1.0).rsqrt()
    if m == 0 and not (isinstance(M, Tensor) and k * n * n <= MAX_CELLS):
        u, is_solved = _iterate(conditions, is_free * g, is_free, scales)
        return u, g[:, :0], is_solved

    M = dense(M, g).detach()
    if conditions.A is None:
        H = (M + M.mT) / 2
    else:
        weights = conditions.sample_weight.detach()
        H = (M.mT * weights[:, None, :]) @ M + torch.diag_embed(
            conditions.l2.detach().expand(-1, n)
        )
    H = H.expand(k, n, n)
    u, v, is_solved = _factor(H, C, g, scales)
    for i in (~is_solved).nonzero()[:, 0].tolist():
        root = _root_of_hessian(conditions, M, i, scales[i])
        u[i], v[i], is_solved[i] = _decompose(root, C[i], g[i], scales[i], conditions.A is None)
    return u, v, is_solved


def _factor(H: Tensor, C: Tensor, g: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By LU factors of the whole batch. Only the rows that bind are kept."""
    k, m, n = C.shape
    C = C * scales[:, None, :]
    lengths = C.norm(dim=-1)
    row_scales = torch.where(lengths > 0, 1 / lengths, 0.0)
    counts = (lengths > 0).sum(-1)
    order = (lengths > 0).sort(dim=-1, descending=True, stable=True)[1]
    u = torch.empty_like(g)
    v = g.new_zeros(k, m)
    is_solved = torch.empty(k, dtype=torch.bool, device=g.device)
    for some in counts.argsort().split(max(k // GROUPS, SMALL_GROUP)):
        rows = some[:, None], order[some, : int(counts[some[-1]])]
        own = scales[some]
        binding = C[rows] * row_scales[rows][..., None]
        K = g.new_zeros(len(some), n + binding.shape[1], n + binding.shape[1])
        K[:, :n, :n] = H[some] * own[:, None] * own[..., None]
        K[:, n:, :n] = binding
        K[:, :n, n:] = binding.mT
        is_absent = torch.cat([own == 0, ~binding.any(-1)], 1)
        K.diagonal(dim1=1, dim2=2).add_(is_absent)

        # A second right-hand side shows up a singular system even where g lies in its range.
        b = torch.cat([own * g[some], g.new_zeros(binding.shape[:2])], 1)
        probe = torch.arange(1, K.shape[1] + 1).to(b).sin().expand_as(b)
        both = torch.linalg.solve_ex(K, torch.stack([b, probe], -1))[0]
        is_solved[some] = EPS * both[..., 1].norm(dim=1) <= SOLVED
        u[some] = own * both[:, :n, 0]
        v[rows] = row_scales[rows] * both[:, n:, 0]
    return u, v, is_solved


def _root_of_hessian(conditions: Conditions, M: Tensor, i: int, scales: Tensor) -> Tensor:
    """An R whose R'R is problem i's Hessian for unit columns. It has twice the digits of that."""

    def own(a: Tensor) -> Tensor:
        return a[i if len(a) > 1 else 0].detach()

    M = own(M) if M.ndim == 3 else M
    if conditions.A is None:
        values, vectors = torch.linalg.eigh((M + M.T) / 2 * scales * scales[:, None])
        return torch.where(values > NULL * values[-1], values, 0.0).sqrt()[:, None] * vectors.T
    ridge = torch.diag(own(conditions.l2).sqrt().expand(len(scales)))
    return torch.cat([own(conditions.sample_weight).sqrt()[:, None] * M, ridge]) * scales


def _decompose(
    R: Tensor, C: Tensor, g: Tensor, scales: Tensor, is_squared: bool
) -> tuple[Tensor, Tensor, bool]:
    """For one problem, by singular values on the null space of C."""
    is_free = scales > 0
    R = R[:, is_free]
    C = C[:, is_free]
    g = g[is_free]
    scales = scales[is_free]
    lengths = (C * scales).norm(dim=1, keepdim=True)
    _, sigma, Vt = torch.linalg.svd(C * scales / torch.where(lengths > 0, lengths, 1.0))
    rank_of_C = int((sigma > NULL * len(scales)).sum())
    Z = Vt[rank_of_C:].T

    _, sigma, Vt = torch.linalg.svd(R @ Z, full_matrices=False)
    floor = NULL * len(scales) ** 0.5
    rank = int((sigma > floor).sum())
    seen = scales[:, None] * (Z @ Vt[:rank].T)
    unseen = scales[:, None] * (Z @ Vt[rank:].T)

    # The least-squares solution neither reads g nor moves along the null space.
    N = torch.linalg.qr(unseen)[0]
    g = g - N @ (N.T @ g)
    step = seen @ ((seen.T @ g) / sigma[:rank] ** 2)
    step = step - N @ (N.T @ step)

    rest = scales * g - R.T @ (R @ (step / scales))
    U, of_C, Vt = torch.linalg.svd((C * scales).T, full_matrices=False)
    v = Vt[:rank_of_C].T @ ((U[:, :rank_of_C].T @ rest) / of_C[:rank_of_C])
    u = torch.zeros_like(is_free, dtype=g.dtype).masked_scatter(is_free, step)

    # The rank is trusted only if the last singular value that counts is well above the floor.
    least = CLEAR_GAP * floor
    if rank == 0:
        return u, v, True
    last = float(sigma[rank - 1])
    return u, v, last**2 > least / 100 if is_squared else last > least


def _iterate(
    conditions: Conditions, g: Tensor, is_free: Tensor, scales: Tensor
) -> tuple[Tensor, Tensor]:
    """By products alone."""

    def H(v: Tensor) -> Tensor:
        return is_free * conditions.hessian_times(is_free * v)

    u = scales * _conjugate_gradient(lambda v: scales * H(scales * v), scales * g)
    is_solved = (scales * (H(u) - g)).norm(dim=1) <= SOLVED * (scales * g).norm(dim=1)
    if is_solved.all():
        return u, is_solved

    # Singular systems: find the part of g in the range of H, and then solve for that alone.
    image = H(g)
    in_range = _conjugate_gradient(H, image)
    shortest = _conjugate_gradient(H, in_range)
    is_least = H(H(shortest) - g).norm(dim=1) <= SOLVED * image.norm(dim=1)
    return torch.where(is_solved[:, None], u, shortest), is_solved | is_least


def _conjugate_gradient(H: Product, r: Tensor) -> Tensor:
    """The iterate with the least residual, as the later ones of a singular system diverge."""
    u = best = torch.zeros_like(r)
    p = r
    rho = least = (r * r).sum(1, keepdim=True)
    goal = CG_TOL**2 * rho
    for _ in range(10 * r.shape[1]):
        image = H(p)
        curvature = (p * image).sum(1, keepdim=True)
        is_open = (rho > goal) & (curvature > 0) & (EPS * rho < least)
        if not is_open.any():
            break
        alpha = torch.where(is_open, rho / curvature, 0.0)
        u = u + alpha * p
        r = r - alpha * image
        last = rho
        rho = (r * r).sum(1, keepdim=True)
        p = r + torch.where(is_open, rho / last, 0.0) * p
        best = torch.where(rho < least, u, best)
        least = torch.minimum(rho, least)
    return best
