"""Batches and small problems, beside the peers that are made for them."""

import shutil
import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import daqp
import numpy as np
import piqp
import scipy.fft
import scipy.optimize
import spams
from sklearn.linear_model import Lasso

import gpuls
from bench import datasets
from bench.accuracy import lasso_gap
from bench.models import decays, fibres, random_qps
from bench.race import Row, ours, timed
from gpuls import generators
from gpuls.backends.cpu.patience import compiling_at_once
from gpuls.operators import DCT

REPEATS = 200  # of a call that is too short to time alone
# Its arguments are a file of [A, d] stacks, their three sizes, and the methods to try.
QUANTREG = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
size <- as.numeric(given[2:4])
v <- array(readBin(given[1], "double", prod(size)), rev(size))
fits <- lapply(1:size[1], function(i) list(t(v[-size[3], , i]), v[size[3], , i]))
run <- function(m) for (fit in fits) rq.fit(fit[[1]], fit[[2]], method = m)
cat(min(sapply(rep(given[-(1:4)], 3), function(m) system.time(run(m))[3])))
"""


def by_spams(A, D, lam, positive=False):
    A = np.asfortranarray(A)
    D = np.asfortranarray(D)
    return timed(
        partial(spams.lasso, D, D=A, lambda1=lam, lambda2=0, mode=2, numThreads=2, pos=positive)
    )


def lassos(device):
    rng = np.random.default_rng(0)
    B = rng.standard_normal((64, 256)) / 8
    X = rng.standard_normal((256, 50_000)) * (rng.random((256, 50_000)) < 0.02)
    for name, (A, D, lam), speedup in (
        ("2,000 lassos, 256 x 1024", generators.batch()[:3], 2),
        (
            "50,000 lassos, 64 x 256",
            (B, B @ X + 0.01 * rng.standard_normal((64, 50_000)), 0.1),
            2,
        ),
    ):
        seconds, x = by_spams(A, D, float(np.mean(lam)))
        assert lasso_gap(A, D, np.mean(lam), x.toarray()) < 1e-6
        mine, _ = ours(partial(gpuls.solve_l1, A, D, np.mean(lam), device=device))
        yield Row(name, mine, {"SPAMS": seconds}, speedup)
    A, D = datasets.minerals()
    mine, _ = ours(partial(gpuls.solve_nnls, A, D, device=device))
    yield Row("NNLS, 50,000 pixels", mine, {"SPAMS": by_spams(A, D, 0.0, True)[0]}, 2.5)
    C = DCT(1024, rng.permutation(1024)[:256])
    X = np.sign(rng.standard_normal((1024, 2000))) * (rng.random((1024, 2000)) < 0.04)
    D = C @ X + 0.01 * rng.standard_normal((256, 2000))
    lam = 0.01 * np.abs(C.T @ D).max(axis=0)
    mine, _ = ours(partial(gpuls.solve_l1, C, D, lam, device=device))
    count = mine / timed(partial(scipy.fft.dct, np.ascontiguousarray(X.T)))[0]
    note = f"{count:.0f} DCTs of the whole batch (at most 75)"
    yield Row("2,000 DCT lassos, n = 1024", mine, note=note, holds=count <= 75)


def stiff_decays(device, noise):
    A, D = decays(2000, noise)
    traces = np.ascontiguousarray(D.T)
    seconds, _ = timed(lambda: [scipy.optimize.nnls(A, d, maxiter=1000) for d in traces])
    mine, _ = ours(partial(gpuls.solve_nnls, A, D, device=device))
    return Row(f"2,000 NNLS of decays, noise {noise:g}", mine, {"SciPy loop": seconds}, 1)


def fibre_fits(device, directions):
    A, D, G = fibres(directions, 300)
    upper = np.zeros(len(G))
    lower = np.full(len(G), -np.inf)

    def loop():
        H = A.T @ A
        return np.array(
            [daqp.solve(H, f, G, upper, lower)[0] for f in np.ascontiguousarray(-D.T @ A)]
        )

    seconds, X = timed(loop)
    least = np.sum((A @ X.T - D) ** 2, axis=0) / 2
    solve = partial(gpuls.solve_lsq, A, D, A_ub=G, b_ub=upper, device=device)
    mine, _ = ours(solve, lambda result: np.allclose(result.objective, least, rtol=1e-3))
    return Row(f"300 fibre fits, {directions} inequalities", mine, {"DAQP loop": seconds}, 1)


def programs(device):
    A, D = datasets.minerals(2000)
    n = A.shape[1]
    ones = np.ones((1, n))
    upper = np.r_[np.full(n, np.inf), 1]
    lower = np.r_[np.zeros(n), -np.inf]

    def loop():
        H = A.T @ A
        return np.array(
            [daqp.solve(H, f, ones, upper, lower)[0] for f in np.ascontiguousarray(-D.T @ A)]
        )

    seconds, X = timed(loop)
    solve = partial(gpuls.solve_lsq, A, D, A_ub=ones, b_ub=[1], lb=0, device=device)
    mine, _ = ours(solve, lambda r: np.allclose(r.x, X.T, atol=1e-4))
    yield Row("2,000 pixels, x ≥ 0 and sum ≤ 1", mine, {"DAQP loop": seconds}, 1.5)
    Q, c, G, h = qps = random_qps(1000, 20, 30)
    lower = np.full(30, -np.inf)
    seconds, X = timed(lambda: [daqp.solve(*qp, lower)[0] for qp in zip(*qps, strict=True)])
    solve = partial(gpuls.solve_qp, Q, c, A_ub=G, b_ub=h, device=device)
    mine, _ = ours(solve, lambda r: np.allclose(r.x, X, atol=1e-4))
    yield Row("1,000 QPs, 20 x 30", mine, {"DAQP loop": seconds}, 1.5)
    yield from map(partial(fibre_fits, device), (181, 724))


def random_fits(k, p=200, n=5):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((k, p, n))
    return A, A.sum(axis=-1) + rng.standard_t(2, (k, p))


def against_quantreg(name, mine, A, d, methods, speedup, share=1):
    """`share` is the part of the stack that gpuls's time is for."""
    if shutil.which("Rscript") is None:
        return Row(name, mine, note="quantreg is skipped, as R is absent")
    data = np.dstack([A, d])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        data.tofile(path)
        script = QUANTREG.strip().replace("\n", ";")
        command = ["Rscript", "-e", script, path, *map(str, data.shape), *methods]
        done = subprocess.run(command, capture_output=True, check=True)
    return Row(name, mine, {"quantreg": share * float(done.stdout)}, speedup)


