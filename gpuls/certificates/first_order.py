"""The first-order conditions for a local minimum of  sum |f(x)|:

    J'u = 0,   |u| <= 1,   u f = |f|.

J'u is measured against its own terms. That proves nothing where a column of J has faded or been
rounded to zero, as on a plateau. Those variables are moved over every scale instead, and must find
no descent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from gpuls.certificates.loss import CheckLoss, RowSums
from gpuls.certificates.tolerances import ROUNDING
from gpuls.certificates.verdict import Candidate, Verdict, of_one, relative
from gpuls.maps.base import LinearMap
from gpuls.typing import Array, Product

# The most of a column's terms that the error of its differences may be. At a vertex such an error
# moves nothing, and at a smooth minimum its square is the error in the objective.
MAX_DOUBT = 1e-4
# f is evaluated these shares of x away, and its departure from J there is taken as its rounding ...
NUDGES = (1e-12, -1e-12, 3e-13, -3e-13)
NEARLY_MET = 1e-9  # ... in the rows that are within this share of their terms.
# The moves of a variable, in its own size; or, from zero, in whatever units it has.
LADDER = sorted(
    {4.0**k for k in range(-20, 21)}
    | {k / 16 for k in range(1, 33)}
    | {1 - 2.0**-k for k in range(5, 40)}
)
LADDER_FROM_ZERO = [8.0**k for k in range(-40, 41)]
GROUPS = 16  # The variables are probed in at most this many groups.
NEARBY = 4  # A move is too long once f has changed by this many times the objective.


class Linearization(NamedTuple):
    x: Array
    f: Array
    J: LinearMap
    doubt: Array
    """For each column, the error that differences may have left in the sum of its entries."""

    def change(self, x: Array, f: Array) -> Array:
        """The change in f at another point. Where rounding has swallowed it, J knows better."""
        backend = self.J.backend
        xp = backend.xp
        linear = self.J.forward(x - self.x)
        is_swallowed = xp.abs(f - self.f - linear) <= 2 * backend.eps * xp.abs(self.f)
        return xp.where(is_swallowed, linear, f - self.f)

    def fall(self, change: Array) -> Array:
        """Of the objective, row by row, so that a far outlier does not round it away."""
        backend = self.J.backend
        xp = backend.xp
        f = self.f
        keeps_sign = xp.abs(change) < xp.abs(f)
        return xp.sum(
            xp.where(keeps_sign, -backend.sign(f) * change, xp.abs(f) - xp.abs(f + change))
        )


class Probe(NamedTuple):
    x: Array
    """The lowest point seen."""
    fall: float
    slope: float
    """What the first-order slope is worth over the longest nearby move, relative to f's change."""


@dataclass(frozen=True)
class FirstOrder:
    fun: Product
    eps: float

    def rows(
        self, at: Linearization, u: Array, noise: Array | float = 0.0
    ) -> tuple[RowSums, Array]:
        """The gap in u f = |f|, and whether f is zero to its rounding."""
        backend = at.J.backend
        xp = backend.xp
        terms = at.J.row_terms(at.x) + noise / self.eps
        ones = xp.ones_like(u)
        sums = CheckLoss(-ones, ones).sums(backend, at.f, u, terms, terms, self.eps)
        return sums, xp.all(xp.abs(at.f) <= 2 * ROUNDING * self.eps * terms)

    def judge(
        self, at: Linearization, u: Array, tol: float, may_search: bool
    ) -> tuple[Verdict, Array | None]:
        """The verdict, and a lower point if the search for one succeeded."""
        backend = at.J.backend
        xp = backend.xp
        zero = backend.zeros(())
        u = xp.maximum(xp.minimum(u, 1.0), -1.0)
        sums, is_zero = self.rows(at, u, self._noise(at))
        if backend.read(is_zero)[0]:
            # No point has a lower objective.
            point = Candidate(at.x, dual=0 * u)
            return of_one(backend, point, sums.objective, zero, zero, zero), None

        # Where J'u cancels among its terms, that proves stationarity. The rest are probed.
        lean = xp.abs(at.J.adjoint(u))
        terms = at.J.column_terms(u)
        is_strong = (lean <= tol * terms) & (terms > 0)
        doubt = xp.where(at.doubt > MAX_DOUBT * terms, at.doubt, 0.0)
        dual = backend.largest(xp.where(is_strong, backend.ratio(lean + doubt, terms), 0.0))
        gap = relative(backend, sums.gap, sums.scale)
        if not may_search:
            dual = xp.maximum(dual, backend.as_real(xp.any(~is_strong)))
        weak = backend.nonzero(~is_strong & may_search)
        groups = [weak[i::GROUPS] for i in range(min(GROUPS, weak.shape[0]))]
        probes = [self._probe(at, lean, group, sums) for group in groups]
        lowest = max(probes, key=lambda probe: probe.fall, default=Probe(at.x, 0.0, 0.0))
        gap = gap + relative(backend, backend.full((), lowest.fall), sums.scale)
        dual = xp.maximum(dual, max((probe.slope for probe in probes), default=0.0))
        verdict = of_one(backend, Candidate(at.x, dual=u), sums.objective, gap, zero, dual)
        [allowed] = backend.read(sums.gap + tol * sums.scale)
        return verdict, lowest.x if lowest.fall > NEARBY * allowed else None

    def _noise(self, at: Linearization) -> Array:
        """The rounding in f from constants that J does not show."""
        xp = at.J.backend.xp
        noise = xp.zeros_like(at.f)
        is_near = xp.abs(at.f) <= NEARLY_MET * at.J.row_terms(at.x)
        for nudge in NUDGES:
            x = at.x + nudge * at.x
            error = xp.abs(self.fun(x) - at.f - at.J.forward(x - at.x))
            noise = xp.where(is_near & (error > noise) & (error < math.inf), error, noise)
        return noise / ROUNDING

    def _probe(self, at: Linearization, lean: Array, group: Array, sums: RowSums) -> Probe:
        """Move these variables both ways, by ever longer steps, for as long as f stays nearby."""
        backend = at.J.backend
        xp = backend.xp
        sizes = xp.abs(xp.take(at.x, group))
        [has_zero] = backend.read(xp.any(sizes == 0))
        unit = backend.put(xp.zeros_like(at.x), group, xp.where(sizes > 0, sizes, 1.0))
        objective, worth = backend.read(sums.objective, backend.dot(lean, unit))
        lowest = at.x
        most = 0.0
        steepest = 0.0
        for way in (1.0, -1.0):
            for step in LADDER_FROM_ZERO if has_zero else LADDER:
                x = at.x + way * step * unit
                change = at.change(x, self.fun(x))
                changed = backend.dot(backend.as_real(change != 0), xp.abs(at.f))
                blur = ROUNDING * backend.eps * changed
                fall, response = backend.read(at.fall(change) - blur, xp.sum(xp.abs(change)))
                if not response <= NEARBY * objective:
                    break
                if fall > most:
                    lowest = x
                    most = fall
                steepest = max(steepest, response / step)
        return Probe(lowest, most, worth / steepest if steepest else math.inf if worth else 0.0)
