"""Problems with known answers, in disguises that must change nothing."""

import warnings
from collections import Counter

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from bench.disguises import catalogue
from bench.race import Row

COUNT = 2600
PEER_LIMIT = 1.0  # seconds, for a problem of a dozen unknowns


def by_highs(Q, c, k):
    rows, solver = sp.vstack([sp.csr_array(k["A_eq"]), sp.csr_array(k["A_ub"])]), highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", PEER_LIMIT)
    solver.addCols(len(c), c, k["lb"], k["ub"], 0, [], [], [])
    low, high = np.r_[k["b_eq"], np.full(len(k["b_ub"]), -np.inf)], np.r_[k["b_eq"], k["b_ub"]]
    added = solver.addRows(len(low), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
    steps = [added]
    if Q.any():
        H = sp.csc_array(np.tril(Q))
        steps.append(solver.passHessian(len(c), H.nnz, 1, H.indptr, H.indices, H.data))
    if highspy.HighsStatus.kError in steps:
        return "refused", None
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    return status, np.array(solver.getSolution().col_value)


def by_clarabel(Q, c, k):
    eye, settings = sp.eye_array(len(c)), clarabel.DefaultSettings()
    rows = sp.vstack([sp.csr_array(M) for M in (k["A_eq"], k["A_ub"], eye, -eye)])
    b, equal = np.r_[k["b_eq"], k["b_ub"], k["ub"], -k["lb"]], len(k["b_eq"])
    rows, b = sp.csc_matrix(rows[np.isfinite(b)]), b[np.isfinite(b)]
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(b) - equal)]
    settings.verbose, settings.time_limit = False, PEER_LIMIT
    found = clarabel.DefaultSolver(sp.csc_matrix(np.triu(Q)), c, rows, b, cones, settings).solve()
    names = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    return names.get(str(found.status)), np.array(found.x)


def summary(outcomes):
    tally = Counter(outcomes)
    return f"{tally['solved']} of {len(outcomes)} solved, {tally['false']} false verdicts"


def run(device):
    cases = list(catalogue(COUNT))
    with warnings.catch_warnings(action="ignore"):
        results = [case.solve(device=device) for case in cases]
    ours = [case.outcome(r.status, r.x) for case, r in zip(cases, results, strict=True)]
    holds = "false" not in ours and ours.count("solved") >= 0.99 * COUNT
    yield Row("all calls", note=f"{summary(ours)} (at least 99%, and none)", holds=holds)
    programs = [i for i, case in enumerate(cases) if case.call in ("lp", "qp")]
    yield Row("LPs and QPs, gpuls", note=summary([ours[i] for i in programs]))
    for name, peer in (("HiGHS", by_highs), ("Clarabel", by_clarabel)):
        theirs = [
            cases[i].outcome(*peer(*cases[i].quadratic(), cases[i].constraints())) for i in programs
        ]
        yield Row(f"LPs and QPs, {name}", note=summary(theirs))
