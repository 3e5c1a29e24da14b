"""The Kronecker product, never formed."""

from __future__ import annotations

from typing import Any

from gpuls.backends import arrays
from gpuls.maps.base import BLOCK, LinearMap
from gpuls.maps.members import Members
from gpuls.operators.base import Operator, as_operator
from gpuls.typing import Array, Product


class Kron(Operator):
    """`numpy.kron(A, B)`: maps F, flattened by rows, to A F B^T. For K1 F K2, pass (K1, K2.T).

    Parameters
    ----------
    A, B : matrix or operator

    Examples
    --------
    >>> (Kron([[1, 2]], [[1, 10]]) @ [1, 1, 1, 1]).tolist()
    [33.0]
    """

    def __init__(self, A: Any, B: Any) -> None:
        self._parts = A, B = as_operator(A), as_operator(B)
        shape = (A.shape[0] * B.shape[0], A.shape[1] * B.shape[1])
        super().__init__(shape, arrays.is_complex(A) or arrays.is_complex(B))
        self._is_unitary = A._is_unitary and B._is_unitary

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        A, B = parts
        if count := A.count or B.count:
            return Members([_KronMap(A.member(i), B.member(i)) for i in range(count)])
        return _KronMap(A, B)


class _KronMap(LinearMap):
    def __init__(self, A: LinearMap, B: LinearMap) -> None:
        shape = (A.shape[0] * B.shape[0], A.shape[1] * B.shape[1])
        super().__init__(A.backend, shape, A.is_complex or B.is_complex)
        self.A = A
        self.B = B
        self.has_single = A.has_single and B.has_single

    def _two_sided(self, v: Array, left: Product, right: Product, side: int) -> Array:
        xp = self.backend.xp
        out = v
        # Each pass multiplies along the last axis and then swaps the two axes.
        for product, factor, other in (
            (right, self.B.shape[side], self.A.shape[side]),
            (left, self.A.shape[side], self.B.shape[1 - side]),
        ):
            rows = product(xp.reshape(out, (-1, factor)))
            out = xp.matrix_transpose(xp.reshape(rows, (-1, other, rows.shape[-1])))
        return xp.reshape(out, (*v.shape[:-1], -1))

    def _forward(self, x: Array) -> Array:
        return self._two_sided(x, self.A.forward, self.B.forward, 1)

    def _adjoint(self, y: Array) -> Array:
        return self._two_sided(y, self.A.adjoint, self.B.adjoint, 0)

    def gram_rows(self, index: Array, first: int) -> Array:
        """From the factors' own Gram matrices, if those are small, and then with no product."""
        xp = self.backend.xp
        width = self.B.shape[1]
        if max(self.A.shape[1], width) ** 2 > BLOCK:
            return super().gram_rows(index, first)

        def entries(M: LinearMap, places: Array) -> Array:
            rows = xp.take(M.remember("gram", M.gram), places[first:], axis=0)
            return xp.take(rows, places, axis=1)

        return entries(self.A, index // width) * entries(self.B, index % width)

    def _typical_squares(self) -> Array:
        return self._column_squares()

    def _column_squares(self) -> Array:
        xp = self.backend.xp
        a, b = (xp.broadcast_to(M.column_squares(), M.shape[1:]) for M in (self.A, self.B))
        return xp.reshape(a[:, None] * b, (-1,))
