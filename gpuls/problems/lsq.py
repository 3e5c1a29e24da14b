"""Least squares with bounds and linear constraints."""

from __future__ import annotations

from typing import Any, Unpack

from gpuls.certificates.bounded import Bounded
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, alone
from gpuls.methods.ledger import Ledger
from gpuls.options import Options, check_choice
from gpuls.pipeline import choose, rows
from gpuls.pipeline.batch import Chunk
from gpuls.pipeline.bounded import BoundedRunner
from gpuls.pipeline.constraints import Constraints
from gpuls.pipeline.fit import Fit
from gpuls.pipeline.programs import solve_programs
from gpuls.problems.keywords import WithConstraints, WithStart, public
from gpuls.result import Result
from gpuls.typing import Array


@public(WithConstraints, choose.BOUNDED)
def solve_lsq(
    A: Any,
    d: Any,
    *,
    c: Any = None,
    l2: Any = 0.0,
    min_norm: bool = False,
    real: bool = False,
    **keywords: Unpack[WithConstraints],
) -> Result:
    """Minimize c'x + |A x - d|^2 / 2 + sum(l2 x^2) / 2, under optional constraints.

    Parameters
    ----------
    A, d : matrix, operator or stack, and array
        As in `solve_l1`. A may have any rank.
    c : scalar or (n,)
        The linear term.
    l2 : scalar or (n,)
        The weights of the ridge term.
    min_norm : bool
        Whether to pick the shortest of the minimizers.
    real : bool
        Whether x is to be real though the data is complex. A complex x takes no c and no
        constraints.

    Returns
    -------
    Result
        With the multipliers `y_eq`, `y_ub` and `z`.

    Examples
    --------
    >>> import gpuls
    >>> shares = gpuls.solve_lsq([[1, 0], [0, 1]], [1, 0.5], A_eq=[[1, 1]], b_eq=[1], lb=0)
    >>> shares.x.round(6).tolist()
    [0.75, 0.25]
    """
    options = Options(**keywords)
    check_choice("method", options.method, choose.BOUNDED)
    settings, fit = choose.ipm_settings(options), Fit(options, A, d, complex_ok=True, real=real)
    call, n, method = fit.call, fit.n, choose.implied(options.method, settings)
    with call.running():
        c, l2 = call.vector("c", 0.0 if c is None else c, n), call.non_negative("l2", l2, n)
        if call.is_complex:
            if call.extents["c"] != (0, 0) or not call.constraints(n).are_none():
                raise ValueError("complex data takes no c and no constraints, unless real=True")
            fit.split_complex()
            c, l2, n = *(call.backend.xp.concat([v, v]) for v in (c, l2)), fit.n
        constraints = call.constraints(n)
        if constraints.rows:
            check_choice("method with A_eq or A_ub", method, choose.PROGRAM)
        shared, start = fit.bind(), fit.start()

        def solve(chunk: Chunk) -> Verdict:
            (A, d), x, own = fit.data(chunk), start(chunk), constraints.some(chunk.span)

            def run(
                A: LinearMap, d: Array, x: Array | None, own: Constraints, ledger: Ledger
            ) -> Verdict:
                runner = BoundedRunner(own, method, settings, min_norm, call.tol, ledger, fit.count)
                return runner.solve(Bounded(A, d, c, l2, own.lb, own.ub, eps=call.eps), x)

            if not own.vary and (min_norm or not own.rows or own.simplex_row() is not None):
                return run(A, d, x, own, chunk.ledger)

            def one(i: int) -> Verdict:
                apart = Ledger(call.backend, chunk.monitor, 1)  # the chunk's own ledger is charged
                return run(
                    alone(A, i),
                    d[i : i + 1, :],
                    x if x is None else x[i : i + 1, :],
                    own.one(i),
                    apart,
                )

            if min_norm:
                return rows.one_by_one(chunk.ledger, chunk.count, one)
            return solve_programs(call, chunk, own, one, A=A, d=d, c=c, q=l2)

        # The portable pivoting kernel holds three matrices for each problem.
        faces = 0 if call.backend.compiled else 3 * min(n, choose.PIVOTS_DENSE) ** 2
        bytes_each = 8 * (2 * fit.p + 4 * n + faces) + fit.stack_bytes
        threads = (shared is None or isinstance(shared, Dense)) and n <= choose.PIVOTS_DENSE
        return fit.solve(fit.title("solve_lsq"), solve, constraints, bytes_each, threads)


@public(WithStart, choose.BOUNDED)
def solve_nnls(
    A: Any, d: Any, *, l2: Any = 0.0, min_norm: bool = False, **keywords: Unpack[WithStart]
) -> Result:
    """Minimize |A x - d|^2 / 2 + sum(l2 x^2) / 2 over x >= 0: `solve_lsq` with `lb=0`.

    Parameters
    ----------
    A, d, l2, min_norm
        As in `solve_lsq`. The columns of d are solved as one batch.

    Returns
    -------
    Result
        `z` holds the multipliers of x >= 0.

    Examples
    --------
    >>> import gpuls
    >>> gpuls.solve_nnls([[1, 0], [0, 1]], [2, -1]).x.round(6).tolist()
    [2.0, 0.0]
    """
    return solve_lsq(A, d, l2=l2, lb=0.0, min_norm=min_norm, **keywords)
