"""A list of operators or sparse matrices, given where a stack of matrices could be."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.generic import Backend
from gpuls.backends.placement import Home
from gpuls.maps.base import LinearMap
from gpuls.operators.base import Matrix, Operator, as_operator, bind_stack, is_operator


def is_operator_list(A: Any) -> bool:
    return isinstance(A, list | tuple) and any(is_operator(M) or arrays.is_sparse(M) for M in A)


class OperatorStack:
    """k operators of one shape (p, n). Like an array, it has the shape (k, p, n)."""

    def __init__(self, name: str, members: Sequence[Any]) -> None:
        self.members: list[Operator] = [as_operator(M) for M in members]
        shapes = {member.shape for member in self.members}
        if len(shapes) != 1:
            raise ValueError(
                f"the operators in {name} must all have one shape, not {sorted(shapes)}. To give "
                "signals different numbers of samples, use one operator and a sample_weight."
            )
        self.name = name
        self.shape = (len(self.members), *self.members[0].shape)
        self._output = self.members[0]._output
        self.is_explicit = all(isinstance(member, Matrix) for member in self.members)
        self.is_dense = all(
            isinstance(M, Matrix) and not arrays.is_sparse(M._matrix) for M in self.members
        )
        types = {M._matrix.dtype if isinstance(M, Matrix) else M.dtype for M in self.members}
        self.dtype = np.result_type(*types)

    def __getitem__(self, key: tuple[slice, Any]) -> OperatorStack:
        return OperatorStack(self.name, self.members[key[0]])

    def _leaves(self) -> list[Operator]:
        return [leaf for member in self.members for leaf in member._leaves()]

    def _bind(self, backend: Backend, home: Home) -> LinearMap:
        return bind_stack(self.members, backend, home)
