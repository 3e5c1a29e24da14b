"""The quasi-definite system of an interior-point step:

[ Q + diag(h)     C'     ] [x]   [f]
[      C       -diag(e)  ] [y] = [g]
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array


@dataclass(frozen=True)
class Kkt:
    Q: LinearMap | None
    h: Array
    C: LinearMap
    e: Array

    def products(self, x: Array, y: Array) -> Products:
        Qx = None if self.Q is None else self.Q.forward(x)
        return Products(x, y, self.h, self.e, self.C.adjoint(y), self.C.forward(x), Qx)


class Blocks(NamedTuple):
    """A vector of the system, cut where x ends and y begins."""

    top: Array
    bottom: Array


class Products(NamedTuple):
    """The terms of K [x; y], not yet summed, so that a fused function can sum them as it goes."""

    x: Array
    y: Array
    h: Array
    e: Array
    Cty: Array
    Cx: Array
    Qx: Array | None


@fused
def image_of(xp: Vocabulary, terms: Products) -> Blocks:
    """K [x; y]."""
    top = terms.h * terms.x + terms.Cty
    if terms.Qx is not None:
        top = top + terms.Qx
    return Blocks(top, terms.Cx - terms.e * terms.y)


def cut(v: Array, size: int) -> tuple[Array, Array]:
    """v[:size] and v[size:]; the standard leaves a slice that starts at the end undefined."""
    return v[:size], v[size:] if size < v.shape[0] else v[:0]


class Accuracy(NamedTuple):
    """The norms that the two blocks of a solve's residual may have."""

    dual: Array
    primal: Array


class Engine(ABC):
    """A way to solve the system. A failed factorization shows in the residual of its solves."""

    name: str
    is_direct = True
    effort = 0.0
    """The cost of a factorization, in solves."""

    @abstractmethod
    def factor(self, K: Kkt) -> None: ...

    @abstractmethod
    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]: ...

    def stabilize(self, K: Kkt) -> bool:
        """Change to a more stable way of factoring, if there is one."""
        return False


def diagonal_of(Q: LinearMap) -> Array:
    """The diagonal of a symmetric map; for an operator, the column norms stand in."""
    xp = Q.backend.xp
    if isinstance(Q, Sparse):
        return Q.remember("diagonal", Q.diagonal)
    if Q.explicit:
        return xp.linalg.diagonal(Q.dense())
    return xp.broadcast_to(xp.sqrt(Q.column_squares()), Q.shape[1:])
