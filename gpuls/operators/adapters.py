"""Pairs of functions as operators, and the test that they are adjoint."""

from __future__ import annotations

import math
from typing import Any

from gpuls.backends.placement import home_of
from gpuls.maps.base import LinearMap
from gpuls.operators.base import Foreign, Matrix, Operator, as_operator
from gpuls.typing import Array, Product

# Pickles of format 1 look for Foreign and Matrix in this module.
__all__ = ["Foreign", "Matrix", "check_adjoint", "from_functions", "require_adjoint"]

ADJOINT_TOL = 1e-5  # This lets float32 code pass.


def from_functions(
    shape: tuple[int, int], matvec: Product, rmatvec: Product, *, dtype: Any = None
) -> Operator:
    """The operator with A x = matvec(x) and A^H y = rmatvec(y).

    The functions get one vector at a time, in the array type and place of the solve's data.
    Give a complex `dtype` if the operator is complex.

    Parameters
    ----------
    shape : (p, n)
    matvec, rmatvec : function
    dtype : dtype

    Returns
    -------
    Operator

    Examples
    --------
    >>> A = from_functions((2, 2), lambda x: x[::-1], lambda y: y[::-1])
    >>> (A @ [1, 2]).tolist()
    [2.0, 1.0]
    """
    if len(shape) != 2 or min(shape) < 0:
        raise ValueError(f"shape must be (rows, columns), not {shape!r}")
    return Foreign(shape, matvec, rmatvec, dtype)


def adjoint_error(A: LinearMap) -> float:
    """The relative mismatch of <Ax, y> and <x, A'y> for one pair of test vectors."""
    backend = A.backend
    p, n = A.shape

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

    Parameters
    ----------
    A : operator
    tol : float
    like : array

    Returns
    -------
    float

    Examples
    --------
    >>> check_adjoint(from_functions((2, 2), lambda x: 2 * x, lambda y: 2 * y)) < 1e-12
    True
    """
    home = home_of(like)
    backend = home.backend()
    with backend.active():
        return require_adjoint("A", as_operator(A)._bind(backend, home), tol)
