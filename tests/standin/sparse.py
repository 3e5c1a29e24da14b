"""The stand-in's sparse matrices and operators, and its cuDSS."""

import dataclasses
import enum

import numpy as np
import qdldl
import scipy.sparse

from tests.standin.array import allocated, launched, unwrap
from tests.standin.dense import asarray
from tests.standin.machine import counts


class csr_matrix:
    __module__ = "cupyx.scipy.sparse._csr"
    ndim = 2

    def __init__(self, arg1, shape=None):
        if scipy.sparse.issparse(arg1):
            host = arg1.tocsr()
            arg1, shape = [asarray(a) for a in (host.data, host.indices, host.indptr)], host.shape
        else:
            counts.syncs += 1
        unwrap(arg1)
        self.data, self.indices, self.indptr = arg1
        if self.data.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._shape, self._canonical = shape, None

    shape = property(lambda self: self._shape)
    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)

    def _scipy(self):
        return scipy.sparse.csr_array(unwrap((self.data, self.indices, self.indptr)), self.shape)

    @property
    def has_canonical_format(self):
        if self._canonical is None:
            counts.syncs += 1
            self._canonical = self._scipy().has_canonical_format
        return self._canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        assert value == self._scipy().has_canonical_format, "cuSPARSE would be misled"
        self._canonical = value

    def sum_duplicates(self):
        if not self.has_canonical_format:
            host = self._scipy().copy()
            host.sum_duplicates()
            self.data, self.indices, self.indptr = launched((host.data, host.indices, host.indptr))
            self._canonical = True

    def copy(self):
        return csr_matrix([a.copy() for a in (self.data, self.indices, self.indptr)], self.shape)

    def tocsr(self):
        return self

    def get(self):
        arrays = tuple(a.get() for a in (self.data, self.indices, self.indptr))
        return scipy.sparse.csr_matrix(arrays, self.shape)

    def __matmul__(self, other):
        self.sum_duplicates()
        if other.ndim > 2:
            raise ValueError("could not interpret dimensions")
        return launched(np.asfortranarray(self._scipy() @ unwrap(other)))


class LinearOperator:
    __module__ = "cupyx.scipy.sparse.linalg._interface"

    def __init__(self, shape, matvec, rmatvec, dtype):
        self.shape, self.dtype, self._functions = shape, dtype, (matvec, rmatvec)

    def matvec(self, x):
        unwrap(x)
        return self._functions[0](x)

    def rmatvec(self, x):
        unwrap(x)
        return self._functions[1](x)


DirectSolverMatrixType = enum.Enum("DirectSolverMatrixType", ["GENERAL", "SYMMETRIC"])
DirectSolverMatrixViewType = enum.Enum("DirectSolverMatrixViewType", ["FULL", "LOWER"])
PivotType = enum.Enum("PivotType", ["PIVOT_AUTO", "PIVOT_NONE"])


@dataclasses.dataclass(kw_only=True)
class DirectSolverOptions:
    sparse_system_type: object = DirectSolverMatrixType.GENERAL
    sparse_system_view: object = DirectSolverMatrixViewType.FULL
    logger: object = None


class PlanConfig:
    __slots__ = ("pivot_type",)


def _queried(name):
    def query(self):
        counts.syncs += 1
        return self._values[name]

    return property(query)


class FactorizationInfo:
    info, npivots, inertia, lu_nnz = map(_queried, ["info", "npivots", "inertia", "lu_nnz"])

    def __init__(self):
        self._values = {"info": 0, "npivots": 0, "inertia": (0, 0), "lu_nnz": 0}


class DirectSolver:
    """It holds the buffers that it was built on. After a failure it stays failed, in silence."""

    def __init__(self, a, b, *, options=None):
        if type(a) is not csr_matrix or a.dtype != b.dtype or a.indices.dtype != a.indptr.dtype:
            raise TypeError("a must be in CSR format, with the type of b")
        assert options.sparse_system_type is DirectSolverMatrixType.SYMMETRIC
        assert options.sparse_system_view is DirectSolverMatrixViewType.LOWER
        self._arrays, self._b = unwrap((a.data, a.indices, a.indptr)), unwrap(b)
        self._config, self._info, self._is_planned = PlanConfig(), FactorizationInfo(), False
        counts.handles += 1

    plan_config = property(lambda self: self._config)

    def plan(self):
        counts.syncs += 1
        counts.analyses += 1
        self._is_planned = True

    def factorize(self):
        assert self._is_planned
        counts.launches += 1
        values, size = self._info._values, self._b.size
        try:
            upper = scipy.sparse.csc_matrix(self._arrays, (size, size), copy=True)
            self._ldl = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError):
            values["info"] = 1
        else:
            L, pivots, _ = self._ldl.factors()
            values.update(lu_nnz=L.nnz + size, inertia=((pivots > 0).sum(), (pivots < 0).sum()))
        return self._info

    def solve(self):
        counts.launches += 1
        return allocated(self._b.copy() if self._info._values["info"] else self._ldl.solve(self._b))

    def free(self):
        counts.handles -= 1
        self._is_planned = self._ldl = None


MEMBERS = {
    "cupyx.scipy.sparse": {"csr_matrix": csr_matrix},
    "cupyx.scipy.sparse.linalg": {"LinearOperator": LinearOperator},
    "nvmath": {"__version__": "stand-in"},
    "nvmath.bindings.cudss": {"PivotType": PivotType},
    "nvmath.sparse.advanced": {
        cls.__name__: cls
        for cls in (
            DirectSolver,
            DirectSolverOptions,
            DirectSolverMatrixType,
            DirectSolverMatrixViewType,
        )
    },
    "nvmath.sparse._internal.cudss_config_ifc": {"PlanConfig": PlanConfig},
    "nvmath.sparse._internal.cudss_data_ifc": {"FactorizationInfo": FactorizationInfo},
}
