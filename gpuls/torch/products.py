"""Products of a batch of tensors with any of the forms that a matrix may take."""

from __future__ import annotations

from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpuls.operators import Operator

# A dense matrix or a stack of them; an operator; or an operator for each problem.
Matrix: TypeAlias = Tensor | Operator | list[Operator]


class _Constant(torch.autograd.Function):
    """Each row of v by an operator, which takes no gradient itself."""

    @staticmethod
    def forward(ctx: Any, M: Operator, v: Tensor) -> Tensor:
        ctx.M = M
        return (M @ v.detach().T).T

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Any:
        return None, _Constant.apply(ctx.M.T, g)


def times(M: Matrix, v: Tensor, transposed: bool = False) -> Tensor:
    """Each row of v by its matrix."""
    if isinstance(M, list):
        rows = v.expand(len(M), -1).split(1)
        return torch.cat(
            [times(member, row, transposed) for member, row in zip(M, rows, strict=True)]
        )
    if isinstance(M, Operator):
        return _Constant.apply(M.T if transposed else M, v)
    M = M.mT if transposed else M
    return v @ M.T if M.ndim == 2 else (M @ v[..., None])[..., 0]


def shape_of(M: Matrix) -> tuple[int, int]:
    rows, columns = (M[0] if isinstance(M, list) else M).shape[-2:]
    return rows, columns


def dense(M: Matrix, like: Tensor) -> Tensor:
    if isinstance(M, list):
        return torch.stack([dense(member, like) for member in M])
    return M @ torch.eye(M.shape[1]).to(like) if isinstance(M, Operator) else M
