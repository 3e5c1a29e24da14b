"""Dense matrices on the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuls.backends.cpu.threads import LARGE, split
from gpuls.maps.dense import Dense
from gpuls.typing import Array


class CpuDense(Dense):
    def _converted(self, dtype: Any) -> Array:
        A = self.matrix
        if A.size < LARGE or A.ndim > 2:
            return A.astype(dtype)
        out = np.empty_like(A, dtype)
        source, target = (A, out) if A.flags.c_contiguous else (A.T, out.T)
        split(lambda i, j: np.copyto(target[i:j], source[i:j], "same_kind"), len(source), True)
        return out

    def _normal(self, x: Array) -> Array:
        A = self.matrix
        if (
            x.size != A.shape[-1]
            or x.dtype != np.float32
            or A.size < LARGE
            or A.ndim > 2
            or not A.flags.c_contiguous
        ):
            return super()._normal(x)
        from gpuls.backends.cpu.dense_loops import normal

        A, vector = self._in(x.dtype), np.ascontiguousarray(x).reshape(-1)

        def rows(start: int, stop: int) -> Array:
            out = np.zeros_like(vector)
            normal(start, stop, A, vector, out, np.float32(0))
            return out

        return np.add.reduce(split(rows, A.shape[0], True)).reshape(x.shape)
