"""Batches of NNLS on spectra."""

from functools import partial

import numpy as np
import scipy.optimize

import gpuls
from bench import datasets
from bench.race import Row, ours, timed


def race(name, A, D, speedup, device):
    seconds, result = ours(partial(gpuls.solve_nnls, A, D, device=device))
    pixels = np.ascontiguousarray(D.T)
    A = np.ascontiguousarray(A)
    loop, X = timed(lambda: np.array([scipy.optimize.nnls(A, d)[0] for d in pixels]).T)
    mine, theirs = (np.sum((A @ x - D) ** 2, axis=0) for x in (result.x, X))
    worse = np.count_nonzero(mine > theirs * (1 + 1e-10) + 1e-24 * np.sum(D * D, axis=0))
    return Row(
        name,
        seconds,
        {"SciPy loop": loop},
        speedup,
        f"{worse} pixels with a worse objective",
        worse == 0,
    )


def run(device):
    yield (small := race("minerals, 50,000 pixels", *datasets.minerals(), 8, device))
    seconds, _ = ours(partial(gpuls.solve_nnls, *datasets.minerals(500_000), device=device))
    growth = seconds / small.seconds
    yield Row(
        "minerals, 500,000 pixels",
        seconds,
        note=f"{growth:.1f} times as long (about 10)",
        holds=growth < 12,
    )
    for name, title, speedup in (("samson", "Samson", 4), ("jasper", "Jasper Ridge", None)):
        A, D = datasets.unmixing(name, whole=True)
        yield race(title, A, D, speedup, device)
        simplex = {"A_eq": np.ones((1, A.shape[1])), "b_eq": [1], "lb": 0}
        yield Row(
            f"{title}, sum to one",
            ours(partial(gpuls.solve_lsq, A, D, **simplex, device=device))[0],
        )
