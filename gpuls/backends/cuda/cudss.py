"""Sparse LDL' by cuDSS, through nvmath-python, which is optional."""

from __future__ import annotations

import logging
import math
import weakref
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np

from gpuls.backends.arithmetic import Compressed
from gpuls.backends.cuda.csr import csr_of
from gpuls.backends.generic import Backend
from gpuls.typing import Array

# nvmath's advice on threading would go to the root logger.
LOGGER = logging.getLogger("gpuls.cudss")
LOGGER.addHandler(logging.NullHandler())


class CudssFactor:
    """Analysed once and refactored in place. cuDSS raises nothing when it fails numerically, so
    every caller checks the residual of its solves."""

    def __init__(self, lower: Compressed) -> None:
        self._lower, self._diagonal = lower, lower.indptr[1:] - 1
        self._rows = cupy.searchsorted(lower.indptr, cupy.arange(lower.data.size), "right") - 1
        self._b = cupy.zeros(lower.shape[0], cupy.float64)
        self._matrix = csr_of(lower, self._scaled(lower.data))
        self._analyse()
        self._info = self._solver.factorize()
        self.size = float(self._info.lu_nnz)
        self.cost = self.size**2 / lower.shape[0]

    def _scaled(self, data: Array) -> Array:
        """cuDSS replaces pivots under an absolute threshold, so the diagonal is scaled to one."""
        size = cupy.abs(data[self._diagonal])
        self._scales = 1 / cupy.sqrt(cupy.where(size > 0, size, 1.0))
        return data * self._scales[self._rows] * self._scales[self._lower.indices]

    def _analyse(self) -> None:
        from nvmath.bindings.cudss import PivotType
        from nvmath.sparse import advanced

        options = advanced.DirectSolverOptions(
            sparse_system_type=advanced.DirectSolverMatrixType.SYMMETRIC,
            sparse_system_view=advanced.DirectSolverMatrixViewType.LOWER,
            logger=LOGGER,
        )
        self._solver: Any = advanced.DirectSolver(self._matrix, self._b, options=options)
        self._free = weakref.finalize(self, self._solver.free)
        # A quasi-definite matrix needs no pivoting, and its inertia can then be trusted.
        self._solver.plan_config.pivot_type = PivotType.PIVOT_NONE
        self._solver.plan()

    def refactor(self, data: Array) -> None:
        self._matrix.data[...] = self._scaled(data)
        if self._info.info != 0:  # a failure may outlive the next factorization
            self._free()
            self._analyse()
        self._info = self._solver.factorize()

    def solve(self, b: Array) -> Array:
        self._b[...] = self._scales * b
        return self._scales * self._solver.solve()

    def is_definite(self) -> bool:
        info = self._info
        return bool(info.info == 0 and info.npivots == 0 and info.inertia[0] == self._b.size)


def works(backend: Backend) -> bool:
    """Whether cuDSS is installed, pairs with nvmath-python, and solves [2 1; 1 -1] x = [3 0]."""
    indptr, indices, data, b = (
        backend.upload(np.array(a)) for a in ([0, 1, 3], [0, 0, 1], [2.0, 1.0, -1.0], [3.0, 0.0])
    )
    try:
        x = CudssFactor(
            SimpleNamespace(indptr=indptr, indices=indices, data=data, shape=(2, 2))
        ).solve(b)
    except Exception as error:  # a half-installed library may raise anything
        LOGGER.info("cuDSS is not used: %s", error)
        return False
    return all(math.isclose(value, 1.0) for value in backend.download(x))
