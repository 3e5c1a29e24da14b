"""Total variation."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.placement import home_of
from gpuls.certificates.analysis import Variation
from gpuls.certificates.verdict import Verdict
from gpuls.maps.gradient import GradientMap
from gpuls.methods.ipm.path import Settings
from gpuls.operators.blocks import Diagonal
from gpuls.operators.imaging import picture_shape
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.analysis import solve_analysis, stated
from gpuls.pipeline.batch import ALONE, Chunk
from gpuls.pipeline.fit import Fit
from gpuls.pipeline.penalty import checked_penalty
from gpuls.problems.keywords import WithBounds, public
from gpuls.result import Result

TOL = 1e-4  # first-order methods are slow past this, and no eye sees the difference
VECTORS = 30  # of length n, for each problem


@public(WithBounds, choose.ANALYSIS)
def solve_tv(
    A: Any,
    d: Any,
    lam: Any,
    shape: Any,
    isotropic: bool = True,
    *,
    real: bool = False,
    **keywords: Unpack[WithBounds],
) -> Result:
    """Minimize |A x - d|^2 / 2 + lam TV(x), for a signal of one to three axes.

    TV sums the lengths of `Gradient(shape) @ x` at each point. `tol` defaults to 1e-4.

    Parameters
    ----------
    A : matrix, operator, stack or None
        None denoises. d may then have `shape`, with or without a last axis for a batch, and x has
        the same.
    d, lam
        As in `solve_l1`.
    shape : int or tuple
        Of the signal. Bounds and x0 may have it too.
    isotropic : bool
        If false, TV sums the gradient's absolute entries.
    real : bool
        Whether x is to be real though the data is complex.

    Returns
    -------
    Result
        `gap` is the duality gap over the objective.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_tv(None, [0, 0, 4, 4], 2, 4, tol=1e-8).x.round(3).tolist()
    [1.0, 1.0, 3.0, 3.0]
    """
    options, shape = Options(**keywords), picture_shape(shape)
    check_choice("method", options.method, choose.ANALYSIS)
    n, d = math.prod(shape), arrays.as_numeric("d", d)
    is_shaped = A is None and tuple(d.shape[: len(shape)]) == shape
    given = {name: _flattened(name, getattr(options, name), shape) for name in ("lb", "ub", "x0")}
    options = replace(options, **given, tol=options.tol or TOL)
    if A is None and not is_shaped and tuple(d.shape[:1]) != (n,):
        raise ValueError(f"shape is {shape}, which does not fit d of shape {tuple(d.shape)}")
    source, d = (Diagonal(np.ones(n)), _flattened("d", d, shape)) if A is None else (A, d)
    fit = Fit(options, source, d, complex_ok=True, real=real)
    if fit.n != n:
        raise ValueError(f"shape is {shape}, which has {n} entries, but A has {fit.n} columns")
    call, backend, xp = fit.call, fit.call.backend, fit.call.backend.xp
    if is_shaped:
        fit.present = lambda x: xp.reshape(x, (-1, *shape))
    with call.running():
        lam, constraints = fit.fan_out("lam", lam), call.constraints(n)
        penalty, start = checked_penalty(fit, lam, None, 0.0, constraints), fit.start()
        term = Variation(GradientMap(backend, shape), bool(isotropic))
        fit.bind()

        def solve(chunk: Chunk) -> Verdict:
            (M, d), limits = fit.data(chunk), constraints.some(chunk.span)
            own = penalty._replace(lam=lam[chunk.span], lb=limits.lb, ub=limits.ub)
            problem = stated(None if A is None and M.shape[0] == n else M, d, term, own)
            return solve_analysis(
                problem, start(chunk), limits, options.method, Settings(), call, chunk
            )

        bytes_each = VECTORS * (1 + call.is_complex) * (n + fit.p) + fit.stack_bytes
        return fit.solve(
            fit.title("solve_tv"), solve, constraints, ALONE if constraints.vary else bytes_each
        )


def _flattened(name: str, a: Any, shape: tuple[int, ...]) -> Any:
    """An array that starts with the signal's axes, with one axis in their place."""
    if a is None or len(shape) == 1 or (isinstance(a, list | tuple) and None in a):
        return a
    a = arrays.as_numeric(name, a)
    if tuple(a.shape[: len(shape)]) != shape:
        return a
    return home_of(a).xp.reshape(a, (math.prod(shape), *a.shape[len(shape) :]))
