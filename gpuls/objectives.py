"""Ready-made objectives for `solve_convex`."""

from __future__ import annotations

from gpuls.typing import Array

__all__ = ["entropy"]


def entropy(x: Array) -> tuple[Array, Array, Array]:
    """sum(x log x), with its gradient and diagonal Hessian. `solve_convex` keeps x positive.

    Parameters
    ----------
    x : positive vector

    Returns
    -------
    tuple
        The value, the gradient and the Hessian's diagonal.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_convex(entropy, A_eq=[[1, 1]], b_eq=[1], lb=0).x.round(6).tolist()
    [0.5, 0.5]
    """
    from array_api_compat import array_namespace

    xp = array_namespace(x)
    inside = xp.where(x > 0, x, 1.0)  # A variable may be fixed at 0, where x log x is 0.
    log = xp.log(inside)
    return xp.sum(x * log), 1 + log, 1 / inside


# It takes any backend's arrays, so they need not travel to the caller's place.
entropy.portable = True  # type: ignore[attr-defined]
entropy.lb = 0.0  # type: ignore[attr-defined]
