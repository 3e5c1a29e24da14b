"""The public operator: a description of a linear map that can be bound to any backend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Number
from typing import Any, Self

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.generic import Backend
from gpuls.backends.placement import HOST, Home, cupy_home, home_of
from gpuls.maps import composite
from gpuls.maps.base import Functions, LinearMap, Scaling
from gpuls.maps.binding import bind_matrices, bind_matrix
from gpuls.maps.members import Members
from gpuls.typing import Array, Product


class Operator:
    """A p x n linear operator. `A @ x` takes a vector, an (n, k) batch or another operator.

    Attributes
    ----------
    shape : (p, n)
    dtype : float64 or complex128
    T, H : Operator
        The transpose and the adjoint.

    Examples
    --------
    >>> from gpuls.operators import DCT
    >>> (DCT(4).T @ DCT(4) @ [1, 2, 3, 4]).round(6).tolist()
    [1.0, 2.0, 3.0, 4.0]
    """

    __array_ufunc__ = None  # NumPy then leaves `matrix @ operator` to this class.
    _parts: tuple[Operator, ...] = ()
    _is_unitary = False
    _output: tuple[int, ...] = ()
    """The natural shape of its output, if it has one."""

    def __init__(self, shape: tuple[int, int], is_complex: bool = False) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = np.dtype(np.complex128 if is_complex else np.float64)

    def _bind(self, backend: Backend, home: Home) -> LinearMap:
        """This operator on a backend. The caller's own functions get arrays from `home`."""
        return self._compose([part._bind(backend, home) for part in self._parts])

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        """The map of an operator that is made of others, from the maps of those."""
        raise NotImplementedError

    def _make(self) -> object:
        """What operators of this class and shape must share to run as one, on stacked arrays."""
        return [part.shape for part in self._parts]

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        """The stack of operators of one make."""
        if not members[0]._parts:
            return Members([member._bind(backend, home) for member in members])
        places = zip(*(member._parts for member in members), strict=True)
        return members[0]._compose([bind_stack(parts, backend, home) for parts in places])

    def _leaves(self) -> list[Operator]:
        return [leaf for part in self._parts for leaf in part._leaves()] or [self]

    def __matmul__(self, other: Any) -> Any:
        if is_operator(other) or arrays.is_sparse(other):
            return _Product(self, as_operator(other))
        x = arrays.as_numeric("x", other)
        home = home_of(other)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"x of shape {tuple(x.shape)} does not fit an operator of {self.shape}"
            )
        backend = home.backend()
        with backend.active():
            x = arrays.to_backend(backend, x)
            A = self._bind(backend, home)
            y = A.forward(x) if x.ndim == 1 else A.forward(backend.contiguous(x.T)).T
            return home.give(backend, y)

    def __rmatmul__(self, other: Any) -> Any:
        if getattr(other, "ndim", 2) == 1:
            return self.T @ other
        return _Product(as_operator(other), self)

    def __mul__(self, factor: Any) -> Operator:
        if not isinstance(factor, Number):
            return NotImplemented
        return _Multiple(self, complex(factor) if np.iscomplexobj(factor) else float(factor))  # type: ignore[arg-type,call-overload]

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Operator:
        return NotImplemented if isinstance(other, Number) else _Sum(self, as_operator(other))

    def __sub__(self, other: Any) -> Operator:
        return NotImplemented if isinstance(other, Number) else _Sum(self, -as_operator(other))

    __radd__ = __add__

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    def __neg__(self) -> Operator:
        return -1 * self

    @property
    def H(self) -> Operator:
        """The adjoint: the conjugate transpose."""
        return _Transpose(self, conjugate=True)

    @property
    def T(self) -> Operator:
        """The transpose."""
        return _Transpose(self, conjugate=False)

    def matvec(self, x: Array) -> Array:
        """`A @ x`, under the name that SciPy and PyLops look for."""
        return self @ x

    def rmatvec(self, y: Array) -> Array:
        """`A.H @ y`, likewise."""
        return self.H @ y

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} {type(self).__name__.lstrip('_')} operator>"


class Planned(Operator):
    """An operator that keeps its tables on each backend that it has run on."""

    def _plan(self, backend: Backend) -> LinearMap:
        raise NotImplementedError

    def _bind(self, backend: Backend, home: Home) -> LinearMap:
        plans = self.__dict__.setdefault("_plans", {})
        if backend not in plans:
            plans[backend] = self._plan(backend)
        return plans[backend]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_plans"}


def bind_stack(members: Sequence[Operator], backend: Backend, home: Home) -> LinearMap:
    """One map for operators of one shape, with a member for each. What all share is kept once."""
    first = members[0]
    if all(member is first for member in members):
        return first._bind(backend, home)
    make = first._make()
    if all(type(member) is type(first) and member._make() == make for member in members):
        return first._bind_together(members, backend, home)
    return Members([member._bind(backend, home) for member in members])


class _Product(Operator):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"operators of shape {left.shape} and {right.shape} do not compose")
        is_complex = arrays.is_complex(left) or arrays.is_complex(right)
        super().__init__((left.shape[0], right.shape[1]), is_complex)
        self._parts = left, right
        self._is_unitary = left._is_unitary and right._is_unitary
        self._output = left._output

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        return composite.Product(parts[0], parts[1])


