"""Nonlinear l1 fitting."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.backends.placement import Load
from gpuls.certificates.first_order import FirstOrder
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.trust_region import TrustModel
from gpuls.methods.nonlinear_l1 import Barrier, Descent
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.batch import Batch, Chunk
from gpuls.pipeline.read.call import Call
from gpuls.pipeline.read.residuals import ResidualFunctions
from gpuls.pipeline.run.chunks import solve_in_chunks
from gpuls.problems.keywords import Common, public
from gpuls.result import Result

ITERATIONS = 2000  # By default a solve gets this many iterations,
ITERATIONS_EACH = 10  # and this many more for each variable.


@public(Common, choose.NONLINEAR)
def solve_nonlinear_l1(
    fun: Callable[[Any], Any],
    x0: Any,
    *,
    jac: Callable[[Any], Any] | None = None,
    jac_sparsity: Any = None,
    hess: Callable[[Any, Any], Any] | None = None,
    max_step: float | None = None,
    linear_solver: str = "auto",
    **keywords: Unpack[Common],
) -> Result:
    """Find a local minimizer of sum(|fun(x)|), starting from x0.

    Parameters
    ----------
    fun : function
        Returns the vector of residuals. A NaN or an overflow shortens the step.
    x0 : (n,)
        The start.
    jac : function
        Returns the Jacobian, as a matrix or an operator. Without it, differences are used.
    jac_sparsity : matrix
        The Jacobian's non-zeros, by which the differences are grouped.
    hess : function
        `hess(x, u)` returns the sum of u[i] times the Hessian of fun(x)[i]. Without it,
        differences are used.
    max_step : float
        No step is longer.
    linear_solver : str
        "auto" or "cg".

    Returns
    -------
    Result
        `dual` is a u with |u| <= 1, J'u = 0 and u f = |f|.

    Examples
    --------
    >>> import numpy as np, gpuls
    >>> t = np.arange(5.0)
    >>> y = np.exp(-0.5 * t) + [0, 0, 0, 9, 0]
    >>> gpuls.solve_nonlinear_l1(lambda x: np.exp(-x[0] * t) - y, [1.0]).x.round(6).tolist()
    [0.5]
    """
    options = Options(**keywords)
    check_choice("method", options.method, choose.NONLINEAR)
    check_choice("linear_solver", linear_solver, ("auto", "cg"))
    for name, function in (("fun", fun), ("jac", jac), ("hess", hess)):
        if not callable(function) and (function is not None or name == "fun"):
            raise ValueError(f"{name} must be callable")
    if max_step is not None and not (isinstance(max_step, Real) and max_step > 0):
        raise ValueError(f"max_step must be a positive number, not {max_step!r}")
    x0 = arrays.as_numeric("x0", x0)
    if x0.ndim != 1:
        raise ValueError(f"x0 must be a vector, not of shape {tuple(x0.shape)}")
    n = x0.shape[0]
    call = Call(options, [x0], Load())
    backend = call.backend
    xp = backend.xp
    with call.running():
        x = call.vector("x0", x0, n)
        functions = ResidualFunctions(call, fun, jac, hess, jac_sparsity, x)

        def solve(chunk: Chunk) -> Verdict:
            monitor = functions.monitor = chunk.monitor
            f = functions.first
            [objective] = backend.read(xp.sum(xp.abs(f)))
            monitor.note("The optimum is local: another x0 may lead to a lower objective.")
            if not (n and objective):
                return Verdict(Candidate(x, dual=backend.sign(f)), objective, 0.0, 0.0, 0.0, 0.0)
            model = TrustModel(backend, monitor, may_factor=linear_solver == "auto")
            barrier = Barrier(functions, model, functions.linearize(x, f), max_step or math.inf)
            descent = Descent(barrier, FirstOrder(functions.far_value, call.eps), call.tol, monitor)
            verdict = descent.minimize(ITERATIONS + ITERATIONS_EACH * n)
            monitor.uses(f"trust-region/{model.solver}")
            if verdict.error > call.tol and jac is None and not monitor.stop:
                monitor.note("Differences may be too coarse here: give jac.")
            return verdict

        return solve_in_chunks(Batch(call, n), f"solve_nonlinear_l1: {functions.m} x {n}", solve)
