"""l1-regularized, constrained and robust least squares on CPUs and NVIDIA GPUs."""

from gpuls import generators, objectives, operators
from gpuls.errors import ConvergenceWarning, DeviceError
from gpuls.problems.bp import solve_bp
from gpuls.problems.convex import solve_convex
from gpuls.problems.l1 import solve_l1
from gpuls.problems.lsq import solve_lsq, solve_nnls
from gpuls.problems.nonlinear import solve_nonlinear_l1
from gpuls.problems.path import l1_path
from gpuls.problems.prepared import prepare
from gpuls.problems.programs import solve_lp, solve_qp
from gpuls.problems.quantile import solve_lad, solve_quantile
from gpuls.problems.tv import solve_tv
from gpuls.result import Result, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DeviceError",
    "Result",
    "Status",
    "generators",
    "l1_path",
    "objectives",
    "operators",
    "prepare",
    "solve_bp",
    "solve_convex",
    "solve_l1",
    "solve_lad",
    "solve_lp",
    "solve_lsq",
    "solve_nnls",
    "solve_nonlinear_l1",
    "solve_qp",
    "solve_quantile",
    "solve_tv",
]