class _Sum(Operator):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape != right.shape:
            raise ValueError(f"operators of shape {left.shape} and {right.shape} do not add")
        super().__init__(left.shape, arrays.is_complex(left) or arrays.is_complex(right))
        self._parts = left, right
        self._output = left._output or right._output

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        return composite.Sum(*parts)


class _Multiple(Operator):
    def __init__(self, inner: Operator, factor: complex) -> None:
        super().__init__(inner.shape, arrays.is_complex(inner) or isinstance(factor, complex))
        self._parts = (inner,)
        self._factor = factor
        self._output = inner._output

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        return _times(np.array([self._factor]), parts[0])

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        inner = bind_stack([member._parts[0] for member in members], backend, home)
        return _times(np.array([[member._factor] for member in members]), inner)


def _times(factors: np.ndarray, A: LinearMap) -> LinearMap:
    scaling = Scaling(A.backend, A.backend.upload(factors), A.shape[0])
    multiple = composite.Product(scaling, A, A.acts_as_random)
    multiple.row_bands = A.row_bands
    return multiple


class _Transpose(Operator):
    def __init__(self, inner: Operator, conjugate: bool) -> None:
        super().__init__(inner.shape[::-1], arrays.is_complex(inner))
        self._parts = (inner,)
        self._conjugate = conjugate
        self._is_unitary = inner._is_unitary

    def _make(self) -> object:
        return self._conjugate

    def _compose(self, parts: list[LinearMap]) -> LinearMap:
        adjoint = composite.Adjoint(parts[0])
        is_adjoint = self._conjugate or not adjoint.is_complex
        return adjoint if is_adjoint else composite.Conjugate(adjoint)


class Matrix(Planned):
    def __init__(self, matrix: Any) -> None:
        self._matrix = arrays.as_matrix("A", matrix)
        if self._matrix.ndim != 2:
            raise ValueError(f"A must have two dimensions, not shape {self._matrix.shape}")
        super().__init__(self._matrix.shape, arrays.is_complex(self._matrix))

    def _plan(self, backend: Backend) -> LinearMap:
        return bind_matrix(backend, self._matrix)

    def _make(self) -> object:
        return arrays.is_sparse(self._matrix)

    @classmethod
    def _bind_together(cls, members: Sequence[Self], backend: Backend, home: Home) -> LinearMap:
        return bind_matrices(backend, [member._matrix for member in members])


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
        # PyTorch's types, and those of other libraries, have NumPy's names.
        name = str(dtype).rpartition(".")[2] if "torch" in type(dtype).__module__ else dtype
        self.dtype = np.result_type(np.float64 if dtype is None else name, np.float32)
        self._matvec = matvec
        self._rmatvec = rmatvec
        self._library = library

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
        xp = backend.xp
        home = self._home(home)

        def one(function: Product, v: Array, size: int) -> Array:
            try:
                given = (
                    xp.astype(v, backend.single(v)) if arrays.is_single(self) else backend.copy(v)
                )
                out = function(home.give(backend, given))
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
    is_sigpy = hasattr(A, "ishape") and hasattr(A, "oshape")
    return isinstance(A, Operator) or is_sigpy or (hasattr(A, "matvec") and hasattr(A, "shape"))


def _from_sigpy(A: Any) -> Operator:
    """It works on arrays of its own shapes, and declares no type."""
    adjoint = A.H
    shape = math.prod(A.oshape), math.prod(A.ishape)

    def matvec(x: Array) -> Array:
        return A(x.reshape(A.ishape))

    def rmatvec(y: Array) -> Array:
        return adjoint(y.reshape(A.oshape))

    is_complex = np.iscomplexobj(matvec(np.zeros(shape[1])))
    return Foreign(shape, matvec, rmatvec, complex if is_complex else float, "pylops")


def _real_linear(A: Any) -> Operator:
    """A PyLops operator that is complex on one side alone, such as a real FFT."""
    takes, gives = (
        np.iscomplexobj(f(np.zeros(n)))
        for f, n in ((A.rmatvec, A.shape[0]), (A.matvec, A.shape[1]))
    )
    products = (
        lambda x: A.matvec(x if takes else x.real),
        lambda y: A.rmatvec(y if gives else y.real),
    )
    return Foreign(A.shape, *products, complex if takes or gives else A.dtype, "pylops")


def as_operator(A: Any) -> Operator:
    """A matrix, or a SciPy, CuPy, PyLops or SigPy operator, as one that composes with gpuls's own.

    Parameters
    ----------
    A : matrix or operator

    Returns
    -------
    Operator

    Examples
    --------
    >>> (as_operator([[1, 2]]).T @ [3]).tolist()
    [3.0, 6.0]
    """
    if isinstance(A, Operator):
        return A
    if not is_operator(A):
        return Matrix(A)
    if hasattr(A, "ishape"):
        return _from_sigpy(A)
    if not getattr(A, "clinear", True):
        return _real_linear(A)
    if not hasattr(A, "rmatvec"):
        raise ValueError("the operator A needs both matvec and rmatvec")
    libraries = {cls.__module__.partition(".")[0] for cls in type(A).__mro__}
    library = next((name for name in ("pylops", "cupyx", "scipy") if name in libraries), "")
    return Foreign(A.shape, A.matvec, A.rmatvec, getattr(A, "dtype", None), library)
