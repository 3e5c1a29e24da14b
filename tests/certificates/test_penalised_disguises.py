"""No form or unit of a penalised problem changes its verdict, and its proof can be checked."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.linalg import toeplitz

import gpuls
from bench.penalised_disguises import Case, catalogue
from gpuls.operators import DCT, Diagonal, Gradient, Sampling, Wavelet, hstack, vstack
from tests import conic


def test_no_disguise_gets_a_false_verdict_and_nearly_all_are_solved(backend):
    count = 120 if backend.name == "cpu" else 12
    with warnings.catch_warnings(action="ignore"):
        outcomes = [case.outcome(backend) for case in catalogue(count)]
    assert "false" not in outcomes
    assert outcomes.count("solved") >= count - 2


@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "stack", "batch", "complex"])
def test_a_baseline_in_a_bad_basis_beside_a_transform(backend, form):
    for seed, tol in [(438, None), (879, 1e-4), (1188, 1e-4)][: 3 if backend.name == "cpu" else 1]:
        assert Case(seed, "transform", form, "basis", tol).outcome(backend) == "solved"


@pytest.mark.parametrize("seed", [219, 2000, 2002])
def test_a_no_data_margin_seen_through_a_black_box(backend, seed):
    assert Case(seed, "TV denoising", "operator", "no data", None).outcome(backend) == "solved"


@pytest.mark.parametrize("tol", [1e-4, None])
@pytest.mark.parametrize("call", ["l1", "lad", "lsq", "nnls"])
def test_an_operator_with_one_small_column(backend, rng, call, tol):
    """It is too large to be formed, so the proof rests on probes."""
    p, n = 1400, 400
    B = DCT(p).T @ Sampling(p, np.arange(n)).T
    column = rng.standard_normal(p) / p**0.5
    d = B @ rng.random(n) + 10 * column + 0.01 * rng.standard_normal(p)
    solve = {
        "l1": lambda A, d, **k: gpuls.solve_l1(A, d, 0.02, weights=np.r_[np.ones(n), 0], **k),
        "lad": gpuls.solve_lad,
        "lsq": gpuls.solve_lsq,
        "nnls": gpuls.solve_nnls,
    }[call]
    if call == "lad" and backend.name != "cpu":
        pytest.skip("too slow without compiled kernels")
    plain = solve(np.c_[B @ np.eye(n), column], d)
    result = backend(solve, hstack([B, 1e-6 * column[:, None]]), d, tol=tol)
    assert result.objective == pytest.approx(plain.objective, rel=2 * (tol or 1e-7))


def variation(x):
    steps = [np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim)]
    return np.sqrt(sum(step**2 for step in steps)).sum()


def test_a_heavy_row_under_total_variation(backend, rng):
    clean = np.full((32, 32), 30000.0)
    clean[8:20, 10:25] += 1
    noise = 0.05 * rng.standard_normal(clean.size)
    A = vstack([Diagonal(np.ones(clean.size)), np.full((1, clean.size), 1e4)])
    result = backend(
        gpuls.solve_tv, A, np.r_[clean.ravel() + noise, 1e4 * clean.sum()], 0.05, clean.shape
    )
    assert result.objective <= noise @ noise / 2 + 0.05 * variation(clean)


def test_pinned_pixels(backend, rng):
    d, weights = rng.random(36), np.where(rng.random(36) < 0.2, 1e4, 1.0)
    result = backend(gpuls.solve_tv, Diagonal(weights), weights * d, 0.3, (6, 6))
    least = conic.least(np.diag(weights), weights * d, conic.variation((6, 6), 0.3))
    assert result.objective <= least * (1 + 2e-4)


def test_a_no_data_margin_changes_no_valid_pixel(backend, rng):
    d = np.kron(rng.random((3, 3)), np.ones((8, 8))) + 0.15 * rng.standard_normal((24, 24))
    d[:, :4] = -50
    right = gpuls.solve_tv(None, d, 0.3, d.shape, tol=1e-9).x[:, 8:]
    d[:, :4] = -32768
    assert np.abs(backend(gpuls.solve_tv, None, d, 0.3, d.shape).x[:, 8:] - right).max() < 0.02


@pytest.mark.parametrize("sigma", [1e-5, 1e-7, 1e-9])
def test_basis_pursuit_with_a_tiny_sigma(backend, rng, sigma):
    A, x = rng.standard_normal((30, 60)), np.r_[1 + rng.random(5), np.zeros(55)]
    result = backend(gpuls.solve_bp, A, A @ x, sigma)
    assert np.abs(result.x - x).max() < sigma
    assert result.iterations < 2000


def test_non_negative_spikes_cannot_beat_their_least_residual(backend, rng):
    A = toeplitz(0.95 ** np.arange(100), np.zeros(100))
    d = A @ (rng.random(100) < 0.05) + 0.3 * rng.standard_normal(100)
    sigma = 0.85 * scipy.optimize.nnls(A, d)[1]
    with pytest.warns(gpuls.ConvergenceWarning, match="infeasible"):
        y = backend(gpuls.solve_bp, A, d, sigma, lb=0).dual
    assert (A.T @ y).max() < 1e-12
    assert d @ y > sigma * np.linalg.norm(y)


TRANSFORMS = {
    "unitary": Wavelet(16, "haar"),
    "padded": Wavelet(16, "haar") @ Sampling(16, np.arange(15)).T,
    "gradient": Gradient((4, 4)),
    "sparse": sp.csr_array(np.diff(np.eye(16), 2, axis=0)),
}


@pytest.mark.parametrize("A_is", ["a matrix", "a mask"])
@pytest.mark.parametrize("name", [*TRANSFORMS, "TV"])
def test_the_dual_vectors_prove_the_verdict(backend, rng, name, A_is):
    W = TRANSFORMS.get(name, Gradient((4, 4)))
    n = W.shape[1]
    A = rng.standard_normal((12, n)) if A_is == "a matrix" else np.eye(n)[::2]
    d, weights, lam = rng.standard_normal(len(A)), 0.5 + rng.random(len(A)), 0.2
    options = {"sample_weight": weights, "dual": True, "tol": 1e-6}
    if name == "TV":
        result = backend(gpuls.solve_tv, A, d, lam, (4, 4), **options)
        lengths = np.linalg.norm(result.dual_penalty.reshape(2, n), axis=0)
    else:
        result = backend(gpuls.solve_l1, A, d, lam, transform=W, **options)
        lengths = np.abs(result.dual_penalty)
    y, u = result.dual, result.dual_penalty
    assert lengths.max() <= lam * (1 + 1e-12)
    assert A.T @ y == pytest.approx(W.T @ u, abs=1e-9)
    assert d @ y - y @ (y / weights) / 2 == pytest.approx(result.objective, rel=2e-6)
