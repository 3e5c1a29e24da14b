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

MAX_DENSE = 2000  # A sparse J with up to this many columns may have a dense normal matrix.
MAX_PAIRS = 200  # J'J is kept sparse if it takes at most this many products for each entry of J.
CG_GOAL = 1e-8  # CG cuts the residual of the Newton step to this share.

# The search for negative curvature.
JOLT = 1e-6  # This share of its start is random, so that it cannot miss a direction by symmetry.
LOOKS = 12
STEPS = 4  # It takes this many steps of inverse iteration between two looks.
BENDS_DOWN = 1e-4  # A curvature counts as negative from this share of the size of G.

# The shift that makes the Hessian definite, in sizes of G.
FIRST_SHIFT = 1e-2
SHIFTS = 40

# A ridge of this many eps covers a lack of rank.
# It grows with the shift, in case G is not to blame.
RIDGE = 16
RIDGE_GROWTH = 1e4

# It factors the Hessian plus the given diagonal, and returns the solve. None means indefinite.
Factorizer = Callable[[Array], Product | None]


class TrustModel:
    """Refactored at each point. Steps are measured in the norm |scales d|."""

    def __init__(self, backend: Backend, monitor: Monitor, may_factor: bool) -> None:
        self.backend = backend
        self.monitor = monitor
        self.may_factor = may_factor
        self.solver = "cg"
        self._ldl = BlockLdl(backend)
        self._shift = 0.0
        self._cost = -1.0  # The cost of a sparse factor is estimated once.

    def update(self, G: LinearMap | None, J: LinearMap, V: Array, g: Array, scales: Array) -> None:
        xp = self.backend.xp
        self._G = G
        self._J = J
        self._V = V
        self._scales = scales
        self.g = g

        diagonal = J.weighted_squares(V)
        diagonal = xp.where(diagonal > 0, diagonal, xp.mean(V) * scales * scales)
        attempt = self._factorizer()
        self.solve = self._by_cg(diagonal) if attempt is None else self._shifted(attempt, diagonal)
        self.newton = -self.solve(g)
        is_indefinite = attempt is not None and self._shift > 0
        self.escape = self._negative_curvature() if is_indefinite else None

    def _by_cg(self, diagonal: Array) -> Product:
        backend = self.backend
        if self._G is not None and self._G.explicit:
            diagonal = diagonal + backend.xp.abs(diagonal_of(self._G))

        def solve(b: Array) -> Array:
            goal = CG_GOAL * backend.norm(b)
            limit = 2 * b.shape[0] + 20
            return conjugate_gradient(
                backend, self.times, b, lambda r: r / diagonal, goal, limit, self.monitor
            )

        return solve

    def _negative_curvature(self) -> Array | None:
        """A unit direction in which the model bends down, by inverse iteration."""
        backend = self.backend
        s = self._scales
        length = backend.norm(s * self.newton) + backend.eps
        v = self.newton + JOLT * length * (backend.uniform(s.shape[0], 4) - 0.5) / s
        for _ in range(LOOKS):
            for _ in range(STEPS):
                v = self.solve(self._size * v)
                v = v / backend.norm(s * v)
            bend, size = backend.read(backend.dot(v, self.times(v)), backend.dot(v, self._size * v))
            if bend < -BENDS_DOWN * size:
                return v
        return None

    def _factorizer(self) -> Factorizer | None:
        """None if CG has to do."""
        G = self._G
        J = self._J
        if not (self.may_factor and J.explicit and (G is None or G.explicit)):
            return None
        if isinstance(J, Sparse):
            stays_sparse = J.pairs() <= MAX_PAIRS * J.entries and (
                G is None or isinstance(G, Sparse)
            )
            if stays_sparse and self.backend.has_ldl:
                H = J.weighted_gram(self._V)
                return self._sparse_factorizer(add_sparse(H, G) if isinstance(G, Sparse) else H)
            if J.shape[1] > MAX_DENSE:
                return None
        return self._dense_factorizer(J.gram(self._V) if G is None else J.gram(self._V) + G.dense())

    def _sparse_factorizer(self, H: Sparse) -> Factorizer | None:
        if self._cost < 0:
            self._cost = fill_cost(H)
        if self._cost > DEAR:
            return None
        self.solver = "ldl"

        def attempt(shift: Array) -> Product | None:
            factor = self._ldl.factor(shift, H)
            return factor.solve if factor.is_definite() else None

        return attempt

    def _dense_factorizer(self, H: Array) -> Factorizer:
        backend = self.backend
        self.solver = "cholesky"

        def attempt(shift: Array) -> Product | None:
            factor = backend.cholesky(backend.add_diagonal(H, shift))
            return factor.solve if backend.read(factor.ok)[0] else None

        return attempt

    def _shifted(self, attempt: Factorizer, diagonal: Array) -> Product:
        """Add the least multiple of G's size that makes the Hessian definite, to a factor of 4."""
        xp = self.backend.xp
        ridge = RIDGE * self.backend.eps * diagonal
        size = xp.zeros_like(ridge)
        if self._G is not None:
            size = xp.sqrt(self._G.weighted_squares(self._scales**-2)) * self._scales
        self._size = size
        shift = 0.0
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
        backend = self.backend
        s = self._scales
        newton = self.newton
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
        dot = self.backend.dot
        s = self._scales
        a, b, c = self.backend.read(dot(s * leg, s * leg), dot(s * leg, s * d), dot(s * d, s * d))
        room = max(radius**2 - c, 0.0)
        return d + room / (b + math.copysign(math.sqrt(b * b + a * room), b) or 1.0) * leg
