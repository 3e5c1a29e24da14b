"""Paths and basis pursuit."""

from functools import partial

import celer
import numpy as np
import spgl1
from sklearn.linear_model import lasso_path

import gpuls
from bench import datasets
from bench.accuracy import lasso_gap
from bench.race import TOLERANCES, Row, loosest, ours
from bench.workloads.dct import plain
from gpuls import generators

GAP = 1e-6


def path(name, A, d, device):
    lams = np.abs(A.T @ d).max() * np.geomspace(1, 1e-2, 100)
    A = np.asfortranarray(A)
    alphas = lams / len(d)

    def is_accurate(X):
        return lasso_gap(A, d[:, None], lams, X) <= GAP

    solve = partial(gpuls.l1_path, A, d, lams, tol=GAP, device=device)
    seconds, _ = ours(solve, lambda result: is_accurate(result.x))
    peers = {
        "celer": lambda tol: celer.celer_path(
            A, d, "lasso", alphas=alphas, tol=tol, max_iter=200, prune=True
        )[1],
        "scikit-learn": lambda tol: lasso_path(A, d, alphas=alphas, tol=tol, max_iter=10**5)[1],
    }
    times = {label: loosest(peer, is_accurate, TOLERANCES[8:]) for label, peer in peers.items()}
    return Row(f"path, {name}", seconds, times, 2, "100 values, down to lam_max / 100")


def pursuit(noise, device):
    A, d, _, _ = generators.spikes(2**16, noise=noise)
    sigma = noise * np.sqrt(d.size)
    B = plain(A)
    least = gpuls.solve_bp(A, d, sigma, tol=1e-10).objective

    def is_accurate(x):
        excess = (np.linalg.norm(A @ x - d) - sigma) / (sigma or np.linalg.norm(d))
        return max(excess, abs(np.abs(x).sum() / least - 1)) <= GAP

    def peer(tol):
        return spgl1.spgl1(B, d, sigma=sigma, opt_tol=tol, bp_tol=tol, ls_tol=tol, iter_lim=3000)[0]

    def solve(tol):
        return gpuls.solve_bp(A, d, sigma, tol=tol, device=device)

    # A proved gap of GAP leaves x far more accurate than that, so tol is searched on both sides.
    settings = TOLERANCES[4:18]
    seconds = loosest(solve, lambda result: result.success and is_accurate(result.x), settings)
    peers = {"spgl1": loosest(peer, is_accurate, settings)}
    proof, _ = ours(partial(solve, GAP), lambda result: is_accurate(result.x))
    name = f"basis pursuit, DCT 2^16, sigma {'>' if noise else '='} 0"
    note = f"{proof:.3g} s to prove that accuracy too"
    return Row(name, seconds, peers, 3, note, holds=proof < np.inf)


def run(device):
    yield path("riboflavin", *datasets.genes("riboflavin"), device)
    yield path("correlated", *generators.correlated()[:2], device)
    yield pursuit(0.0, device)
    yield pursuit(0.01, device)
