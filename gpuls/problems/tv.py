"""Total variation."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.operators.blocks import Identity
from gpuls.operators.signal import signal_shape
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.samples import flattened
from gpuls.pipeline.read.terms import Terms
from gpuls.pipeline.read.variation import Variation
from gpuls.pipeline.run.least_squares import solve_terms
from gpuls.pipeline.run.noise_level import solve_to_noise_level
from gpuls.problems.keywords import WithBounds, public
from gpuls.result import Result

TOL = 1e-4  # First-order methods are slow past this, and no eye sees the difference.


@public(WithBounds, choose.ANALYSIS)
def solve_tv(
    A: Any,
    d: Any,
    lam: Any,
    shape: Any,
    isotropic: bool = True,
    *,
    real: bool = False,
    axes: Any = None,
    spacing: Any = None,
    weights: Any = None,
    channel_axis: int | None = None,
    sigma: Any = None,
    l2: Any = 0.0,
    sample_weight: Any = None,
    dual: bool = False,
    **keywords: Unpack[WithBounds],
) -> Result:
    """Minimize |A x - d|^2 / 2 + lam TV(x), for a signal of any number of axes.

    TV sums the lengths of `Gradient(shape) @ x` at each point. `tol` defaults to 1e-4.

    Parameters
    ----------
    A : matrix, operator, stack or None
        None denoises. d may then have `shape`, with or without a last axis for a batch, and x has
        the same.
    d, lam, l2, sample_weight
        As in `solve_l1`.
    shape : int or tuple
        Of the signal. Bounds, weights and x0 may have it too.
    isotropic : bool
        If false, TV sums the gradient's absolute entries.
    real : bool
        Whether x is to be real though the data is complex.
    axes : int or tuple
        The axes to take differences along; by default all but `channel_axis`.
    spacing : scalar or tuple
        What the differences along each of `axes` are divided by.
    weights : array
        A factor of lam for each point, with or without a last axis for a batch.
    channel_axis : int
        The axis of the colours. The channels of a point join one length, and so share their edges.
    sigma : scalar or (k,)
        With `lam=None`: minimize TV(x) subject to |A x - d| <= sigma.
    dual : bool
        Whether to return the proof, in `dual` and `dual_penalty`.

    Returns
    -------
    Result
        `gap` is the duality gap over the objective. Given sigma, the objective is TV(x), and `lams`
        has the lam that gives the same x.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_tv(None, [0, 0, 4, 4], 2, 4, tol=1e-8).x.round(3).tolist()
    [1.0, 1.0, 3.0, 3.0]
    """
    options = Options(**keywords)
    shape = signal_shape(shape)
    check_choice("method", options.method, choose.ANALYSIS)
    if (lam is None) == (sigma is None):
        raise ValueError("give either lam or sigma: pass lam=None to solve from the noise level")
    variation = Variation(shape, bool(isotropic), axes, spacing, channel_axis)
    n = math.prod(shape)
    given = {name: _flattened(name, getattr(options, name), shape) for name in ("lb", "ub", "x0")}
    options = replace(options, **given, tol=options.tol or TOL)
    fit = Fit(
        options, Identity(shape) if A is None else A, d, sample_weight, complex_ok=True, real=real
    )
    if fit.n != n:
        raise ValueError(f"shape is {shape}, which has {n} entries, but A has {fit.n} columns")
    call = fit.call
    if A is None:
        # A picture that is denoised comes back in the shape in which it came.
        shape_of_d = tuple(getattr(d, "shape", None) or arrays.as_numeric("d", d).shape)
        if shape_of_d[: len(shape)] == shape:
            xp = call.backend.xp
            fit.present = lambda x: xp.reshape(x, (-1, *shape))

    with call.running():
        terms = Terms(
            fit,
            lambda: fit.fan_out("lam", lam) if sigma is None else fit.fan_out("sigma", sigma),
            weights=variation.weights(weights, is_stack=fit.layout == "stack"),
            l2=_flattened("l2", l2, shape),
            transform=variation.transform(call.backend),
        )
        if sigma is None:
            return solve_terms("solve_tv", terms, dual=bool(dual))
        if terms.has_ridge:
            raise ValueError("l2 needs lam: with sigma, the objective is the variation alone")
        return solve_to_noise_level("solve_tv", terms, gives_lams=True, dual=bool(dual))


def _flattened(name: str, a: Any, shape: tuple[int, ...]) -> Any:
    """An array that starts with the signal's axes, or has them after a stack's, with one axis in
    their place."""
    if a is None or len(shape) == 1 or (isinstance(a, list | tuple) and None in a):
        return a
    if isinstance(a, float | int):
        return a
    a = arrays.as_numeric(name, a)
    return flattened(a, shape, first=0 if tuple(a.shape[: len(shape)]) == shape else 1)
