"""Matrix-free linear operators. They compose, take batches, and run where the solve does."""

from gpuls.operators.adapters import check_adjoint, from_functions
from gpuls.operators.base import Operator, as_operator
from gpuls.operators.kron import Kron
from gpuls.operators.signal import DCT, FFT, Convolution, Sampling

__all__ = [
    "DCT",
    "FFT",
    "Convolution",
    "Kron",
    "Operator",
    "Sampling",
    "as_operator",
    "check_adjoint",
    "from_functions",
]
