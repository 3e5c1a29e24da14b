"""The solvers as PyTorch layers: they return x, with gradients for every tensor argument.

The gradients are those of the optimality conditions, with the active set held. At a degenerate
point, where a constraint is met with a zero multiplier, that is a one-sided derivative. Where x or
its multipliers are not unique, it is the least-squares solution of those conditions.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch

import gpuls
from gpuls.operators import as_operator
from gpuls.operators.base import is_operator

__all__ = ["solve_l1", "solve_lsq", "solve_nnls", "solve_qp"]

ACTIVE = 1e-7  # of a row's terms: a slack that is zero
MAX_CELLS = 1 << 25  # in the dense systems of a batch; beyond this, or for an operator, CG is used
GROUPS, SMALL_GROUP = 6, 100
CG_TOL, SOLVED = 1e-12, 1e-8


class _Implicit(torch.autograd.Function):
    """x as a function of the residuals of its conditions, which are zero."""

    @staticmethod
    def forward(ctx: Any, x: Any, back: Any, *residuals: Any) -> Any:
        ctx.back = back
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, g: Any) -> Any:
        return None, None, *ctx.back(g)


class _Constant(torch.autograd.Function):
    """Each row of v by an operator, which takes no gradient itself."""

    @staticmethod
    def forward(ctx: Any, M: Any, v: Any) -> Any:
        ctx.M = M
        return (M @ v.detach().T).T

    @staticmethod
    def backward(ctx: Any, g: Any) -> Any:
        return None, _Constant.apply(ctx.M.T, g)


def _is_dense(M: Any) -> bool:
    return not (is_operator(M) or hasattr(M, "tocsr"))


def _times(M: Any, v: Any, transposed: bool = False) -> Any:
    """Each row of v by its matrix."""
    if not torch.is_tensor(M):
        return _Constant.apply(M.T if transposed else M, v)
    M = M.mT if transposed else M
    return v @ M.T if M.ndim == 2 else (M @ v[..., None])[..., 0]


class _Conditions:
    """Those of one call, in float64, with a row for each problem."""

    def __init__(self, given: dict[str, Any], result: gpuls.Result, like: Any) -> None:
        self.given, self.like = given, like
        matrices = [given.get(name) for name in ("A", "Q", "A_eq", "A_ub")]
        self.is_stack = any(len(getattr(M, "shape", ())) == 3 for M in matrices)
        self.x, self.y_eq, self.y_ub = (self.rows(a) for a in (result.x, result.y_eq, result.y_ub))
        self.A, self.Q = (self.matrix(M) for M in matrices[:2])
        self.l2 = self.tensor(given.get("l2", 0.0))

    def tensor(self, a: Any) -> Any:
        a = torch.as_tensor(a, dtype=torch.float64, device=self.like.device)
        return a.to_dense() if a.layout != torch.strided else a

    def rows(self, a: Any) -> Any:
        a = self.tensor(a)
        return a[None] if a.ndim == 1 else a.T if a.ndim == 2 and not self.is_stack else a

    def matrix(self, M: Any) -> Any:
        return None if M is None else self.tensor(M) if _is_dense(M) else as_operator(M)

    def bend(self, v: Any) -> Any:
        """The Hessian times v."""
        if self.A is None:
            return (_times(self.Q, v) + _times(self.Q, v, True)) / 2
        return _times(self.A, _times(self.A, v), True) + self.l2 * v

    def stationarity(self) -> tuple[Any, Any, Any]:
        """The objective's gradient, which variables are held, and where."""
        given, x = self.given, self.x
        slope = self.bend(x) + self.rows(0.0 if given.get("c") is None else given["c"])
        if self.A is not None:
            slope = slope - _times(self.A, self.rows(given["d"]), True)
        held, place = torch.zeros_like(x, dtype=torch.bool), torch.zeros_like(x)
        if "lam" in given:
            weights = self.rows(1.0 if given.get("weights") is None else given["weights"])
            level = self.tensor(given["lam"]).reshape(-1, 1) * weights
            slope, held = slope + level * x.sign(), (x == 0) & (level > 0)
        for name in ("lb", "ub"):
            if given.get(name) is not None:
                is_on = (x - (bound := self.rows(given[name]))).abs() <= self.rounding * x.abs()
                held, place = held | is_on, torch.where(is_on & ~held, bound, place)
        return slope, held, place

    @property
    def rounding(self) -> float:
        return float(torch.finfo(self.like.dtype).eps)

    def constraints(self) -> tuple[Any, Any, Any]:
        """C, C x - b and C'y, with the rows that do not bind made zero."""
        x, (k, n) = self.x, self.x.shape
        blocks, misses, pull = [x.new_zeros(k, 0, n)], [x.new_zeros(k, 0)], 0.0
        for kind, y in (("eq", self.y_eq), ("ub", self.y_ub)):
            if (C := self.matrix(self.given.get(f"A_{kind}"))) is None:
                continue
            C = torch.atleast_2d(C) if torch.is_tensor(C) else C @ torch.eye(n).to(x)
            miss = _times(C, x) - (b := self.rows(self.given[f"b_{kind}"]))
            near = max(ACTIVE, 8 * self.rounding) * (_times(C.abs(), x.abs()) + b.abs())
            binds = (miss >= -near) & b.isfinite() & (y > 0) | (kind == "eq")
            blocks.append(C.detach() * binds[..., None])
            misses.append(torch.where(binds, miss, 0.0))
            pull = pull + _times(C, y, True)
        return torch.cat(blocks, 1), torch.cat(misses, 1), pull

    def solve(self, g: Any, free: Any, C: Any) -> tuple[Any, Any]:
        """H u + C'v = g on the free variables, and C u = 0."""
        (k, m, n), M = C.shape, self.Q if self.A is None else self.A
        if m == 0 and not (torch.is_tensor(M) and k * n * n <= MAX_CELLS):
            return _conjugate_gradient(lambda v: free * self.bend(v), free * g), g[:, :0]
        M = M if torch.is_tensor(M) else M @ torch.eye(n).to(g)
        H = (M + M.mT) / 2 if self.A is None else M.mT @ M + torch.diag(self.l2.expand(n))
        # Only the rows that bind are kept, and problems with about as many go together.
        binds, H = C.any(-1), H.expand(k, n, n)
        counts, order = binds.sum(-1), binds.sort(dim=-1, descending=True, stable=True)[1]
        u, v = torch.empty_like(g), g.new_zeros(k, m)
        for some in counts.argsort().split(max(k // GROUPS, SMALL_GROUP)):
            rows, own = order[some, : int(counts[some[-1]])], free[some]
            system = (
                H[some] * (own[:, None] & own[..., None]),
                C[some[:, None], rows] * own[:, None],
            )
            u[some], v[some[:, None], rows] = _saddle_point(*system, own * g[some])
        return u, v


def _saddle_point(H: Any, C: Any, g: Any) -> tuple[Any, Any]:
    k, m, n = C.shape
    K = g.new_zeros(k, n + m, n + m)
    K[:, :n, :n], K[:, n:, :n], K[:, :n, n:] = H, C, C.mT
    K.diagonal(dim1=1, dim2=2).add_(~K.any(-1))
    b = torch.cat([g, g.new_zeros(k, m)], 1)
    both = torch.linalg.solve_ex(K, b)[0]
    blur = torch.finfo(K.dtype).eps * _times(K.abs(), both.abs()).norm(dim=1)
    if (is_singular := ~(blur <= SOLVED * b.norm(dim=1))).any():
        inverse = torch.linalg.pinv(K[is_singular], hermitian=True)
        both[is_singular] = _times(inverse, b[is_singular])
    return both[:, :n], both[:, n:]


def _conjugate_gradient(H: Callable[[Any], Any], r: Any) -> Any:
    u, p, rho = torch.zeros_like(r), r, (r * r).sum(1, keepdim=True)
    goal = CG_TOL**2 * rho
    for _ in range(10 * r.shape[1]):
        curvature = (p * (q := H(p))).sum(1, keepdim=True)
        if not (is_open := (rho > goal) & (curvature > 0)).any():
            break
        alpha, last = torch.where(is_open, rho / curvature, 0.0), rho
        u, r = u + alpha * p, r - alpha * q
        rho = (r * r).sum(1, keepdim=True)
        p = r + torch.where(is_open, rho / last, 0.0) * p
    return u


def _layer(solve: Callable[..., gpuls.Result], *args: Any, **keywords: Any) -> Any:
    given = dict(inspect.signature(solve).bind(*args, **keywords).arguments)
    tensors = [a for a in given.values() if torch.is_tensor(a)]
    result = solve(**given)  # which warns if it is not optimal
    x = torch.as_tensor(result.x, device=tensors[0].device if tensors else None)
    if not (torch.is_grad_enabled() and any(a.requires_grad for a in tensors)):
        return x
    extras = [given.get(name) is not None for name in ("groups", "transform")]
    if (
        any(extras)
        or given.get("min_norm")
        or x.is_complex()
        or any(a.is_complex() for a in tensors)
    ):
        raise ValueError("gradients need real data, and no groups, transform or min_norm")
    conditions = _Conditions(given, result, x)
    (slope, held, place), (C, miss, pull) = conditions.stationarity(), conditions.constraints()

    def back(g: Any) -> tuple[Any, Any, Any]:
        u, v = conditions.solve(g, ~held, C)
        return -u, -v, held * (g - conditions.bend(u) - _times(C, v, True))

    rows = _Implicit.apply(conditions.x, back, slope + pull, miss, place).to(x.dtype)
    return rows[0] if x.ndim == 1 else rows if conditions.is_stack else rows.T


def solve_l1(A: Any, d: Any, lam: Any, **keywords: Any) -> Any:
    """`gpuls.solve_l1` as a layer.

    Parameters
    ----------
    A, d, lam, **keywords
        As there. An operator or a SciPy matrix is a constant.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> lam = torch.tensor(1.0, requires_grad=True)
    >>> solve_l1(torch.eye(2), torch.tensor([3, 0.5]), lam).sum().backward()
    >>> lam.grad
    tensor(-1.)
    """
    return _layer(gpuls.solve_l1, A, d, lam, **keywords)


def solve_lsq(A: Any, d: Any, **keywords: Any) -> Any:
    """`gpuls.solve_lsq` as a layer.

    Parameters
    ----------
    A, d, **keywords
        As there.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> solve_lsq(torch.eye(2), torch.tensor([3, 0.5]), ub=1)
    tensor([1.0000, 0.5000])
    """
    return _layer(gpuls.solve_lsq, A, d, **keywords)


def solve_nnls(A: Any, d: Any, **keywords: Any) -> Any:
    """`gpuls.solve_nnls` as a layer.

    Parameters
    ----------
    A, d, **keywords
        As there.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> solve_nnls(torch.eye(2), torch.tensor([3.0, -1.0]))
    tensor([3., 0.])
    """
    return solve_lsq(A, d, lb=0.0, **keywords)


def solve_qp(Q: Any, c: Any, **keywords: Any) -> Any:
    """`gpuls.solve_qp` as a layer. The gradient for Q is symmetric.

    Parameters
    ----------
    Q, c, **keywords
        As there.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> solve_qp(torch.eye(2), torch.tensor([-3.0, 1.0]), lb=0)
    tensor([3., 0.])
    """
    return _layer(gpuls.solve_qp, Q, c, **keywords)
