"""The group lasso and its proof:  |A x - d|^2 / 2 + lam sum(weight |group of x|) + l2 |x|^2 / 2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.state import Penalty, Sums
from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.maps.base import LinearMap
from gpuls.maps.groups import Groups
from gpuls.typing import Array


@dataclass(frozen=True)
class GroupLasso(Lasso):
    """The penalty's weights and the metric are given for each variable, and alike in a group."""

    groups: Groups
    weights: Array
    """For each group."""
    scales: Array
    """The metric for each group."""

    @classmethod
    def of(cls, A: LinearMap, d: Array, penalty: Penalty, groups: Groups) -> GroupLasso:
        """From a penalty with a weight for each group."""
        backend, weights = A.backend, A.backend.zeros(groups.count) + penalty.weights
        plain = Lasso.build(A, d, penalty._replace(weights=groups.spread(weights)))
        scales = groups.means(plain.metric + backend.zeros(A.shape[1]))
        fields = vars(plain) | {"metric": groups.spread(scales)}
        return cls(**fields, groups=groups, weights=weights, scales=scales)

    def take(self, rows: Array) -> GroupLasso:
        part: Any = super().take(rows)
        return replace(part, scales=self.groups.means(part.metric)) if self.A.stacked else part

    def on_groups(self, chosen: Array) -> tuple[GroupLasso, Array]:
        """The problem in these groups alone, and their variables."""
        xp, (groups, index) = self.backend.xp, self.groups.some(chosen)
        part: Any = self.on_columns(index)
        weights, scales = (xp.take(v, chosen, axis=-1) for v in (self.weights, self.scales))
        A = self.A.take_columns(index)
        return replace(part, A=A, groups=groups, weights=weights, scales=scales), index

    def sums(self, point: LassoPoint) -> Sums:
        backend, (x, g, rr), (lam, _, l2, _, _) = self.backend, point, self.penalty
        sums = map(self.groups.sums, _products(backend, x, g, l2))
        rows = (v[:, None] for v in (rr, lam, self.noise))
        data = self.weights, self.scales, self.groups.sizes, l2, backend.eps
        return Sums(*(v[:, 0] for v in _gap(backend, *sums, *rows, *data)))

    def _penalised(self, x: Array) -> Array:
        return self.backend.xp.sum(self.weights * self.groups.norms(x), axis=-1)


@fused
def _products(xp: Vocabulary, x: Array, g: Array, l2: float) -> tuple[Array, Array, Array]:
    pull = g - l2 * x
    return xp.inner(x, x), xp.inner(pull, pull), xp.inner(x, pull)


@fused
def _gap(xp: Vocabulary, xx: Array, pp: Array, xp_: Array, *values: Any) -> tuple[Array, ...]:
    """As `Kernels.fenchel_sums`, with the l2 term as more rows of A."""
    rr, lam, noise, weights, scales, sizes, l2, eps = values
    level, size, pull, rr = lam * weights, xp.sqrt(xx), xp.sqrt(pp), rr + l2 * xp.sum(xx)
    alpha = 1 / xp.maximum(xp.largest(xp.ratio(pull, level)) * (1 + 4 * eps), 1.0)
    loose = xp.where(level > 0, 0.0, xp.maximum(pull - noise * xp.sqrt(scales * sizes), 0.0))
    terms = xp.where(level > 0, xp.maximum(level * size - alpha * xp_, 0.0), loose * size)
    gap = (1 - alpha) ** 2 * rr / 2 + xp.sum(terms)
    return rr / 2 + xp.dot(level, size), gap, xp.largest(xp.ratio(loose, xp.sqrt(scales)))
