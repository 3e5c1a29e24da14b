"""The caller's residual function, with differences in place of missing derivatives."""

from __future__ import annotations

import math
from typing import Any

from gpuls.certificates.constraints import thinned
from gpuls.certificates.first_order import Linearization
from gpuls.certificates.tolerances import ROUNDING
from gpuls.linalg.differences import Colouring
from gpuls.linalg.stepping import adaptive_jacobian, representable, with_far_rows
from gpuls.maps.base import Functions, LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse, add_sparse, as_sparse
from gpuls.methods.outliers import drawn_in, usual_size
from gpuls.pipeline.read.call import Call
from gpuls.pipeline.read.functions import Caller
from gpuls.typing import Array

# Beyond this many calls at each point, the second-order term is left out.
MAX_CURVATURE_CALLS = 1000

JACOBIAN_CALLS = 5  # A call of jac is taken to cost this many calls of fun.

# A variable near zero is first taken to have this share of the start's size, or of 1.
LEAST_SIZE = 0.1

# Without this floor, steps would shrink for ever at a flat point of a square.
LEAST_STRETCH = 1e-30

# A row beyond this many times the usual residual and its terms needs difference steps of its own.
OUTLIER = 1e5


class ResidualFunctions:
    monitor: Any

    def __init__(self, call: Call, fun: Any, jac: Any, hess: Any, sparsity: Any, x0: Array) -> None:
        backend = call.backend
        xp = backend.xp
        self.backend = backend
        self.n = x0.shape[0]
        self._caller = Caller(call)
        self._fun = fun
        self._jac = jac
        self._hess = hess
        self.first = self._caller.array("fun(x0)", self._caller.call(fun, x0), None)
        if self.first.ndim != 1:
            raise ValueError(f"fun must return a vector, not shape {tuple(self.first.shape)}")
        call.require(xp.isfinite(self.first), "fun(x0) contains NaN or infinity")
        self.m = self.first.shape[0]
        self._stretch = xp.ones_like(x0)
        self._least = LEAST_SIZE * xp.where(x0 != 0, xp.minimum(xp.abs(x0), 1.0), 1.0)
        self._terms = 0.0
        pattern = None
        if sparsity is not None:
            pattern = as_sparse(self._caller.matrix("jac_sparsity", sparsity, (self.m, self.n)))
        # The groups for the Jacobian's differences, and those of the non-zeros seen so far.
        self._groups = self._seen = Colouring(backend, self.n, pattern if self.n else None)

    def value(self, x: Array) -> Array:
        try:
            f = self._caller.call(self._fun, x)
        except (OverflowError, FloatingPointError, ZeroDivisionError):
            return self.backend.full(self.m, math.nan)
        return self._caller.array("fun(x)", f, (self.m,))

    def far_value(self, x: Array) -> Array:
        """At a point that no step led to, where fun may well refuse to be evaluated."""
        try:
            return self.value(x)
        except (ValueError, ArithmeticError, AssertionError):
            return self.backend.full(self.m, math.nan)

    def size(self, x: Array) -> Array:
        return self._stretch * self.backend.xp.maximum(self.backend.xp.abs(x), self._least)

    def _step(self, x: Array, root: int) -> Array:
        return representable(self.backend, x, self.backend.eps ** (1 / root) * self.size(x))

    def _given(self, x: Array) -> LinearMap:
        return self._caller.matrix("jac(x)", self._caller.call(self._jac, x), (self.m, self.n))

    def _on_pattern(self, J: LinearMap) -> Sparse:
        """J in the pattern of all non-zeros seen so far, which is wider if J has new ones."""
        pattern = self._seen.pattern
        if pattern is None:
            return as_sparse(J)
        return add_sparse(pattern.with_data(self.backend.zeros(pattern.entries)), as_sparse(J))

    def _by_differences(self, x: Array, f: Array) -> tuple[LinearMap, Array]:
        backend = self.backend
        first = self._step(x, 3)
        near = drawn_in(backend, f, OUTLIER * (usual_size(backend, f) + self._terms))
        J, h = adaptive_jacobian(self._groups, self.far_value, x, f, near, first)
        self._terms = usual_size(backend, J.row_terms(x))
        self._stretch = backend.xp.maximum(self._stretch * h / first, LEAST_STRETCH)
        return with_far_rows(self._groups, self.far_value, x, f, near, J, h)

    def linearize(self, x: Array, f: Array) -> Linearization:
        backend = self.backend
        xp = backend.xp
        J, doubt = (self._given(x), xp.zeros_like(x)) if self._jac else self._by_differences(x, f)
        if not backend.read(xp.all(xp.isfinite(J.column_squares())))[0]:
            raise ValueError(
                "jac(x) is not finite at a point where fun(x) is"
                if self._jac
                else "fun is not finite on either side of a point; give jac"
            )
        if self._jac and f is self.first:
            # A start of zero says nothing of a variable's units, but its column does.
            slopes = xp.sqrt(J.column_squares() / max(self.m, 1))
            reach = LEAST_SIZE * usual_size(backend, f) / slopes
            self._least = xp.where((x == 0) & (reach > 0) & xp.isfinite(reach), reach, self._least)
        if isinstance(J := thinned(J), Sparse):
            J = self._on_pattern(J)
            if self._seen.pattern is None or not J.shares_pattern(self._seen.pattern):
                self._seen = Colouring(backend, self.n, J)
        return Linearization(x, f, J.counted(self.monitor.tally), doubt)

    def curvature(self, at: Linearization, u: Array) -> LinearMap | None:
        backend = self.backend
        xp = backend.xp
        x, f, J, _ = at
        if self._hess is not None:
            return self._caller.matrix(
                "hess(x, u)", self._caller.call(self._hess, x, u), (self.n, self.n)
            )
        if not J.explicit:
            g = J.adjoint(u)
            reach = backend.eps**0.5 * backend.norm(self.size(x))

            def product(v: Array) -> Array:
                h = backend.ratio(reach, backend.norm(v))
                return backend.ratio(self._given(x + h * v).adjoint(u) - g, h)

            return Functions(backend, (self.n, self.n), product, product)
        groups = self._seen if isinstance(J, Sparse) else Colouring(backend, self.n, None)
        if groups.count * (JACOBIAN_CALLS if self._jac else groups.count / 2) > MAX_CURVATURE_CALLS:
            return None
        if self._jac is None:
            h = self._step(x, 4)
            noise = 2 * ROUNDING * backend.eps * (xp.abs(f) + J.row_terms(x))
            return groups.curvature(groups.jacobian_changes(self.value, x, f, h, noise), u, h)
        h = self._step(x, 2)

        def change(colour: int) -> LinearMap:
            moved = self._given(x + groups.move(h, colour))
            if not isinstance(J, Sparse):
                return dense_map(backend, moved.dense() - J.dense())
            moved = self._on_pattern(moved)
            if moved.entries > J.entries:
                # Some entries are zero at x itself. They join the pattern later.
                keys = moved.rows * self.n + backend.as_index(moved.indices)
                places = xp.searchsorted(keys, J.rows * self.n + backend.as_index(J.indices))
                return J.with_data(xp.take(moved.data, places) - J.data)
            return J.with_data(moved.data - J.data)

        return groups.curvature(change, u, h)
