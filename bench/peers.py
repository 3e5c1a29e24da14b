"""Calls to peer solvers that more than one workload needs."""

import highspy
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

    solver = piqp.SparseSolver()
    n = len(c)
    if eps is not None:
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, eps)
    A = csc(A_eq)
    G = csc(A_ub)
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


def highs_solve(Q, c, *, A_eq, b_eq, A_ub, b_ub, lb, ub, **options):
    """HiGHS's status in lower case, and x."""
    rows = scipy.sparse.vstack([scipy.sparse.csr_array(A) for A in (A_eq, A_ub)])
    low = np.r_[b_eq, np.full(len(b_ub), -np.inf)]
    high = np.r_[b_eq, b_ub]
    solver = highspy.Highs()
    for option in ({"output_flag": False} | options).items():
        solver.setOptionValue(*option)
    solver.addCols(len(c), c, lb, ub, 0, [], [], [])
    steps = [solver.addRows(len(low), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)]
    if Q is not None:
        H = scipy.sparse.tril(Q, format="csc")
        steps.append(solver.passHessian(len(c), H.nnz, 1, H.indptr, H.indices, H.data))
    if highspy.HighsStatus.kError in steps:
        return "refused", None
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    return status, np.array(solver.getSolution().col_value)
