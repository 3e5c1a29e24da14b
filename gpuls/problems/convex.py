"""Smooth convex objectives, in Saunders's PDCO form."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.backends import arrays
from gpuls.certificates.verdict import Verdict
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.presolve.constrained import by_interior_point
from gpuls.pipeline.read.batch import Batch, Chunk
from gpuls.pipeline.read.call import Call, load_of, with_sources
from gpuls.pipeline.read.objective import Objective
from gpuls.pipeline.run.chunks import solve_in_chunks
from gpuls.problems.keywords import WithConstraints, public
from gpuls.result import Result

FAR_OUT = 1e12  # An x that has run this many times as far as the start, or as 1, may never stop.


@public(WithConstraints, choose.PROGRAM)
def solve_convex(
    objective: Any, *, d1: Any = 0.0, d2: Any = 0.0, **keywords: Unpack[WithConstraints]
) -> Result:
    """Minimize phi(x) + |d1 x|^2 / 2 + |r|^2 / 2 subject to A_eq x + d2 r = b_eq and the rest.

    The number of variables is taken from the constraints or from x0, which here is used.

    Parameters
    ----------
    objective : function
        Returns phi's value, gradient and Hessian; the last is a vector (its diagonal), a matrix or
        an operator. An object with `value`, `gradient` and `hessian` methods serves too. It is
        called only strictly inside the bounds, except in a variable that they fix.
    d1, d2 : scalar or vector
        PDCO's regularization of x, and the softness of each equality.

    Returns
    -------
    Result
        As for `solve_lp`.

    Examples
    --------
    >>> import gpuls
    >>> even = gpuls.solve_convex(gpuls.objectives.entropy, A_eq=[[1, 1]], b_eq=[1])
    >>> even.x.round(6).tolist()
    [0.5, 0.5]
    """
    options, data = with_sources(Options(**keywords))
    check_choice("method", options.method, choose.PROGRAM)
    settings = choose.ipm_settings(options)
    data += [] if options.x0 is None else [arrays.as_numeric("x0", options.x0)]
    call = Call(options, data, load_of(data))
    n = _count_variables(data, options)
    backend = call.backend
    xp = backend.xp
    with call.running():
        constraints = call.constraints(n)
        if hasattr(objective, "lb"):
            constraints = constraints._replace(lb=xp.maximum(constraints.lb, objective.lb))
            call.require(constraints.lb <= constraints.ub, "ub lies outside the objective's domain")
        d1 = call.non_negative("d1", d1, n)
        d2 = call.non_negative("d2", d2, constraints.A_eq.shape[0])
        phi = Objective(call, objective, n, constraints.lb, constraints.ub)
        start = None if options.x0 is None else call.vector("x0", options.x0, n)

        def solve(chunk: Chunk) -> Verdict:
            program = constraints.pose(chunk.monitor.tally, q=d1 * d1, softness=d2 * d2, phi=phi)
            verdict = by_interior_point(program, call.tol, chunk.monitor, settings, start)
            if not verdict.settles(call.tol):
                first = 1.0 if start is None else 1 + backend.largest(xp.abs(start))
                if backend.read(backend.largest(xp.abs(verdict.point.x)) > FAR_OUT * first)[0]:
                    chunk.monitor.note(
                        "x kept growing, so the problem may be unbounded: add bounds or d1."
                    )
            return verdict

        title = f"solve_convex: {n} variables, {constraints.rows} constraints"
        return solve_in_chunks(Batch(call, n), title, solve, constraints)


def _count_variables(data: list[Any], options: Options) -> int:
    sizes = [a.shape[-1] for a in data if a.shape] + [
        len(v) if isinstance(v, list | tuple) else v.shape[0]
        for v in (options.lb, options.ub)
        if isinstance(v, list | tuple) or getattr(v, "ndim", 0) > 0
    ]
    if not sizes:
        raise ValueError("the number of variables is unknown: give x0, or lb or ub as a vector")
    return sizes[0]
