"""The lasso on explicit matrices."""

from functools import partial

import celer
import numpy as np
import skglm
from sklearn import linear_model

import gpuls
from bench.accuracy import lasso_gap
from bench.race import Row, loosest, ours
from gpuls import generators

GAP = 1e-6
PEERS = {
    "skglm": partial(skglm.Lasso, max_iter=1000),
    "celer": partial(celer.Lasso, max_iter=1000),
    "scikit-learn": partial(linear_model.Lasso, max_iter=10**5, copy_X=False),
}


def race(name, problem, speedup, device):
    A, d, lam, _ = problem
    # Coordinate descent wants columns, so every solver gets them, and no peer pays for a copy.
    A = np.asfortranarray(A) if isinstance(A, np.ndarray) else A

    def is_accurate(x):
        return lasso_gap(A, d, lam, x) <= GAP

    def fit(peer, tol):
        return peer(alpha=lam / A.shape[0], fit_intercept=False, tol=tol).fit(A, d).coef_.T

    solve = partial(gpuls.solve_l1, A, d, lam, tol=GAP, device=device)
    seconds, result = ours(solve, lambda result: is_accurate(result.x))
    times = {label: loosest(partial(fit, peer), is_accurate) for label, peer in PEERS.items()}
    return Row(name, seconds, times, speedup, result.method)


def run(device):
    yield race("Gaussian, 2048 x 8192", generators.spikes(8192, kind="gaussian"), 2.5, device)
    yield race("Gaussian, 4096 x 16384", generators.spikes(16384, kind="gaussian"), None, device)
    yield race("correlated, 500 x 10,000", generators.correlated(), 1.5, device)
    yield race("sparse, 20,000 x 100,000", generators.sparse(), 1.2, device)
