"""The one statement of a penalised least-squares problem, for a batch:

    minimize    |A x - d|^2 / 2 + c'x + sum(l2 |x|^2) / 2 + lam sum(weight |group of W x|)
    subject to  lb <= x <= ub,  and the rows of `constraints`.

The weights of the samples are already in A and d, as their square roots. Every array has a first
axis of k, or of 1 where the problems share it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.backends.state import Penalty, rows_of
from gpuls.certificates.constraints import Constraints
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.transform import Transform
from gpuls.maps.base import LinearMap, altered
from gpuls.maps.groups import Groups
from gpuls.typing import Array

# Outside these ranges of squared column norms and of |d|, float32 products could overflow or
# flush to zero.
SINGLE_COLUMNS = 1e14
SINGLE_DATA = 1e10


class Point(NamedTuple):
    """A row of x for each problem, with whatever else is known there."""

    x: Array
    g: Array = None
    """A'(d - A x)."""
    rr: Array = None
    """|d - A x|^2."""
    u: Array = None
    """A guess at the dual vector of W x."""


class Facts(NamedTuple):
    """Each is the largest over the batch. A count or a size that is zero stands for "no"."""

    columns: float
    """How far a squared column norm strays from 1, as a factor either way."""
    spread: float
    """The largest squared column norm over the mean."""
    bounded: float
    offset_bounds: float
    """Whether any bound is neither zero nor infinite."""
    excludes_zero: float
    weight: float
    unpenalised: float
    """How many weights are zero."""
    ridge: float
    data: float
    """How far |d| strays from 1."""
    lam: float
    zero_lams: float


@dataclass(frozen=True)
class Statement:
    backend: Backend
    A: LinearMap
    d: Array
    penalty: Penalty
    """It has a weight for each group, or else for each entry of W x."""
    c: Array | None
    transform: Transform | None
    """W with its groups, or None if W is the identity."""
    groups: Groups | None
    """The groups of x itself, where there is no transform."""
    constraints: Constraints | None
    """None if there are no rows. The bounds that count are those of the penalty."""
    eps: float
    """The precision in which x is returned."""
    ids: Array
    """The problems' places in their chunk of the caller's batch."""
    metric: Array
    """About the squared column norms, made positive, and alike within a group."""
    noise: Array
    """The rounding level of A'r for a unit column."""
    facts: Facts

    @classmethod
    def of(
        cls,
        A: LinearMap,
        d: Array,
        penalty: Penalty,
        *,
        c: Array | None = None,
        transform: Transform | None = None,
        groups: Groups | None = None,
        constraints: Constraints | None = None,
        eps: float = 0.0,
        ids: Array | None = None,
    ) -> Statement:
        backend = A.backend
        xp = backend.xp
        A = A.member(0) if d.shape[0] == 1 else A
        squares = backend.full((1, 1), 1.0) if transform else _column_sizes(A, penalty, groups)
        metric, *of_columns = _survey_columns(backend, squares, *penalty[1:])
        noise, *of_data = _survey_data(backend, backend.dot(d, d), penalty.lam, backend.eps)
        if metric.shape[0] > 1:
            metric = metric if squares.shape[0] > 1 else backend.copy(metric[:1, :])
            largest = xp.max(backend.stack(of_columns), axis=1)
            of_columns = [largest[i, 0] for i in range(len(of_columns))]
        facts = Facts(*backend.read(*of_columns, *of_data))
        constraints = constraints if constraints is not None and constraints.rows else None
        ids = backend.arange(d.shape[0]) if ids is None else ids
        return cls(
            backend,
            A,
            d,
            penalty,
            c,
            transform,
            groups,
            constraints,
            eps,
            ids,
            metric,
            noise,
            facts,
        )

    def restated(self, **changes: Any) -> Statement:
        """The statement with other terms, surveyed anew."""
        names = "A", "d", "penalty", "c", "transform", "groups", "constraints", "eps", "ids"
        return Statement.of(**{name: getattr(self, name) for name in names} | changes)

    @property
    def count(self) -> int:
        return self.d.shape[0]

    @cached_property
    def is_complex(self) -> bool:
        return self.backend.is_complex(self.d)

    @cached_property
    def is_penalised(self) -> bool:
        return self.facts.lam > 0 and self.facts.weight > 0

    @property
    def has_free_variables(self) -> bool:
        """Whether some problem leaves some entry of W x unpenalised."""
        return self.facts.unpenalised > 0 or self.facts.zero_lams > 0

    @property
    def single(self) -> bool:
        """Whether steps may be multiplied in float32."""
        is_tame = self.facts.columns < SINGLE_COLUMNS and self.facts.data < SINGLE_DATA
        return self.A.has_single and is_tame

    def take(self, problems: Array) -> Statement:
        """Some of the problems."""
        xp = self.backend.xp
        A = self.A.select(problems)
        return altered(
            self,
            A=A.member(0) if problems.shape[0] == 1 else A,
            d=xp.take(self.d, problems, axis=0),
            penalty=self.penalty.take(xp, problems),
            c=rows_of(xp, self.c, problems),
            constraints=self.constraints and self.constraints.take(problems),
            ids=xp.take(self.ids, problems),
            metric=rows_of(xp, self.metric, problems),
            noise=xp.take(self.noise, problems),
        )

    def one(self, i: int) -> Statement:
        return self if self.count == 1 else self.take(i + self.backend.arange(1))

    def on_columns(self, index: Array) -> Statement:
        """The penalty and metric of some variables; the caller supplies their columns of A."""
        xp = self.backend.xp
        metric = self.metric if self.metric.shape[1] == 1 else xp.take(self.metric, index, axis=1)
        return altered(self, penalty=self.penalty.on_columns(xp, index), metric=metric)

    def with_lam(self, lam: Array) -> Statement:
        """With another lam, which is zero only if `facts` said that some lam is."""
        return altered(self, penalty=self.penalty._replace(lam=lam))

    def clip(self, x: Array) -> Array:
        if not self.facts.bounded:
            return x
        return self.backend.clip(x, self.penalty.lb, self.penalty.ub)

    def levels(self) -> Array:
        """lam times the weight of each entry of x, where there is no transform."""
        levels = self.penalty.levels
        return levels if self.groups is None else self.groups.spread(levels)

    def point(self, x: Array, r: Array | None = None) -> Point:
        """x with its gradient, recomputed from the data; r is its residual, if that is known."""
        r = self.d - self.A.forward(x) if r is None else r
        return Point(x, self.backend.contiguous(self.A.adjoint(r)), self.backend.dot(r, r))

    def penalty_of(self, x: Array) -> Array:
        """The last term of the objective."""
        xp = self.backend.xp
        if self.transform is not None:
            return self.transform.value(x, self.penalty)
        sizes = xp.abs(x) if self.groups is None else self.groups.norms(x)
        return self.penalty.lam * xp.sum(self.penalty.weights * sizes, axis=-1)

    def objective(self, x: Array, r: Array | None = None) -> Array:
        """r is the residual, if that is known."""
        dot = self.backend.dot
        r = self.d - self.A.forward(x) if r is None else r
        value = dot(r, r) / 2 + self.penalty_of(x)
        if self.facts.ridge:
            value = value + dot(x, self.penalty.l2 * x) / 2
        return value if self.c is None else value + self.backend.xp.sum(self.c * x, axis=-1)


