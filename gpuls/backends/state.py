"""The arrays that a method shares with its fused kernels. Rows are the problems of a batch."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

from gpuls.typing import Array

# FISTA's curvature estimate falls by this factor after a good step and rises at least by the next
# after a refused one, so that it follows the curvature on the support and not that of all of A.
RELAX = 0.98
TIGHTEN = 1.25
# A support wider than p raises the threshold by this factor an iteration, at most.
MAX_ONSAGER = 1.05
# Added to a Gram matrix, relative to its diagonal. A dependent column then gives a long step along
# the null space, which the ratio test cuts: the exchange that a singular face needs.
RIDGE = 2e-14
REFRESH = 1e-4  # The gradient is recomputed when the steps have shrunk by this factor.
ASTRAY = 30  # An objective of this many times the lowest seen means divergence.


def rows_of(xp: Any, a: Array, problems: Array) -> Array:
    """The rows of some problems, of an array whose first axis is 1 if they all share it."""
    return a if a is None or a.shape[0] == 1 else xp.take(a, problems, axis=0)


def span_of(a: Array, span: slice) -> Array:
    """`rows_of` for neighbouring problems, without a copy."""
    return a if a is None or a.shape[0] == 1 else a[span, ...]


class Penalty(NamedTuple):
    """lam sum(weights |x|) + sum(l2 x^2) / 2 on the box lb <= x <= ub.

    lam is (k,). The others are (1 or k, 1 or n): an axis of length 1 serves all.
    """

    lam: Array
    weights: Array
    l2: Array
    lb: Array
    ub: Array

    @classmethod
    def of_box(cls, backend: Any, k: int, lb: Array, ub: Array, l2: Array = None) -> Penalty:
        """For k problems with no l1 term. Here a vector may stand for a row that all share."""
        nothing = backend.zeros((1, 1))
        l2, lb, ub = (
            v[None, :] if v.ndim == 1 else v for v in (nothing if l2 is None else l2, lb, ub)
        )
        return cls(backend.zeros(k), nothing, l2, lb, ub)

    @property
    def levels(self) -> Array:
        """lam times the weights."""
        return self.lam[:, None] * self.weights

    def take(self, xp: Any, problems: Array) -> Penalty:
        lam = xp.take(self.lam, problems)
        return Penalty(lam, *(rows_of(xp, field, problems) for field in self[1:]))

    def span(self, span: slice) -> Penalty:
        return Penalty(self.lam[span], *(span_of(field, span) for field in self[1:]))

    def on_columns(self, xp: Any, index: Array) -> Penalty:
        """The penalty on some of the variables."""
        fields = (v if v.shape[1] == 1 else xp.take(v, index, axis=1) for v in self[1:])
        return Penalty(self.lam, *fields)


class Gram(NamedTuple):
    """Each problem's matrix A' diag(sample_weight) A. Every field has a first axis of 1 or k.

    A problem with a matrix of its own uses few of that matrix's rows. So `matrix` may be None, and
    then a row is computed from the last two fields when its variable becomes free.
    """

    diagonal: Array
    matrix: Array
    A: Array = None
    sample_weight: Array = None

    @classmethod
    def of(cls, xp: Any, matrix: Array) -> Gram:
        """From one whole matrix, or a stack of them."""
        matrix = matrix[None, ...] if matrix.ndim == 2 else matrix
        return cls(xp.linalg.diagonal(matrix), matrix)

    def whole(self) -> Array:
        if self.matrix is not None:
            return self.matrix
        return (self.A.mT * self.sample_weight[:, None, :]) @ self.A

    def times(self, v: Array) -> Array:
        if self.matrix is not None:
            return times(self.matrix, v)
        return times(self.A.mT, self.sample_weight * times(self.A, v))

    def take(self, xp: Any, problems: Array) -> Gram:
        return Gram(*(rows_of(xp, field, problems) for field in self))

    def span(self, span: slice) -> Gram:
        return Gram(*(span_of(field, span) for field in self))


class Stencils(NamedTuple):
    """For each of m points, the block of a periodic grid that it is interpolated from."""

    starts: Array
    """(m, axes): the block's first corner."""
    weights: Array
    """(m, axes, width): along each axis; an entry's weight is their product."""
    order: Array
    """(m,): each point's place among the caller's."""


def times(M: Array, v: Array) -> Array:
    """Each row of v by its matrix, from a stack of 1 or k matrices."""
    return v @ M[0, ...].T if M.shape[0] == 1 else (M @ v[..., None])[..., 0]


@dataclass
class PerProblem:
    def take(self, xp: Any, rows: Array) -> Self:
        """The state of some of the problems."""
        kept = {f.name: xp.take(getattr(self, f.name), rows, axis=0) for f in fields(self)}
        return replace(self, **kept)


@dataclass
class Iterate(PerProblem):
    """A point of a first-order method. Only steps are multiplied by A, so they may be float32."""

    x: Array
    g: Array
    """A'(d - A x), kept up to date from the products with the steps."""
    rr: Array
    """|d - A x|^2, likewise."""
    step: Array
    moved: Array
    """The squared length of the last step's image."""
    L: Array
    """The inverse step length."""
    t: Array
    beta: Array


@dataclass
class AmpIterate(Iterate):
    h: Array
    """A'z, for the corrected residual z."""


@dataclass
class FistaIterate(Iterate):
    trial: Array
    last_step: Array
    last_image: Array
    """A'A times the last accepted step."""


class Sums(NamedTuple):
    """For each row: what a certificate needs of |r|^2 / 2 plus a penalty."""

    objective: Array
    gap: Array
    """The distance to the dual bound."""
    slope: Array
    """The steepest descent left along an unpenalised unit column."""


@dataclass
class Watch(PerProblem):
    """What a first-order method remembers of each problem's progress."""

    best: Array
    """The error at the last improvement."""
    lowest: Array
    """The lowest objective."""
    improved: Array
    """The iteration of the last improvement."""
    stride: Array
    """`moved` when the gradient was last recomputed."""
    leaves: Array
    """1 for a problem that has converged, diverged or stalled."""
