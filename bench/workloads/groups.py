"""Groups and a shared support, to a relative duality gap of 1e-6."""

import numpy as np
import skglm
from sklearn.linear_model import MultiTaskLasso

import gpuls
from bench.race import Row, loosest

P = 500
N = 5000
SIZE = 10
GAP = 1e-6


def race(name, A, D, x_shape, ours, peers):
    def rows(v):
        return np.linalg.norm(v.reshape(-1, SIZE), axis=1)

    lam = 0.05 * rows(A.T @ D).max()

    def is_accurate(x):
        r = D - A @ x.reshape(x_shape)
        y = r / max(rows(A.T @ r).max() / lam, 1)
        value = np.sum(r * r) / 2 + lam * rows(x).sum()
        return value - np.sum(y * (D - y / 2)) <= GAP * value

    times = {
        peer: loosest(lambda tol, f=f: f(lam / P, tol), is_accurate) for peer, f in peers.items()
    }
    ours(lam, GAP)
    return Row(name, loosest(lambda tol: ours(lam, tol).x, is_accurate), times, 1.5)


def run(device):
    rng = np.random.default_rng(0)
    A = np.asfortranarray(rng.standard_normal((P, N)))
    d = A[:, :100] @ rng.standard_normal(100) + rng.standard_normal(P)
    D = A[:, :50] @ rng.standard_normal((50, SIZE)) + rng.standard_normal((P, SIZE))

    def peer(kind, y, *first):
        options = {"fit_intercept": False, "max_iter": 10_000}
        return lambda alpha, tol: kind(*first, alpha=alpha, tol=tol, **options).fit(A, y).coef_.T

    def ours(y, groups):
        return lambda lam, tol: gpuls.solve_l1(A, y, lam, groups=groups, tol=tol, device=device)

    peers = {"skglm": peer(skglm.GroupLasso, d, SIZE)}
    peers["skglm"](1.0, 1e-2)  # compiles
    yield race("group lasso, 500 x 5,000", A, d, N, ours(d, np.arange(N) // SIZE), peers)
    peers = {"skglm": peer(skglm.MultiTaskLasso, D), "scikit-learn": peer(MultiTaskLasso, D)}
    peers["skglm"](1.0, 1e-2)
    yield race("joint sparsity, 10 signals", A, D, (N, SIZE), ours(D, "rows"), peers)
