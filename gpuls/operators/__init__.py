"""Matrix-free linear operators. They compose, take batches, and run where the solve does."""

from gpuls.operators.adapters import check_adjoint, from_functions
from gpuls.operators.base import Operator, as_operator
from gpuls.operators.blocks import Diagonal, hstack, vstack
from gpuls.operators.imaging import Gradient, Wavelet
from gpuls.operators.kron import Kron
from gpuls.operators.scanners import NUFFT, Radon
from gpuls.operators.signal import DCT, FFT, Convolution, Sampling

__all__ = [
    "DCT",
    "FFT",
    "NUFFT",
    "Convolution",
    "Diagonal",
    "Gradient",
    "Kron",
    "Operator",
    "Radon",
    "Sampling",
    "Wavelet",
    "as_operator",
    "check_adjoint",
    "from_functions",
    "hstack",
    "vstack",
]
