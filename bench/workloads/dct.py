"""Spikes from a quarter of their DCT."""

import tracemalloc
from functools import partial

import numpy as np
import pylops
import scipy.fft
import spgl1
from scipy.sparse.linalg import LinearOperator

import gpuls
from bench.accuracy import lasso_gap
from bench.models import DCT_CASES
from bench.race import TOLERANCES, Row, loosest, once, ours, timed
from gpuls.generators import spikes

GAP = 1e-6
PRODUCTS = dict(zip(DCT_CASES, (200, 200, 450, 2500), strict=True))


def plain(A):
    """The same map as a SciPy user would write it."""
    p, n = A.shape
    rows = np.rint(A @ scipy.fft.idct(np.arange(n, dtype=float), norm="ortho")).astype(int)

    def adjoint(y):
        full = np.zeros(n)
        full[rows] = y.ravel()
        return scipy.fft.idct(full, norm="ortho", overwrite_x=True)

    return LinearOperator(
        (p, n), lambda x: scipy.fft.dct(x.ravel(), norm="ortho")[rows], adjoint, dtype=float
    )


def fista_seconds(B, d, lam):
    """PyLops, given the step length and the fewest iterations that suffice."""
    solver = pylops.optimization.cls_sparsity.FISTA(pylops.aslinearoperator(B))
    x = solver.setup(d, niter=10**5, eps=2 * lam, alpha=1.0, tol=0)
    count = 0
    z = x.copy()
    while count % 10 or lasso_gap(B, d, lam, x) > GAP:
        x, z, _ = solver.step(x, z)
        count += 1
    return once(lambda: solver.solve(d, niter=count, eps=2 * lam, alpha=1.0, tol=0))[0]


def solved(A, d, lam, device):
    solve = partial(gpuls.solve_l1, A, d, lam, tol=GAP, device=device)
    return ours(solve, lambda result: lasso_gap(A, d, lam, result.x) <= GAP)


def race(device):
    A, d, lam, _ = spikes(2**18)
    seconds, result = solved(A, d, lam, device)
    B = plain(A)
    tau = np.abs(gpuls.solve_l1(A, d, lam, tol=1e-12).x).sum()
    peers = {
        "spgl1": loosest(
            lambda tol: spgl1.spg_lasso(B, d, tau, opt_tol=tol, iter_lim=3000)[0],
            lambda x: lasso_gap(A, d, lam, x) <= GAP,
            TOLERANCES[4:16],
        ),
        "PyLops FISTA": fista_seconds(B, d, lam),
    }
    return Row("DCT spikes, 2^18", seconds, peers, 22, f"{result.products} products")


def run(device):
    yield race(device)
    for case, budget in PRODUCTS.items():
        A, d, lam, _ = spikes(2**16, **DCT_CASES[case])
        seconds, result = solved(plain(A), d, lam, device)
        note = f"{result.products} products (at most {budget})"
        yield Row(
            f"LinearOperator, 2^16, {case}", seconds, note=note, holds=result.products <= budget
        )
    for power in (20, 22):
        A, d, lam, x = spikes(2**power)
        seconds, result = solved(A, d, lam, device)
        unit = timed(partial(scipy.fft.dct, x, norm="ortho"))[0]
        tracemalloc.start()
        gpuls.solve_l1(spikes(2**power).A, d, lam, tol=GAP, device=device)
        vectors = tracemalloc.get_traced_memory()[1] / x.nbytes
        tracemalloc.stop()
        note = (
            f"the time of {seconds / unit:.0f} SciPy DCTs (at most 40); {vectors:.1f} vectors of "
            f"host memory (at most 25); {result.products} products"
        )
        yield Row(
            f"DCT spikes, 2^{power}",
            seconds,
            note=note,
            holds=seconds <= 40 * unit and vectors <= 25,
        )
