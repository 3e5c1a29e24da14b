"""Linear and quadratic programs."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.certificates.constraints import thinned
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.convexity import asymmetry, is_convex
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.presolve.constrained import by_interior_point
from gpuls.pipeline.read.batch import Batch, Chunk
from gpuls.pipeline.read.call import Call, as_map_source, load_of, with_sources
from gpuls.pipeline.run.chunks import solve_in_chunks
from gpuls.pipeline.run.programs import dual_bytes, solve_programs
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
    c : (n,), or (n, k) for a batch, or (k, n) with a stack of A_eq or A_ub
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
    Q : (n, n) matrix or operator, or a stack (k, n, n)
        Symmetric, with both triangles given, and positive semidefinite; if it is found not to be,
        ValueError is raised.
    c : (n,), or (n, k) for a batch, or (k, n) with a stack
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
    # A stack is checked a chunk at a time, on the chunk's thread and in its cache.
    return Q if Q.stacked else Q.remember("hessian", lambda: _checked(call, Q)).counted(Tally())


def _checked(call: Call, Q: LinearMap) -> LinearMap:
    if asymmetry(Q) > SYMMETRIC[call.single]:
        raise ValueError("Q must be symmetric, with both triangles given; pass (Q + Q.T) / 2")
    if isinstance(Q, Dense):
        Q = thinned(dense_map(call.backend, (Q.dense() + Q.T.dense()) / 2))
    if not is_convex(Q):
        raise ValueError("Q must be positive semidefinite: gpuls solves convex problems only")
    return Q


def _layout(c: Any, matrices: list[Any]) -> tuple[int, int, str]:
    """n, the number of problems, and the layout."""
    if c.ndim not in (1, 2):
        raise ValueError(
            f"c must be a vector, or a matrix for a batch, not of shape {tuple(c.shape)}"
        )
    if counts := [M.shape[0] for M in matrices if len(M.shape) == 3]:
        return c.shape[-1], counts[0], "stack"
    return (c.shape[0], 1, "single") if c.ndim == 1 else (c.shape[0], c.shape[1], "columns")


def _solve(Q: Any, c: Any, options: Options) -> Result:
    check_choice("method", options.method, choose.PROGRAM)
    settings = choose.ipm_settings(options)
    c = arrays.as_numeric("c", c)
    options, matrices = with_sources(options)
    matrices = matrices if Q is None else [Q, *matrices]
    n, count, layout = _layout(c, matrices)
    is_small = count > 1 and n <= choose.DUAL_COLUMNS
    load = load_of(matrices, (count if layout == "columns" else 1) if is_small else None)
    call = Call(options, [*matrices, c], load)
    batch = Batch(call, n, count, layout)
    with call.running():
        c = call.for_each("c", c, n)
        constraints = call.constraints(n)
        Q = None if Q is None or not count else _hessian(call, Q, n)
        start = batch.start()

        def solve(chunk: Chunk) -> Verdict:
            start(chunk)  # x0 is checked, though these methods gain nothing from it.
            own = constraints.some(chunk.span)
            costs = c[chunk.span, :] if c.ndim == 2 else c
            hessians = _checked(call, Q.span(chunk.span).counted(Tally())) if Q and Q.stacked else Q

            def one(i: int) -> Verdict:
                terms = {"c": costs[i, :] if c.ndim == 2 else c, "Q": Q and hessians.member(i)}
                program = own.one(i).pose(chunk.monitor.tally, **terms)
                return by_interior_point(program, call.tol, chunk.monitor, settings)

            return solve_programs(call, chunk, own, one, c=costs, Q=hessians)

        kind = "solve_lp" if Q is None else "solve_qp"
        title = f"{kind}: {n} variables, {constraints.rows} constraints"
        return solve_in_chunks(batch, title, solve, constraints, dual_bytes(constraints), is_small)
