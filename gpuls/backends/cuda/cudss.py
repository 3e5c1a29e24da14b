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
from gpuls.backends.fusion import Vocabulary, fused
from gpuls.backends.generic import Backend
from gpuls.typing import Array

# nvmath's advice on threading would go to the root logger.
LOGGER = logging.getLogger("gpuls.cudss")
LOGGER.addHandler(logging.NullHandler())


@fused
def _unit_diagonal(
    xp: Vocabulary, data: Array, diagonal: Array, rows: Array, columns: Array
) -> tuple[Array, Array]:
    size = xp.abs(xp.take(data, diagonal))
    scales = 1 / xp.sqrt(xp.where(size > 0, size, 1.0))
    return data * xp.take(scales, rows) * xp.take(scales, columns), scales


class CudssFactor:
    """Analysed once and refactored in place. cuDSS raises nothing when it fails numerically, so
    every caller checks the residual of its solves."""

    def __init__(self, backend: Backend, lower: Compressed) -> None:
        self._backend = backend
        self._lower = lower
        self._diagonal = lower.indptr[1:] - 1
        self._rows = cupy.searchsorted(lower.indptr, cupy.arange(lower.data.size), "right") - 1
        self._b = cupy.zeros(lower.shape[0], cupy.float64)
        self._matrix = csr_of(lower, self._scaled(lower.data))
        self._analyse()
        self._info = self._solver.factorize()
        self.size = float(self._info.lu_nnz)
        self.cost = self.size**2 / lower.shape[0]

    def _scaled(self, data: Array) -> Array:
        """cuDSS replaces pivots under an absolute threshold, so the diagonal is scaled to one."""
        places = self._diagonal, self._rows, self._lower.indices
        data, self._scales = _unit_diagonal(self._backend, data, *places)
        return data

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
        cupy.get_default_memory_pool().free_all_blocks()  # cuDSS allocates outside the pool.
        self._solver.plan()

    def refactor(self, data: Array) -> None:
        self._matrix.data[...] = self._scaled(data)
        if self._info.info != 0:  # A failure may outlive the next factorization.
            self._free()
            self._analyse()
        self._info = self._solver.factorize()

    def solve(self, b: Array) -> Array:
        cupy.multiply(self._scales, b, out=self._b)
        return self._scales * self._solver.solve()

    def is_definite(self) -> bool:
        info = self._info
        return bool(info.info == 0 and info.npivots == 0 and info.inertia[0] == self._b.size)


def works(backend: Backend) -> bool:
    """Whether cuDSS is installed, pairs with nvmath-python, and gets solves and inertias right.

    It is known to misreport an inertia at times, which would refuse a convex problem.
    """

    def passes(corner: float) -> bool:
        arrays = [0, 1, 3], [0, 0, 1], [2.0, 1.0, corner], [3.0, 1 + corner]
        indptr, indices, data, b = (backend.upload(np.array(a)) for a in arrays)
        lower = SimpleNamespace(indptr=indptr, indices=indices, data=data, shape=(2, 2))
        factor = CudssFactor(backend, lower)
        x = backend.download(factor.solve(b))
        return all(math.isclose(value, 1.0) for value in x) and factor.is_definite() == (corner > 0)

    try:
        return passes(-1.0) and passes(1.0)
    except Exception as error:  # A half-installed library may raise anything.
        LOGGER.info("cuDSS is not used: %s", error)
        return False
