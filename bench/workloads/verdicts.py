"""Problems with known answers, in disguises that must change nothing."""

import warnings
from collections import Counter

import clarabel
import numpy as np
import scipy.sparse as sp

from bench import penalised_disguises
from bench.disguises import catalogue
from bench.peers import highs_solve
from bench.race import Row

COUNT = 2600
PENALISED = 1500
PEER_LIMIT = 1.0  # seconds, for a problem of a dozen unknowns


def by_highs(Q, c, k):
    return highs_solve(Q if Q.any() else None, c, **k, time_limit=PEER_LIMIT)


def by_clarabel(Q, c, k):
    eye = sp.eye_array(len(c))
    settings = clarabel.DefaultSettings()
    rows = sp.vstack([sp.csr_array(M) for M in (k["A_eq"], k["A_ub"], eye, -eye)])
    b = np.r_[k["b_eq"], k["b_ub"], k["ub"], -k["lb"]]
    rows = sp.csc_matrix(rows[np.isfinite(b)])
    b = b[np.isfinite(b)]
    equal = len(k["b_eq"])
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(b) - equal)]
    settings.verbose = False
    settings.time_limit = PEER_LIMIT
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
    with warnings.catch_warnings(action="ignore"):
        penalised = [
            case.outcome(lambda solve, *args, **keywords: solve(*args, device=device, **keywords))
            for case in penalised_disguises.catalogue(PENALISED)
        ]
    holds = "false" not in penalised and penalised.count("solved") >= 0.98 * PENALISED
    note = f"{summary(penalised)} (at least 98%, and none)"
    yield Row("lassos, groups, transforms and TV, in every form", note=note, holds=holds)
    programs = [i for i, case in enumerate(cases) if case.call in ("lp", "qp")]
    yield Row("LPs and QPs, gpuls", note=summary([ours[i] for i in programs]))
    for name, peer in (("HiGHS", by_highs), ("Clarabel", by_clarabel)):
        theirs = [
            cases[i].outcome(*peer(*cases[i].quadratic(), cases[i].constraints())) for i in programs
        ]
        yield Row(f"LPs and QPs, {name}", note=summary(theirs))
