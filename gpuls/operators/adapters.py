"""Matrices, other libraries' operators and pairs of functions as gpuls operators."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.generic import Backend
from gpuls.backends.maps import Functions, LinearMap
from gpuls.backends.placement import HOST, Home, cupy_home, home_of
from gpuls.operators.base import Operator, Planned
from gpuls.typing import Array

Product = Callable[[Array], Array]

ADJOINT_TOL = 1e-5  # lets float32 code pass


class Matrix(Planned):
    def __init__(self, matrix: Any) -> None:
        self._matrix = arrays.as_matrix("A", matrix)
        if self._matrix.ndim != 2:
            raise ValueError(f"A must have two dimensions, not shape {self._matrix.shape}")
        super().__init__(self._matrix.shape, arrays.is_complex(self._matrix))

    def _plan(self, backend: Backend) -> LinearMap:
        return arrays.bind_matrix(backend, self._matrix)


class Foreign(Operator):
    """The caller's code. It gets one vector at a time, as few functions name a batch axis."""

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Product,
        rmatvec: Product,
        dtype: Any,
        library: str = "",
    ) -> None:
        super().__init__(shape)
        self.dtype = np.result_type(np.float64 if dtype is None else dtype, np.float32)
        self._matvec, self._rmatvec, self._library = matvec, rmatvec, library

    def _home(self, default: Home) -> Home:
        """Where the functions want their arrays."""
        return (
            HOST
            if self._library == "scipy"
            else cupy_home()
            if self._library == "cupyx"
            else default
        )

    def _bind(self, backend: Backend, home: Home) -> LinearMap:
        xp, home = backend.xp, self._home(home)

        def one(function: Product, v: Array, size: int) -> Array:
            try:
                out = function(home.give(backend, backend.copy(v)))
            except NotImplementedError as error:
                raise ValueError(
                    f"the operator A needs both matvec and rmatvec: {error}"
                ) from error
            out = arrays.to_backend(backend, arrays.as_numeric("an operator's product", out))
            if math.prod(out.shape) != size:
                raise ValueError(f"the operator A of shape {self.shape} returned shape {out.shape}")
            if backend.is_complex(out) and not backend.is_complex(v):
                raise ValueError("the operator A returned complex values, but its dtype is real")
            return xp.astype(xp.reshape(out, (size,)), v.dtype, copy=True)

        def each(function: Product, size: int) -> Product:
            def apply(v: Array) -> Array:
                if v.ndim == 1:
                    return one(function, v, size)
                rows = [one(function, v[i, :], size) for i in range(v.shape[0])]
                return rows[0][None, :] if len(rows) == 1 else xp.stack(rows)

            return apply

        p, n = self.shape
        A = Functions(backend, self.shape, each(self._matvec, p), each(self._rmatvec, n))
        A.is_complex = arrays.is_complex(self)
        return A


def is_operator(A: Any) -> bool:
    return isinstance(A, Operator) or (hasattr(A, "matvec") and hasattr(A, "shape"))


def as_operator(A: Any) -> Operator:
    """A matrix, or a SciPy, CuPy or PyLops operator, as one that composes with gpuls's own."""
    if isinstance(A, Operator):
        return A
    if not is_operator(A):
        return Matrix(A)
    if not hasattr(A, "rmatvec"):
        raise ValueError("the operator A needs both matvec and rmatvec")
    libraries = {cls.__module__.partition(".")[0] for cls in type(A).__mro__}
    library = next((name for name in ("pylops", "cupyx", "scipy") if name in libraries), "")
    return Foreign(A.shape, A.matvec, A.rmatvec, getattr(A, "dtype", None), library)


def from_functions(
    shape: tuple[int, int], matvec: Product, rmatvec: Product, *, dtype: Any = None
) -> Operator:
    """The operator with A x = matvec(x) and A^H y = rmatvec(y).

    The functions get one vector at a time, in the array type and place of the solve's data.
    Give a complex `dtype` if the operator is complex.
    """
    if len(shape) != 2 or min(shape) < 0:
        raise ValueError(f"shape must be (rows, columns), not {shape!r}")
    return Foreign(shape, matvec, rmatvec, dtype)


def adjoint_error(A: LinearMap) -> float:
    """The relative mismatch of <Ax, y> and <x, A'y> for one pair of test vectors."""
    backend, (p, n) = A.backend, A.shape

    def probe(size: int, seed: int) -> Array:
        v = backend.uniform(size, seed) - 0.5
        if A.is_complex:
            return backend.as_complex(v) + 1j * backend.as_complex(backend.signs(size, seed + 2))
        return v

    x = probe(n, 101)
    Ax = A.forward(x)
    # With Ax as a part of y the inner product is large, so a wrong scale shows at any size.
    y = probe(p, 102) + backend.ratio(backend.full(1, math.sqrt(p) / 2), backend.norm(Ax)) * Ax
    left, right = backend.read(backend.dot(Ax, y), backend.dot(x, A.adjoint(y)))
    return abs(left - right) / (abs(left) + abs(right) or 1.0)


def require_adjoint(name: str, A: LinearMap, tol: float = ADJOINT_TOL) -> float:
    error = adjoint_error(A)
    if not math.isfinite(error):
        raise ValueError(f"the operator {name} returned NaN or infinity")
    if error > tol:
        raise ValueError(
            f"the operator {name} fails the adjoint test: <Ax, y> and <x, A'y> differ by "
            f"{error:.1e} of their size. rmatvec must be the conjugate transpose of matvec."
        )
    return error


def check_adjoint(A: Any, *, tol: float = ADJOINT_TOL, like: Any = None) -> float:
    """Return the relative error of the dot test, or raise ValueError if it is over `tol`.

    `like` is an array of the type and place that the operator should be given.
    """
    home = home_of(like)
    backend = home.backend()
    with backend.active():
        return require_adjoint("A", as_operator(A)._bind(backend, home), tol)
