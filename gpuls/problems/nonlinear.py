"""Nonlinear l1 fitting."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from gpuls.backends import arrays
from gpuls.linalg.differences import Groups
from gpuls.linalg.trust_region import Model
from gpuls.maps.base import Functions, LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse, add_sparse, as_sparse
from gpuls.methods.nonlinear_l1 import Barrier, Stationary, grade, minimize
from gpuls.options import Callback, Options, check_choice
from gpuls.pipeline.batch import Batch, Chunk
from gpuls.pipeline.call import Call
from gpuls.pipeline.functions import Caller
from gpuls.problems.constrained import thinned
from gpuls.problems.report import FIGURES, Report
from gpuls.result import Result
from gpuls.typing import Array

# Beyond this many calls at each point, the second-order term is left out.
MAX_CURVATURE_CALLS = 1000


def solve_nonlinear_l1(
    fun: Callable[[Any], Any],
    x0: Any,
    *,
    jac: Callable[[Any], Any] | None = None,
    jac_sparsity: Any = None,
    hess: Callable[[Any, Any], Any] | None = None,
    max_step: float | None = None,
    linear_solver: str = "auto",
    device: str | None = None,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Find a local minimizer of sum(|fun(x)|), starting from x0.

    `jac(x)` returns the Jacobian as a matrix or an operator. Without it differences are used,
    grouped by the non-zeros of `jac_sparsity` if that is given. `hess(x, u)` returns the sum of
    u[i] times the Hessian of fun(x)[i], and is otherwise found by differences too. No step is
    longer than `max_step`. `linear_solver` is "auto" or "cg".
    """
    options = Options(device, tol, max_iter, time_limit, verbose, callback)
    check_choice("method", method, ("auto", "trust-region"))
    check_choice("linear_solver", linear_solver, ("auto", "cg"))
    for name, function in (("fun", fun), ("jac", jac), ("hess", hess)):
        if not callable(function) and (function is not None or name == "fun"):
            raise ValueError(f"{name} must be callable")
    if max_step is not None and not (isinstance(max_step, Real) and max_step > 0):
        raise ValueError(f"max_step must be a positive number, not {max_step!r}")
    x0 = arrays.as_numeric("x0", x0)
    if x0.ndim != 1:
        raise ValueError(f"x0 must be a vector, not of shape {tuple(x0.shape)}")
    call, n = Call(options, [x0], [], 0), x0.shape[0]
    backend, xp = call.backend, call.backend.xp
    with call.running():
        x = call.vector("x0", x0, n)
        residuals = _Residuals(call, fun, jac, hess, jac_sparsity, x)
        call.notes.append("The optimum is local: another x0 may lead to a lower objective.")

        def solve(chunk: Chunk) -> Report:
            f, residuals.monitor = residuals.first, chunk.monitor
            [objective] = backend.read(xp.sum(xp.abs(f)))
            found = Stationary(x, backend.sign(f), objective, 0.0, 0.0)
            if n and objective:
                model = Model(backend, chunk.monitor, may_factor=linear_solver == "auto")
                barrier = Barrier(residuals, model, x, f)
                found = minimize(
                    barrier,
                    call.tol / (1 + call.single),
                    max_step or math.inf,
                    chunk.monitor,
                    2000 + 10 * n,
                )
                chunk.monitor.uses(f"trust-region/{model.solver}")
                if call.single:
                    f = residuals.value(near := call.rounded(found.x))
                    found = grade(
                        near,
                        f,
                        residuals.jacobian(near, f),
                        found.u,
                        residuals.size(near),
                        call.eps,
                    )
            figures = found.objective, found.gap, 0.0, found.dual_residual, found.error
            named = {name: backend.full(1, v) for name, v in zip(FIGURES, figures, strict=True)}
            return Report(found.x[None, :], **named, vectors={"dual": found.u[None, :]})

        return Batch(call, n).solve(f"solve_nonlinear_l1: {residuals.m} x {n}", solve)


