"""l1-regularized, constrained and robust least squares on CPUs and NVIDIA GPUs."""

from gpuls import generators, operators
from gpuls.errors import ConvergenceWarning, DeviceError
from gpuls.problems.l1 import solve_l1
from gpuls.problems.programs import solve_lp, solve_qp
from gpuls.result import Result, Status

__version__ = "0.1.0"