def fits(device):
    lad = partial(gpuls.solve_lad, device=device)
    A, d = random_fits(1000)
    yield against_quantreg(
        "1,000 LAD fits, 200 x 5", ours(partial(lad, A, d))[0], A, d, ["br", "fn"], 3
    )

    A, d = random_fits(REPEATS, 1000, 10)
    mine = each(lambda i: lad(A[i], d[i]))
    yield against_quantreg("one LAD fit, 1,000 x 10", mine, A, d, ["br", "fn"], 1, 1 / REPEATS)

    A, d = random_fits(1, 10**6, 10)
    mine, _ = ours(partial(lad, A[0], d[0]))
    yield against_quantreg("one LAD fit, 1,000,000 x 10", mine, A, d, ["pfn"], 3)


def each(solve):
    """The time of one call in a long loop, which after some thousands has compiled its kernels."""
    with compiling_at_once():
        solve(0)
        solve(1)
    return timed(lambda: [solve(i) for i in range(REPEATS)])[0] / REPEATS


def small(device):
    A, d, lam, _ = generators.correlated(200, 50, rho=0.5, count=10)
    peer = Lasso(lam / 200, fit_intercept=False, tol=1e-8)
    mine = each(lambda _: gpuls.solve_l1(A, d, lam, device=device))
    yield Row("one lasso, 200 x 50", mine, {"scikit-learn": each(lambda _: peer.fit(A, d))}, 2)
    mine = each(lambda _: gpuls.solve_nnls(A, d, device=device))
    yield Row("one NNLS, 200 x 50", mine, {"SciPy": each(lambda _: scipy.optimize.nnls(A, d))}, 0.4)
    Q, c, G, h = (a[0] for a in random_qps(1, 50, 50))
    costs = c * (1 + 0.01 * np.random.default_rng(1).standard_normal((REPEATS, 50)))

    def by_piqp(i):
        solver = piqp.DenseSolver()
        solver.setup(np.asfortranarray(Q), costs[i], None, None, np.asfortranarray(G), None, h)
        assert solver.solve() == piqp.PIQP_SOLVED

    peers = {"PIQP": each(by_piqp)}
    limits = {"A_ub": G, "b_ub": h, "device": device}
    yield Row("one QP, 50 x 50", each(lambda i: gpuls.solve_qp(Q, costs[i], **limits)), peers, 0.5)
    problem = gpuls.prepare(gpuls.solve_qp, Q, c, **limits)
    yield Row("the same, prepared", each(lambda i: problem.solve(c=costs[i])), peers, 1.2)


def growth(name, problem):
    """problem(k) makes the call for a batch of k."""
    seconds = []
    peaks = []
    for solve in map(problem, (2000, 20_000)):
        seconds.append(ours(solve)[0])
        tracemalloc.start()
        solve()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    factors = seconds[1] / seconds[0], peaks[1] / peaks[0]
    note = "{:.1f} times the time and {:.1f} times the memory of 2,000 (at most 12)"
    return Row(f"20,000 {name}", seconds[1], note=note.format(*factors), holds=max(factors) <= 12)


def growths(device):
    def many_lassos(k):
        return partial(gpuls.solve_l1, *generators.batch(256, 1024, k)[:3], device=device)

    def many_qps(k):
        Q, c, G, h = random_qps(k, 20, 30)
        return partial(gpuls.solve_qp, Q, c, A_ub=G, b_ub=h, device=device)

    def many_fits(k):
        return partial(gpuls.solve_lad, *random_fits(k), device=device)

    yield from map(growth, ("lassos", "QPs", "LAD fits"), (many_lassos, many_qps, many_fits))


def run(device):
    yield from lassos(device)
    yield from programs(device)
    yield from map(partial(stiff_decays, device), (1e-6, 1e-9))
    yield from fits(device)
    yield from small(device)
    yield from growths(device)