class _Residuals:
    """The caller's functions, with differences in place of those that are missing."""

    monitor: Any

    def __init__(self, call: Call, fun: Any, jac: Any, hess: Any, sparsity: Any, x0: Array) -> None:
        backend, xp = call.backend, call.backend.xp
        self.backend, self.n, self._caller = backend, x0.shape[0], Caller(call)
        self._fun, self._jac, self._hess = fun, jac, hess
        self.first = self._caller.array("fun(x0)", self._caller.call(fun, x0), None)
        if self.first.ndim != 1:
            raise ValueError(f"fun must return a vector, not shape {tuple(self.first.shape)}")
        call.require(xp.isfinite(self.first), "fun(x0) contains NaN or infinity")
        self.m, self._typical = self.first.shape[0], xp.where(x0 != 0, xp.abs(x0), 1.0)
        pattern = (
            None
            if sparsity is None
            else as_sparse(self._caller.matrix("jac_sparsity", sparsity, (self.m, self.n)))
        )
        # The groups for the Jacobian's differences, and those of the non-zeros seen so far.
        self._groups = self._seen = Groups(backend, self.n, pattern if self.n else None)

    def value(self, x: Array) -> Array:
        try:
            f = self._caller.call(self._fun, x)
        except (OverflowError, FloatingPointError, ZeroDivisionError):
            return self.backend.full(self.m, math.nan)
        return self._caller.array("fun(x)", f, (self.m,))

    def size(self, x: Array) -> Array:
        xp = self.backend.xp
        return xp.maximum(xp.abs(x), xp.minimum(self._typical, 1.0) / 10)

    def _step(self, x: Array, root: int) -> Array:
        h = self.backend.eps ** (1 / root) * self.size(x)
        return (x + h) - x

    def _given(self, x: Array) -> LinearMap:
        return self._caller.matrix("jac(x)", self._caller.call(self._jac, x), (self.m, self.n))

    def _on_pattern(self, J: LinearMap) -> Sparse:
        """J in the pattern of all non-zeros seen so far, which is wider if J has new ones."""
        J, pattern = as_sparse(J), self._seen.pattern
        return (
            J
            if pattern is None
            else add_sparse(pattern.with_data(self.backend.zeros(pattern.entries)), J)
        )

    def jacobian(self, x: Array, f: Array) -> LinearMap:
        backend = self.backend
        J = (
            self._given(x)
            if self._jac
            else self._groups.jacobian(self.value, x, f, self._step(x, 3))
        )
        if not backend.read(backend.xp.all(backend.xp.isfinite(J.column_squares())))[0]:
            raise ValueError(
                "jac(x) is not finite at a point where fun(x) is"
                if self._jac
                else "fun is not finite on either side of a point; give jac"
            )
        if isinstance(J := thinned(J), Sparse):
            J = self._on_pattern(J)
            if self._seen.pattern is None or not J.shares_pattern(self._seen.pattern):
                self._seen = Groups(backend, self.n, J)
        return J.counted(self.monitor.tally)

    def curvature(self, x: Array, f: Array, J: LinearMap, u: Array) -> LinearMap | None:
        backend, xp, groups = self.backend, self.backend.xp, self._seen
        if self._hess is not None:
            return self._caller.matrix(
                "hess(x, u)", self._caller.call(self._hess, x, u), (self.n, self.n)
            )
        if not J.explicit:
            g, reach = J.adjoint(u), backend.eps**0.5 * backend.norm(self.size(x))

            def product(v: Array) -> Array:
                h = backend.ratio(reach, backend.norm(v))
                return backend.ratio(self._given(x + h * v).adjoint(u) - g, h)

            return Functions(backend, (self.n, self.n), product, product)
        groups = groups if isinstance(J, Sparse) else Groups(backend, self.n, None)
        if groups.count * (5 if self._jac else groups.count / 2) > MAX_CURVATURE_CALLS:
            return None
        if self._jac is None:
            h = self._step(x, 4)
            return groups.curvature(groups.jacobian_changes(self.value, x, f, h), u, h)
        h = self._step(x, 2)

        def change(colour: int) -> LinearMap:
            moved = self._given(x + groups.move(h, colour))
            if not isinstance(J, Sparse):
                return dense_map(backend, moved.dense() - J.dense())
            moved = self._on_pattern(moved)
            if moved.entries > J.entries:  # an entry that is zero at x itself; it joins later
                keys = moved.rows * self.n + backend.as_index(moved.indices)
                places = xp.searchsorted(keys, J.rows * self.n + backend.as_index(J.indices))
                return J.with_data(xp.take(moved.data, places) - J.data)
            return J.with_data(moved.data - J.data)

        return groups.curvature(change, u, h)
