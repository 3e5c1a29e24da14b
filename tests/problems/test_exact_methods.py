"""The exact methods that `auto` keeps for one kind of problem each, against peers."""

import gc

import numpy as np
import pytest
import scipy.optimize

import gpuls
from bench import models
from gpuls.backends.generic import Backend
from gpuls.backends.placement import CPU
from gpuls.backends.simplex import Fits
from gpuls.maps.dense import dense_map
from gpuls.methods.transform.admm import Admm
from gpuls.methods.transform.primal_dual import PrimalDual
from gpuls.operators import Convolution, Radon
from tests.oracles import check_loss, least_check_loss

PORTABLE = Backend(np, "cpu", "portable")


@pytest.mark.parametrize("kernels", [CPU.kernels, PORTABLE.kernels], ids=["compiled", "portable"])
@pytest.mark.parametrize("seed", range(8))
def test_the_simplex_kernel_ends_on_the_best_vertex(impatient, kernels, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 8))
    p = n + int(rng.integers(0, 200))
    A = rng.standard_normal((p, n))
    d = rng.standard_cauchy(p)
    tau = rng.uniform(0.05, 0.95)
    weights = rng.uniform(0.1, 3, p)

    low, high = (tau - 1) * weights[None], tau * weights[None]
    [x], [u], _ = kernels.l1_vertices(Fits(A.T[None], d[None], low, high, d[None]), 50 * n)
    assert np.abs(A.T @ u).max() < 1e-10
    least = least_check_loss(A, d, tau, weights)
    assert check_loss(A, d, x, tau, weights) == pytest.approx(least, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_fits_full_of_ties(backend, seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 2, (60, 5)).astype(float)
    d = rng.integers(-2, 3, 60).astype(float)
    result = backend(gpuls.solve_quantile, A, d, 0.3)
    assert result.success
    assert result.objective == pytest.approx(least_check_loss(A, d, 0.3, np.ones(60)), rel=1e-8)


@pytest.mark.parametrize("is_stack", [False, True])
@pytest.mark.parametrize("kind", ["plain", "ties", "offset", "outlier", "masked column", "tall"])
def test_a_batch_of_fits_takes_the_simplex_together(impatient, rng, is_stack, kind):
    k, p = 6, 900 if kind == "tall" else 50
    A = rng.standard_normal((k if is_stack else 1, p, 4))
    A[..., 0] = 1
    d = rng.standard_t(2, (k, p))
    weights = rng.uniform(0.5, 2, (k, p))
    given = d
    if kind == "ties":
        A, d = A.round(), d.round()
        given = d
    elif kind == "offset":
        given = d + 1e7
        d = given - 1e7
    elif kind == "outlier":
        d[:, 0] = 1e3
        given = np.where(d == 1e3, 1e20, d)
    elif kind == "masked column":
        A[:, 5:, 2] = 0
        weights[::2, :5] = 0

    if is_stack:
        result = gpuls.solve_quantile(A, given, 0.3, sample_weight=weights)
    else:
        result = gpuls.solve_quantile(A[0], given.T, 0.3, sample_weight=weights.T)
    assert (result.success, result.method) == (True, "simplex")
    assert np.max(result.factorizations) <= 2
    for i, x in enumerate(result.x if is_stack else result.x.T):
        x = x - [1e7 * (kind == "offset"), 0, 0, 0]
        problem = A[i % len(A)], d[i]
        least = least_check_loss(*problem, 0.3, weights[i])
        assert check_loss(*problem, x, 0.3, weights[i]) == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"max_iter": 10_000}], ids=["simplex", "dual-pivoting"])
def test_a_mask_that_leaves_columns_nearly_dependent_fools_no_batch(backend, rng, options):
    B = rng.standard_normal((40, 2))
    A = np.column_stack([B[:, 0], B[:, 0] + 1e-10 * B[:, 1]])
    A[:5] = rng.standard_normal((5, 2))
    D = B @ rng.standard_normal((2, 3)) + 0.01 * rng.standard_normal((40, 3))
    weights = np.ones(40)
    weights[:5] = 0
    result = backend(gpuls.solve_lad, A, D, sample_weight=weights, tol=1e-4, **options)
    assert result.success
    least = [2 * least_check_loss(B, d, 0.5, weights) for d in D.T]
    assert result.objective == pytest.approx(least, rel=1e-2)


def test_products_with_a_tall_narrow_matrix(rng):
    A = rng.standard_normal((300_003, 7))
    x, y = rng.standard_normal(7), rng.standard_normal(len(A))
    M = dense_map(CPU, A)
    assert np.allclose(M.forward(x), A @ x)
    assert np.allclose(M.adjoint(y), y @ A)
    assert np.allclose(M.row_terms(x), np.abs(A) @ np.abs(x))
    assert np.allclose(M.column_terms(y), np.abs(y) @ np.abs(A))


def test_a_lone_dense_fit_takes_the_simplex_on_a_cpu():
    A, d, _, _ = gpuls.generators.tall(1000, 10)
    assert gpuls.solve_lad(A, d).method == "simplex"


@pytest.mark.parametrize("kernels", [CPU.kernels, PORTABLE.kernels], ids=["compiled", "portable"])
@pytest.mark.parametrize("n", [1, 7, 70])
def test_inverses(impatient, rng, kernels, n):
    B = rng.standard_normal((3, 2 * n, n))
    stack = B.transpose(0, 2, 1) @ B
    assert np.allclose(kernels.invert(stack) @ stack, np.eye(n), atol=1e-10)


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_sums_of_decays_are_as_good_as_scipys(backend, noise):
    A, D = models.decays(6, noise)
    result = backend(gpuls.solve_nnls, A, D)
    assert result.success
    for x, d in zip(result.x.T, D.T, strict=True):
        _, least = scipy.optimize.nnls(A, d, maxiter=4000)
        assert np.linalg.norm(A @ x - d) <= least * (1 + 1e-6)


def test_fibres_under_hundreds_of_inequalities_run_as_one_batch():
    A, D, G = models.fibres(724, 5)
    result = gpuls.solve_lsq(A, D, A_ub=G, b_ub=0.0)
    assert (result.success, result.method) == (True, "dual-pivoting")
    assert (G @ result.x).max() < 1e-9
    stationarity = A.T @ (A @ result.x - D) + G.T @ result.y_ub
    assert np.abs(stationarity).max() < 1e-7
    assert result.y_ub.min() >= 0
    assert np.abs(result.y_ub * (G @ result.x)).max() < 1e-9


@pytest.mark.parametrize(
    "A", [None, Convolution((16, 16), np.ones((3, 3))), Radon((16, 16), np.arange(0, 180, 20))]
)
def test_a_solve_frees_its_state_without_the_garbage_collector(rng, A):
    x = rng.random(256)
    gc.collect()
    gc.disable()
    try:
        gpuls.solve_tv(A, x if A is None else A @ x, 0.1, (16, 16))
        left = [thing for thing in gc.get_objects() if type(thing) in (PrimalDual, Admm)]
    finally:
        gc.enable()
    assert left == []
