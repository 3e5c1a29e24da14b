"""Solvers for  minimize |A e - r|^2 / 2 + sum(l2 e^2) / 2 + f'e  on chosen columns of A.

Each takes the residual r and the whole descent slope g = A'r - f, and uses whichever suits it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Protocol

from gpuls.linalg.basis import ILL_CONDITIONED, normal_solver, orthonormal_basis, unit_scales
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.linalg.sparse_kkt import DEAR, BlockLdl, fill_cost
from gpuls.maps.base import LinearMap, Selection
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import Sparse, as_sparse
from gpuls.progress import Monitor
from gpuls.typing import Array

MAX_GRAM = 5000  # A sparse A gets a dense Gram matrix up to this order.
SPARSE_RIDGE = 1e-13  # This share of the diagonal is added, for a face that lacks rank.
MAX_PAIRS = 100  # A'A is kept sparse if it takes at most this many products for each entry of A.

# With a factorization as its preconditioner, CG has these steps to gain this reduction.
FACTORED_STEPS = 100
FACTORED_GOAL = 1e-3

FAR_DEARER = 1000  # A factorization is dear if it costs more than this many products.
CALL_COST = 2e4  # The Python around a product takes as long as this many entries.
TRIAL = 200  # CG gets this many steps on a sparse face, before a dear factorization.


class Step(Protocol):
    def __call__(self, r: Array, f: Array, g: Array, tol: Array) -> Array:
        """The minimizer; `tol` bounds the norm of the slopes left, for unit columns."""


class Faces:
    """Factors the problem on one set of free columns after another."""

    def __init__(self, A: LinearMap, l2: Array, monitor: Monitor) -> None:
        self.A = A
        self.l2 = l2
        self.monitor = monitor
        self.backend = A.backend
        self.squares = A.column_squares() + l2
        self.scales = unit_scales(self.backend, self.squares)
        self._ldl = BlockLdl(self.backend)
        self._is_affordable: bool | None = None
        self._trusts_cg = True
        self.max_steps = 10_000  # CG takes at most this many without a factorization.

    @functools.cached_property
    def gram(self) -> LinearMap | None:
        """A'A, where it is not much larger than A."""
        A = self.A
        p, n = A.shape
        if isinstance(A, Sparse) and A.pairs() <= MAX_PAIRS * A.entries and A.pairs() < 5 * n * n:
            return A.remember("sparse gram", A.sparse_gram)
        if A.explicit and n <= 2 * p and (isinstance(A, Dense) or n <= MAX_GRAM):
            return dense_map(self.backend, A.remember("gram", A.gram))
        return None

    def factor(self, is_free: Array) -> Step:
        backend = self.backend
        A = self.A
        free = Selection(backend, backend.nonzero(is_free), A.shape[1])
        if free.shape[0] == 0:
            return lambda r, f, g, tol: backend.xp.zeros_like(g)
        if isinstance(A, Dense):
            self.monitor.tally.factorizations += 1
            return self._dense(free)
        if not A.explicit:
            return self._iterative(free, None, self.max_steps)

        @functools.cache
        def factored() -> Step:
            inverse = self._sparse(free, backend.as_real(is_free))
            self.monitor.tally.factorizations += inverse is not None
            return self._iterative(
                free, inverse, self.max_steps if inverse is None else FACTORED_STEPS
            )

        if not self._is_worth_a_trial(free):
            return factored()

        def step(r: Array, f: Array, g: Array, tol: Array) -> Array:
            if self._trusts_cg:
                self.monitor.uses("cg")
                before = A.tally.products
                e = self._iterative(free, None, TRIAL)(r, f, g, tol)
                self._trusts_cg = A.tally.products - before < 2 * TRIAL
            return e if self._trusts_cg else factored()(r, f, g, tol)

        return step

    def _is_worth_a_trial(self, free: Selection) -> bool:
        """Whether the face would fill in, and its dense factor cost far more than some CG steps."""
        size = free.shape[0]
        is_dear = size <= MAX_GRAM and size**3 > FAR_DEARER * TRIAL * (self.A.entries + CALL_COST)
        return self._trusts_cg and is_dear and not self._can_afford_ldl(free)

    def _dense_gram(self, free: Selection, ridge: Array) -> Array:
        index = free.index
        G = (
            self.A.take_columns(index).gram()
            if 8 * free.shape[0] < self.A.shape[1] or self.gram is None
            else self.gram.take_rows(index).take_columns(index).dense()
        )
        return self.backend.add_diagonal(G, free.forward(ridge))

    def _dense(self, free: Selection) -> Step:
        """Cholesky where it is safe, as the caller refines against A; and else QR."""
        backend = self.backend
        xp = backend.xp
        l2 = free.forward(self.l2)
        [has_l2] = backend.read(xp.any(l2 > 0))
        if has_l2 or free.shape[0] <= self.A.shape[0]:
            solve, growth = normal_solver(backend, self._dense_gram(free, self.l2))
            if growth < ILL_CONDITIONED:
                return lambda r, f, g, tol: free.adjoint(solve(free.forward(g)))
        columns = self.A.take_columns(free.index).dense()
        if has_l2:
            columns = xp.concat([columns, backend.eye(free.shape[0]) * xp.sqrt(l2)])
        Q, T, _ = orthonormal_basis(backend, columns)
        Q = Q[: self.A.shape[0], :]
        return lambda r, f, g, tol: free.adjoint((r @ Q - free.forward(f) @ T) @ T.T)

    def _can_afford_ldl(self, free: Selection) -> bool:
        """The first large face decides for all. Each is factored anew, so the bar is low."""
        if self._is_affordable is None and self.backend.has_ldl and free.shape[0] > MAX_GRAM / 2:
            if self.gram is None:
                cost = fill_cost(None, self.A.take_columns(free.index))
            else:
                cost = fill_cost(self.gram.take_rows(free.index).T.take_rows(free.index))
            self._is_affordable = cost <= max(DEAR / 10, FAR_DEARER * self.A.entries)
        return self.backend.has_ldl and self._is_affordable is not False

    def _sparse(self, free: Selection, mask: Array) -> Callable[[Array], Array] | None:
        """An approximate inverse of the face's Gram matrix. The ridge covers a lack of rank."""
        backend = self.backend
        xp = backend.xp
        G = self.gram
        p, n = self.A.shape
        share = max(SPARSE_RIDGE, 10 * backend.eps)
        ridge = self.l2 + share * xp.where(self.squares > 0, self.squares, 1.0)
        is_narrow = G is None and free.shape[0] <= min(n / 8, MAX_GRAM / 2)
        if is_narrow or isinstance(G, Dense) or not self._can_afford_ldl(free):
            fits = free.shape[0] <= MAX_GRAM
            if not isinstance(G, Dense):
                self.monitor.uses("cholesky" if fits else "cg")
            return backend.cholesky(self._dense_gram(free, ridge)).solve if fits else None
        if isinstance(G, Sparse) and backend.analyses_quickly:
            part = G if free.shape[0] == n else G.take_rows(free.index).T.take_rows(free.index)
            return BlockLdl(backend).factor(free.forward(ridge), part).solve
        # Fixed columns are zeroed, so one analysis serves every face. Without a Gram matrix the
        # residual stays a variable, and dense rows cause no fill.
        if isinstance(G, Sparse):
            ldl = self._ldl.factor(ridge, G.scaled(mask, mask))
            padding = backend.zeros(0)
        else:
            padding = backend.zeros(p)
            ldl = self._ldl.factor(
                100 * ridge - 99 * self.l2, None, padding + 1, as_sparse(self.A).scaled(None, mask)
            )
        return lambda g: free.forward(ldl.solve(xp.concat([free.adjoint(g), padding]))[:n])

    def _iterative(
        self, free: Selection, inverse: Callable[[Array], Array] | None, limit: int
    ) -> Step:
        """CG against A itself, so an inexact factorization costs iterations and not accuracy."""
        backend = self.backend
        s = free.forward(self.scales)
        l2 = free.forward(self.l2)
        safe = backend.xp.where(s > 0, s, 1.0)
        limit = min(limit, 4 * free.shape[0] + 20)

        def K(u: Array) -> Array:
            return s * (free.forward(self.A.normal(free.adjoint(s * u))) + l2 * s * u)

        def precondition(v: Array) -> Array:
            return v if inverse is None else inverse(v / safe) / safe

        def step(r: Array, f: Array, g: Array, tol: Array) -> Array:
            b = s * free.forward(g)
            u = backend.xp.zeros_like(b)
            if inverse is not None:
                # A plain solve usually suffices. CG would go on to chase rounding errors along the
                # null space, if there is one.
                tol = backend.xp.maximum(tol, FACTORED_GOAL * backend.norm(b))
                u = precondition(b)
                b = b - K(u)
            if backend.read(backend.norm(b) > tol)[0]:
                u = u + conjugate_gradient(backend, K, b, precondition, tol, limit, self.monitor)
            return free.adjoint(s * u)

        return step
