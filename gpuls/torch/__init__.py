"""The solvers as PyTorch layers: they return x, with gradients for every tensor argument.

The gradients are those of the optimality conditions, with the active set held. At a degenerate
point, where a constraint is met with a zero multiplier, that is a one-sided derivative. Where x or
its multipliers are not unique, it is the least-squares solution of those conditions. The backward
pass checks its own linear solve, and warns if that fails.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch

import gpuls
from gpuls.torch.adjoint import solve_adjoint
from gpuls.torch.conditions import Conditions
from gpuls.torch.products import times

__all__ = ["solve_l1", "solve_lsq", "solve_nnls", "solve_qp"]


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


def _layer(solve: Callable[..., gpuls.Result], *args: Any, **keywords: Any) -> Any:
    given = dict(inspect.signature(solve).bind(*args, **keywords).arguments)
    tensors = [a for a in given.values() if torch.is_tensor(a)]
    result = solve(**given)  # This warns if it is not optimal.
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
    conditions = Conditions(given, result, x)
    slope, is_held, place = conditions.stationarity()
    C, miss, pull = conditions.constraints()

    def back(g: Any) -> tuple[Any, Any, Any]:
        u, v, is_solved = solve_adjoint(conditions, g, ~is_held, C)
        if not is_solved.all():
            warnings.warn(
                f"the gradients of {int((~is_solved).sum())} of {len(is_solved)} problem(s) are "
                "inaccurate, as their optimality conditions are too ill-conditioned to solve. "
                "Rescale or regularize them.",
                gpuls.ConvergenceWarning,
                stacklevel=2,
            )
        return -u, -v, is_held * (g - conditions.hessian_times(u) - times(C, v, transposed=True))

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