def _column_sizes(A: LinearMap, penalty: Penalty, groups: Groups | None) -> Array:
    backend = A.backend
    xp = backend.xp
    n = A.shape[1]
    if n == 0:
        return backend.zeros((1, 1))
    # Weights that differ may be making up for a few columns in other units.
    squares = A.column_squares() if penalty.weights.shape[1] > 1 else A.typical_squares()
    squares = xp.reshape(squares, (-1, squares.shape[-1]))
    if groups is None or squares.shape[1] == 1:
        return squares
    return groups.spread(groups.means(squares))


def _strays(xp: Vocabulary, v: Array) -> Array:
    return xp.largest(xp.maximum(v, xp.ratio(1.0, v)))


@fused
def _survey_columns(
    xp: Vocabulary, squares: Array, weights: Array, l2: Array, lb: Array, ub: Array
) -> list[Array]:
    """The metric, and the first of the Facts for each problem."""
    typical = xp.largest(squares)
    metric = xp.where(squares > 0, squares, xp.where(typical > 0, typical, 1.0))
    bounded = sum(xp.largest(xp.as_real(xp.isfinite(bound))) for bound in (lb, ub))
    offset = sum(xp.largest(xp.as_real(xp.isfinite(bound) & (bound != 0))) for bound in (lb, ub))
    facts = [
        _strays(xp, metric),
        xp.largest(metric) / xp.mean(metric),
        bounded,
        offset,
        xp.largest(lb) + xp.largest(-ub),
        xp.largest(weights),
        xp.sum(xp.as_real(weights == 0)),
        xp.largest(l2),
    ]
    # All get a row for each problem if any has one.
    nothing = 0 * xp.minimum(sum(facts), 1.0)
    return [metric + nothing, *(fact + nothing for fact in facts)]


@fused
def _survey_data(xp: Vocabulary, dd: Array, lam: Array, eps: float) -> list[Array]:
    """The noise, and the last of the Facts."""
    size = xp.sqrt(dd)
    zero_lams = xp.largest(xp.as_real(lam == 0))
    return [2 * ROUNDING * eps * size, _strays(xp, size), xp.largest(lam), zero_lams]


def unbounded(backend: Backend) -> tuple[Array, Array]:
    """The lb and ub of a penalty with no bounds."""
    return backend.full((1, 1), -math.inf), backend.full((1, 1), math.inf)
