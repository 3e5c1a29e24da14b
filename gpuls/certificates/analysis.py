"""A penalty on W x, such as total variation, and its proof, for a batch:

    minimize  |A x - d|^2 / 2 + l2 |x|^2 / 2 + lam sum(weight |group of W x|)  over  lb <= x <= ub.

The dual point is a y for the rows and a u for W x, which is scaled until no group of it is longer
than lam times its weight. z = A'y + l2 x + W'u must then vanish, or push x against a bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.backends.state import Penalty
from gpuls.certificates.tolerances import EXACT_FIT, ROUNDING, SLOPE_MARGIN
from gpuls.certificates.verdict import Candidate, Verdict, of_batch
from gpuls.maps.base import LinearMap
from gpuls.maps.gradient import GradientMap, differences
from gpuls.maps.groups import Groups
from gpuls.typing import Array

Parts = Sequence[Array]  # a vector like W x: a part for each axis of a gradient, and else one part


def lengths(xp: Vocabulary, parts: Parts, are_joined: bool) -> list[Array]:
    """For each part, the length of each entry's group."""
    squares = [xp.inner(v, v) for v in parts]
    if are_joined:
        return [xp.sqrt(sum(squares[1:], squares[0]))] * len(parts)
    return [xp.sqrt(v) for v in squares]


@fused
def _variation(xp: Vocabulary, isotropic: bool, x: Array, lam: Array, *rest: Any) -> Any:
    u, Dx = rest[: len(rest) // 3], differences(xp, x, rest[len(rest) // 3 :])
    count = 1 if isotropic else len(u)
    value = xp.sum(sum(lengths(xp, Dx, isotropic)[:count]))
    longest = [xp.largest(v) for v in lengths(xp, u, isotropic)[:count]]
    top = xp.maximum(longest[0], xp.maximum(longest[count // 2], longest[-1]))
    pairing = xp.sum(sum(map(xp.inner, u, Dx)))
    return lam * value, pairing, xp.where(top > lam, lam / top, 1.0)


class Variation(NamedTuple):
    W: GradientMap
    isotropic: bool

    def adjoint(self, u: Parts) -> Array:
        return self.W.adjoint_of_parts(u)

    def sums(self, x: Array, u: Parts, lam: Array) -> tuple[Array, Array, Array]:
        """The penalty, u'W x, and the largest share of u, up to 1, that is short enough."""
        return _variation(self.W.backend, self.isotropic, x, lam, *u, *self.W.grid)


class Sparsity(NamedTuple):
    W: LinearMap
    weights: Array
    groups: Groups | None

    def lengths(self, v: Array) -> Array:
        return self.W.backend.xp.abs(v) if self.groups is None else self.groups.norms(v)

    def adjoint(self, u: Parts) -> Array:
        return self.W.adjoint(u[0])

    def sums(self, x: Array, u: Parts, lam: Array) -> tuple[Array, Array, Array]:
        backend = self.W.backend
        xp = self.W.backend.xp
        Wx = self.W.forward(x)
        levels = lam * self.weights
        sizes = self.lengths(u[0])
        share = 1 - backend.largest(xp.where(sizes > levels, 1 - backend.ratio(levels, sizes), 0.0))
        value = xp.sum(levels * self.lengths(Wx), axis=-1)
        return value[:, None], backend.dot(u[0], Wx)[:, None], share[:, None]


@dataclass(frozen=True)
class Analysis:
    A: LinearMap | None
    """None for the identity."""
    d: Array
    term: Variation | Sparsity
    penalty: Penalty
    """Its weights are the term's."""
    is_bounded: bool
    gain: Array
    """|A'd| / |d|, the size of A as the data sees it."""

    @property
    def backend(self) -> Backend:
        return self.term.W.backend

    @property
    def box(self) -> tuple[Array, Array] | tuple[None, None]:
        """The bounds as fused functions take them."""
        return (
            (self.penalty.lb[None, :], self.penalty.ub[None, :])
            if self.is_bounded
            else (None, None)
        )

    def judge(self, x: Array, y: Array, u: Parts) -> Verdict:
        A = self.A
        return self.judge_products(
            x, x if A is None else A.forward(x), y, y if A is None else A.adjoint(y), u
        )

    def judge_products(self, x: Array, Ax: Array, y: Array, Aty: Array, u: Parts) -> Verdict:
        backend, term = self.backend, self.term
        sums = term.sums(x, u, self.penalty.lam[:, None])
        vectors = x, Ax, self.d, y, Aty, term.adjoint(u), *self.box
        figures = _figures(backend, *vectors, *sums, self.penalty.l2, self.gain, backend.eps)
        objective, gap, dual = (v[:, 0] for v in figures)
        return of_batch(backend, Candidate(x), objective, gap, backend.zeros(gap.shape), dual)


@fused
def _figures(xp: Vocabulary, *values: Any) -> tuple[Array, Array, Array]:
    x, Ax, d, y, Aty, Wtu, lb, ub, value, pairing, alpha, l2, gain, eps = values
    r, z, held = Ax - d, Aty + l2 * x + Wtu, 0.0
    xx, dd, alpha = xp.dot(x, x), xp.dot(d, d), alpha * (1 - ROUNDING * eps)
    objective = (xp.dot(r, r) + l2 * xx) / 2 + value
    if lb is not None:
        # A bound that is further off than x is large is no help.
        room = xp.where(z > 0, x - lb, ub - x)
        is_held = room <= xp.sqrt(xx)
        held, z = xp.sum(xp.abs(z) * xp.where(is_held, room, 0.0)), xp.where(is_held, 0.0, z)
    noise = ROUNDING * eps * (gain * xp.sqrt(dd) + xp.norm(Wtu))
    loose, miss = xp.maximum(xp.norm(z) - noise, 0.0), r - alpha * y
    gap = (xp.dot(miss, miss) + (1 - alpha) ** 2 * l2 * xx) / 2 + held + loose * xp.sqrt(xx)
    gap = xp.minimum((gap + xp.maximum(value - alpha * pairing, 0.0)) / objective, 1.0)
    dual = SLOPE_MARGIN * xp.where(loose > 0, loose / (gain * xp.sqrt(2 * objective)), loose)
    is_least = objective <= EXACT_FIT**2 * dd
    return objective, xp.where(is_least, 0.0, gap), xp.where(is_least, 0.0, dual)
