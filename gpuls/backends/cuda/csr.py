"""CuPy's compressed rows."""

from __future__ import annotations

from typing import Any

import cupy
import cupyx.scipy.sparse

from gpuls.backends.arithmetic import Compressed
from gpuls.typing import Array


def csr_of(A: Compressed, data: Array) -> Any:
    """CuPy's matrix with A's pattern and these values. Building one synchronizes."""
    index = cupy.int32 if max(data.size, *A.shape) < 1 << 31 else cupy.int64
    arrays = data, A.indices.astype(index), A.indptr.astype(index)
    matrix = cupyx.scipy.sparse.csr_matrix(arrays, shape=A.shape)
    # Otherwise the first product would check this, at another synchronization.
    matrix.has_canonical_format = True
    return matrix
