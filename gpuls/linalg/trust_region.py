"""The quadratic model  g'd + d'(G + J'VJ)d / 2,  and its dog-leg step (Powell; Dennis and Mei)."""

from __future__ import annotations

import math
from collections.abc import Callable

from gpuls.backends.generic import Backend
from gpuls.linalg.kkt import diagonal_of
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.linalg.sparse_kkt import DEAR, BlockLdl, fill_cost
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import Sparse, add_sparse
from gpuls.progress import Monitor
from gpuls.typing import Array, Product

MAX_DENSE = 2000  # columns of a sparse J whose normal matrix may be dense
MAX_PAIRS = 200  # for each entry of J; beyond this J'J is not kept sparse
CG_GOAL = 1e-8
# The search for negative curvature: a random share of its start, its looks and the steps between
# them, and the least bend that counts, relative to the size of G.
JOLT, LOOKS, STEPS, BENDS_DOWN = 1e-6, 12, 4, 1e-4
# The shift that makes the Hessian definite, in sizes of G: the first, and the most tries. The
# ridge, in eps, covers a lack of rank, and grows with the shift in case G is not to blame.
FIRST_SHIFT, SHIFTS, RIDGE, RIDGE_GROWTH = 1e-2, 40, 16, 1e4


class TrustModel:
    """Refactored at each point. Steps are measured in the norm |scales d|."""

    def __init__(self, backend: Backend, monitor: Monitor, may_factor: bool) -> None:
        self.backend, self.monitor, self.may_factor = backend, monitor, may_factor
        self._ldl, self._shift = BlockLdl(backend), 0.0
        self.solver, self._cost = "cg", -1.0

    def update(self, G: LinearMap | None, J: LinearMap, V: Array, g: Array, scales: Array) -> None:
        backend, xp = self.backend, self.backend.xp
        self._G, self._J, self._V, self.g, self._scales = G, J, V, g, scales
        diagonal, attempt = J.weighted_squares(V), self._factorizer()
        diagonal = xp.where(diagonal > 0, diagonal, xp.mean(V) * scales * scales)
        if attempt is None:
            positive = diagonal + (xp.abs(diagonal_of(G)) if G is not None and G.explicit else 0.0)
            self.solve = lambda b: conjugate_gradient(
                backend,
                self.times,
                b,
                lambda r: r / positive,
                CG_GOAL * backend.norm(b),
                2 * b.shape[0] + 20,
                self.monitor,
            )
        else:
            self.solve = self._shifted(attempt, diagonal)
        self.newton = -self.solve(g)
        self.escape = self._negative_curvature() if attempt is not None and self._shift else None

    def _negative_curvature(self) -> Array | None:
        """A unit direction in which the model bends down, by inverse iteration."""
        backend, s = self.backend, self._scales
        v = (
            self.newton
            + JOLT
            * (backend.norm(s * self.newton) + backend.eps)
            * (backend.uniform(s.shape[0], 4) - 0.5)
            / s
        )
        for _ in range(LOOKS):
            for _ in range(STEPS):
                v = self.solve(self._size * v)
                v = v / backend.norm(s * v)
            bend, size = backend.read(backend.dot(v, self.times(v)), backend.dot(v, self._size * v))
            if bend < -BENDS_DOWN * size:
                return v
        return None

    def _factorizer(self) -> Callable[[Array], Product | None] | None:
        """A function that factors the Hessian plus a diagonal, or gives None if indefinite."""
        backend, G, J, V, n = self.backend, self._G, self._J, self._V, self._J.shape[1]
        if not (self.may_factor and J.explicit and (G is None or G.explicit)):
            return None
        stays_sparse = (
            isinstance(J, Sparse)
            and J.pairs() <= MAX_PAIRS * J.entries
            and (G is None or isinstance(G, Sparse))
        )
        if stays_sparse and backend.has_ldl:
            assert isinstance(J, Sparse)
            H = J.weighted_gram(V)
            H = add_sparse(H, G) if isinstance(G, Sparse) else H
            self._cost = fill_cost(H) if self._cost < 0 else self._cost
            if self._cost > DEAR:
                return None
            self.solver = "ldl"
            return lambda h: (
                factor.solve if (factor := self._ldl.factor(h, H)).is_definite() else None
            )
        if n > MAX_DENSE and isinstance(J, Sparse):
            return None
        M, self.solver = J.gram(V) if G is None else J.gram(V) + G.dense(), "cholesky"
        return lambda h: (
            factor.solve
            if backend.read((factor := backend.cholesky(backend.add_diagonal(M, h))).ok)[0]
            else None
        )

    def _shifted(self, attempt: Callable[[Array], Product | None], diagonal: Array) -> Product:
        """Add the least multiple of G's size that makes the Hessian definite, to a factor of 4."""
        xp, ridge = self.backend.xp, RIDGE * self.backend.eps * diagonal
        size = (
            0.0 * ridge
            if self._G is None
            else xp.sqrt(self._G.weighted_squares(self._scales**-2)) * self._scales
        )
        shift, self._size = 0.0, size
        for _ in range(SHIFTS):
            self.monitor.tally.factorizations += 1
            if (solve := attempt(shift * size + (1 + RIDGE_GROWTH * shift) * ridge)) is not None:
                self._shift = shift
                return solve
            shift = 4 * shift if shift else max(self._shift / 4, FIRST_SHIFT)
        return lambda b: b / diagonal

    def times(self, d: Array) -> Array:
        product = self._J.adjoint(self._V * self._J.forward(d))
        return product if self._G is None else product + self._G.forward(d)

    def fall(self, d: Array) -> Array:
        """The decrease that the model predicts."""
        return -self.backend.dot(d, self.g + self.times(d) / 2)

    def dog_leg(self, radius: float) -> Array:
        """Their Algorithm A: along the gradient to the Cauchy point, then towards Newton's step."""
        backend, s, newton = self.backend, self._scales, self.newton
        down = -self.g / (s * s)
        slope, bend, reach, length = backend.read(
            -backend.dot(self.g, down),
            backend.dot(down, self.times(down)),
            backend.norm(s * down),
            backend.norm(s * newton),
        )
        if 0 < length <= radius or reach == 0:
            return newton if self.escape is None else self._to_boundary(newton, self.escape, radius)
        if not (bend > 0 and slope / bend * reach < radius):
            return radius / reach * down
        cauchy = slope / bend * down
        if not 0 < length < math.inf:
            return cauchy
        return self._to_boundary(cauchy, newton - cauchy, radius)

    def _to_boundary(self, d: Array, leg: Array, radius: float) -> Array:
        """d extended along the line of `leg`, the nearer way, to the edge of the trust region."""
        dot, s = self.backend.dot, self._scales
        a, b, c = self.backend.read(dot(s * leg, s * leg), dot(s * leg, s * d), dot(s * d, s * d))
        room = max(radius**2 - c, 0.0)
        return d + room / (b + math.copysign(math.sqrt(b * b + a * room), b) or 1.0) * leg
