"""What it costs when each signal has data of its own, beside the batch that shares it."""

import tracemalloc
from functools import partial

import numpy as np
import spams

import gpuls
from bench.race import Row, once, ours, timed
from gpuls.operators import DCT, Convolution

K = 10_000
LAM = 0.05


def against(name, own, shared, most):
    seconds = ours(own)[0]
    note = f"{seconds / shared:.2f} times the shared batch (at most {most})"
    return Row(name, seconds, note=note, holds=seconds <= most * shared)


def patches(device):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((64, 256)) / 8
    X = rng.standard_normal((256, K)) * (rng.random((256, K)) < 0.03)
    D = A @ X + 0.01 * rng.standard_normal((64, K))
    weights = rng.uniform(0.5, 1.5, X.shape)
    mask = rng.random(D.shape) < 0.5
    solve = partial(gpuls.solve_l1, A, D, LAM, device=device)

    def by_spams(call, own):
        arguments = map(np.asfortranarray, (D, A, own))
        seconds, x = timed(partial(call, *arguments, lambda1=LAM, mode=2, numThreads=2))
        return {"SPAMS": seconds}, x.toarray()

    peers, x = by_spams(spams.lassoWeighted, weights)
    seconds, _ = ours(partial(solve, weights=weights), lambda r: np.abs(r.x - x).max() < 1e-5)
    yield Row("10,000 patches, own weights", seconds, peers, 1.5)
    # SPAMS scales lambda by the share of the samples that are seen.
    peers, x = by_spams(spams.lassoMask, mask)
    masked = partial(
        gpuls.solve_l1, A, D, LAM * mask.mean(axis=0), sample_weight=mask, device=device
    )
    seconds, _ = ours(masked, lambda r: np.median(np.abs(r.x - x).max(axis=0)) < 1e-5)
    yield Row("10,000 patches, own masks", seconds, peers, 1.5)

    for name, keyword, own, most in (
        ("weights", "weights", weights, 2),
        ("bounds", "ub", rng.uniform(1, 2, X.shape), 2),
        ("ridge", "l2", rng.uniform(0.005, 0.015, (1, K)), 2),
        ("masks", "sample_weight", mask, 3),
        ("noise weights", "sample_weight", rng.uniform(0.5, 1.5, D.shape), 3),
    ):
        shared = ours(partial(solve, **{keyword: own[:, 0].squeeze()}))[0]
        yield against(f"patches, own {name}", partial(solve, **{keyword: own}), shared, most)

    refit = partial(gpuls.solve_lsq, A, D, lb=0, device=device)
    support = np.where(rng.random(X.shape) < 0.05, np.inf, 0)
    shared = ours(partial(refit, ub=support[:, 0]))[0]
    yield against("patches, own support", partial(refit, ub=support), shared, 2)

    tracemalloc.start()
    once(masked)
    copies = tracemalloc.get_traced_memory()[1] / (X.nbytes + D.nbytes)
    tracemalloc.stop()
    yield Row(
        "patches, own masks, memory",
        note=f"{copies:.1f} times d and x (at most 5)",
        holds=copies <= 5,
    )


def operators(device):
    rng = np.random.default_rng(0)
    n = 4096
    k = 64
    X = np.sign(rng.standard_normal((k, n))) * (rng.random((k, n)) < 0.04)
    own = [DCT(n, rng.permutation(n)[: n // 4]) for _ in range(k)]
    noise = 0.01 * rng.standard_normal((k, n // 4))
    shared = ours(partial(gpuls.solve_l1, own[0], own[0] @ X.T + noise.T, 0.01, device=device))[0]
    D = np.stack([A @ x for A, x in zip(own, X, strict=True)]) + noise
    yield against(
        "64 DCTs of 4,096, own rows",
        partial(gpuls.solve_l1, own, D, 0.01, device=device),
        shared,
        2,
    )

    bell = (np.pi * 0.06 * np.arange(-40, 41)) ** 2
    ricker = partial(Convolution, 1000, (1 - 2 * bell) * np.exp(-bell))
    M = ricker() @ np.eye(1000)
    X = rng.standard_normal((1000, 200)) * (rng.random((1000, 200)) < 0.04)
    D = M @ X + 0.02 * rng.standard_normal(X.shape)
    shared = ours(partial(gpuls.solve_l1, M, D, 0.1, device=device))[0]
    yield against(
        "200 traces, an operator for the matrix",
        lambda: gpuls.solve_l1(ricker(), D, 0.1, device=device),
        shared,
        2,
    )

    B = rng.standard_normal((16, 8))
    qps = partial(
        gpuls.solve_qp, B.T @ B / 8, rng.standard_normal((8, 2000)), A_ub=-np.eye(8), device=device
    )
    yield against(
        "2,000 QPs, x ≥ 0 as rows", partial(qps, b_ub=0), ours(partial(qps, b_ub=1e-3))[0], 2
    )


def run(device):
    yield from patches(device)
    yield from operators(device)
