"""Calls to peer solvers that more than one workload needs."""

import numpy as np
import piqp
import scipy.sparse


def piqp_solve(Q, c, *, A_eq=None, b_eq=None, A_ub=None, b_ub=None, lb=None, ub=None, eps=None):
    """x and whether PIQP calls it solved. Set-up is part of the call."""

    def csc(A):
        if A is None or A.shape[0] == 0:
            return None
        # PIQP assumes sorted indices, and says nothing if they are not.
        return scipy.sparse.csc_matrix(A, dtype=float).sorted_indices()

    def vector(v, size):
        return None if v is None or size == 0 else np.zeros(size) + v

    solver, n = piqp.SparseSolver(), len(c)
    if eps is not None:
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = (
            settings.eps_duality_gap_rel
        ) = eps
    A, G = csc(A_eq), csc(A_ub)
    b, h = (None if M is None else vector(v, M.shape[0]) for M, v in ((A, b_eq), (G, b_ub)))
    solver.setup(
        scipy.sparse.csc_matrix((n, n)) if Q is None else csc(Q),
        c,
        A,
        b,
        G,
        None,
        h,
        vector(lb, n),
        vector(ub, n),
    )
    status = solver.solve()
    return np.array(solver.result.x), status == piqp.PIQP_SOLVED
