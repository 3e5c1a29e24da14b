"""Linear and quadratic programs."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.convexity import asymmetry, is_convex
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.batch import Batch, Chunk
from gpuls.pipeline.call import Call, as_map_source, load_of, with_sources
from gpuls.pipeline.constrained import by_interior_point
from gpuls.pipeline.constraints import thinned
from gpuls.problems.keywords import WithConstraints, public
from gpuls.progress import Tally
from gpuls.result import Result

# The asymmetry that the rounding of Q explains, in float32 and in float64.
SYMMETRIC = {True: 1e-5, False: 1e-10}


@public(WithConstraints, choose.PROGRAM)
def solve_lp(c: Any, **keywords: Unpack[WithConstraints]) -> Result:
    """Minimize c'x subject to A_eq x = b_eq, A_ub x <= b_ub and lb <= x <= ub.

    Variables are free unless bounded: pass `lb=0` for the textbook form.

    Parameters
    ----------
    c : (n,)
        The costs.

    Returns
    -------
    Result
        With the multipliers `y_eq`, `y_ub` and `z`. If the status is "infeasible" they prove it,
        and if it is "unbounded", `ray` does.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_lp([1, 2], A_ub=[[-1, -1]], b_ub=[-2], lb=0).x.round(6).tolist()
    [2.0, 0.0]
    """
    return _solve(None, c, Options(**keywords))


@public(WithConstraints, choose.PROGRAM)
def solve_qp(Q: Any, c: Any, **keywords: Unpack[WithConstraints]) -> Result:
    """Minimize x'Qx / 2 + c'x under the constraints of `solve_lp`.

    Parameters
    ----------
    Q : (n, n) matrix or operator
        Symmetric, with both triangles given, and positive semidefinite; if it is found not to be,
        ValueError is raised.
    c : (n,)
        The linear term.

    Returns
    -------
    Result
        As for `solve_lp`.

    Examples
    --------
    >>> import gpuls
    >>> round(gpuls.solve_qp([[2, 1], [1, 2]], [-1, 1], lb=0).objective, 6)
    -0.25
    """
    return _solve(as_map_source("Q", Q), c, Options(**keywords))


def _hessian(call: Call, source: Any, n: int) -> LinearMap:
    Q = call.matrix("Q", source, columns=n)
    if Q.shape[0] != n:
        raise ValueError(f"Q must have shape ({n}, {n}) to match c, not {Q.shape}")
    if asymmetry(Q) > SYMMETRIC[call.single]:
        raise ValueError("Q must be symmetric, with both triangles given; pass (Q + Q.T) / 2")
    if isinstance(Q, Dense):
        Q = thinned(dense_map(call.backend, (Q.dense() + Q.dense().T) / 2))
    if not is_convex(Q):
        raise ValueError("Q must be positive semidefinite: gpuls solves convex problems only")
    return Q.counted(Tally())


def _solve(Q: Any, c: Any, options: Options) -> Result:
    check_choice("method", options.method, choose.PROGRAM)
    settings, c = choose.ipm_settings(options), arrays.as_numeric("c", c)
    if c.ndim != 1:
        raise ValueError(f"c must be a vector, not of shape {tuple(c.shape)}")
    options, matrices = with_sources(options)
    matrices = matrices if Q is None else [Q, *matrices]
    call, n = Call(options, [*matrices, c], load_of(matrices)), c.shape[0]
    with call.running():
        c, constraints = call.vector("c", c, n), call.constraints(n)
        Q, batch = None if Q is None else _hessian(call, Q, n), Batch(call, n)
        start = batch.start()

        def solve(chunk: Chunk) -> Verdict:
            start(chunk)  # checked, though an interior point gains nothing from it
            program = constraints.pose(chunk.monitor, c=c, Q=Q)
            return by_interior_point(program, call.tol, chunk.monitor, settings)

        kind = "solve_lp" if Q is None else "solve_qp"
        return batch.solve(
            f"{kind}: {n} variables, {constraints.rows} constraints", solve, constraints
        )
