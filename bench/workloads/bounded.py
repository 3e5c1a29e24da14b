"""Bounded least squares on sparse matrices."""

from functools import partial

import numpy as np
import scipy.optimize

import gpuls
from bench import datasets
from bench.peers import piqp_solve
from bench.race import Row, loosest, once, ours
from gpuls import generators


def grid(k, kind, device):
    A, d, lb, ub, x = generators.bounded(generators.grid(k), kind=kind)
    least = np.sum((A @ x - d) ** 2)

    def is_accurate(found):
        """Neither peer reaches our accuracy in x, so they need only match the objective."""
        return abs(np.sum((A @ np.clip(found, lb, ub) - d) ** 2) / least - 1) <= 1e-8

    seconds, result = ours(partial(gpuls.solve_lsq, A, d, lb=lb, ub=ub, device=device))
    peers = {
        "PIQP": lambda tol: piqp_solve(A.T @ A, -(A.T @ d), lb=lb, ub=ub, eps=tol)[0],
        "SciPy": lambda tol: scipy.optimize.lsq_linear(A, d, (lb, ub), tol=tol, lsmr_tol="auto").x,
    }
    times = {
        name: loosest(peer, is_accurate, np.geomspace(1e-5, 1e-12, 8))
        for name, peer in peers.items()
    }
    error = np.linalg.norm(result.x - x) / np.linalg.norm(x)
    return Row(
        f"grid {k}, type {kind}",
        seconds,
        times,
        4,
        f"error in x {error:.0e} (under 1e-13)",
        error < 1e-13,
    )


def adlers(name, device):
    counts = {"block3": [], "ipm": []}
    for kind in "AB":
        A, d, lb, ub, _ = generators.bounded(datasets.adlers_matrix(name), kind=kind)
        for method, found in counts.items():
            result = gpuls.solve_lsq(A, d, lb=lb, ub=ub, method=method, device=device)
            found.append(result.factorizations if result.success else np.inf)
    columns = {"block3": counts["block3"], "Adlers": datasets.ADLERS[name], "ipm": counts["ipm"]}
    note = ", ".join(f"{label} {a}/{b}" for label, (a, b) in columns.items())
    return Row(
        f"{name}, factorizations A/B",
        note=note,
        holds=all(np.less_equal(counts["block3"], datasets.ADLERS[name])),
    )


def references(problem, solver, device):
    rows = datasets.references("lsq", problem=problem)
    seconds = 0.0
    worst = 0.0
    for row in rows:
        took, result = once(partial(solver, *datasets.least_squares(row["name"]), device=device))
        error = abs(result.objective / float(row["reference_objective"]) - 1)
        seconds += took
        worst = max(worst, error if result.success else np.inf)
    note = f"worst objective off by {worst:.0e} (under 1e-7)"
    return Row(
        f"{len(rows)} sparse {problem} references, in all", seconds, note=note, holds=worst < 1e-7
    )


def run(device):
    yield from (grid(k, kind, device) for k, kind in ((90, "A"), (90, "B"), (300, "A")))
    yield from (adlers(name, device) for name in datasets.ADLERS)
    yield references("ls", gpuls.solve_lsq, device)
    yield references("nnls", gpuls.solve_nnls, device)
