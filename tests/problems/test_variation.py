"""Total variation as data comes: one axis exactly, chosen axes, colours, and the noise level."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz

import gpuls
from gpuls import solve_bp, solve_l1, solve_tv
from gpuls.operators import FFT, Convolution, Gradient, Sampling, Wavelet, vstack
from tests import conic


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 25))
def test_one_axis_is_exact(backend, seed, n):
    rng = np.random.default_rng(seed)
    d, lam = np.round(3 * rng.standard_normal(n), rng.integers(3)), 10 ** rng.uniform(-1.5, 1.5)
    samples = [np.ones(n), 10 ** rng.uniform(-2, 2, n), 1.0 * (rng.random(n) < 0.6)][seed % 3]
    jumps = rng.random(n) * (rng.random(n) < 0.9) if rng.random() < 0.5 else np.ones(n)
    lb = [None, -1.0, rng.uniform(-3, 1, n)][rng.integers(3)]
    ub = None if lb is None or rng.random() < 0.5 else lb + 3 * rng.random(n)
    result = backend(
        solve_tv,
        None,
        d,
        lam,
        n,
        sample_weight=samples,
        weights=jumps,
        lb=lb,
        ub=ub,
        tol=1e-10,
        dual=True,
    )
    A, blocks = np.diag(samples**0.5), conic.variation((n,), lam * jumps)
    least = conic.least(A, A @ d, blocks, lb=lb, ub=ub)
    assert result.method == "dynamic-programming"
    assert conic.value(A, A @ d, blocks, result.x) == pytest.approx(least, rel=1e-7, abs=1e-7)
    is_inside = np.abs(result.dual_penalty) < (1 - 1e-9) * lam * jumps
    assert not np.diff(result.x)[is_inside[:-1]].any()


def test_a_step_at_a_bound_leaves_no_trace(backend):
    lb = np.array([0.7, 0.8, -2, 0])
    options = {"sample_weight": np.array([1.0, 1, 0, 1]), "weights": np.array([0, 1.0, 0, 1])}
    result = backend(solve_tv, None, np.array([-6.0, -9, 3, 5]), 0.75, 4, lb=lb, **options)
    assert result.method == "dynamic-programming"
    assert result.x == pytest.approx([0.7, 0.8, 0.8, 5])


@pytest.mark.parametrize("weighted", [False, True])
def test_spikes_under_a_decay_are_exact(backend, rng, weighted):
    kernel = 2 * 0.9 ** np.arange(60)
    M, A = toeplitz(kernel, np.zeros(60)), Convolution(60, kernel, mode="causal")
    d = M @ (rng.random((60, 3)) < 0.1) + 0.3 * rng.standard_normal((60, 3))
    weights = rng.random(d.shape) * (rng.random(d.shape) < 0.9) if weighted else None
    for lam in (0.0, 0.5):
        result = backend(solve_l1, A, d, lam, lb=0, sample_weight=weights)
        assert result.method.startswith("isotonic")
        assert result.objective == pytest.approx(
            solve_l1(M, d, lam, lb=0, sample_weight=weights).objective
        )
    if not weighted:
        assert backend(gpuls.solve_nnls, A, d[:, 0]).x == pytest.approx(
            scipy.optimize.nnls(M, d[:, 0])[0]
        )


def blocks_of(shape, lam, axes, spacing, weights, channel_axis, isotropic):
    n = np.prod(shape)
    D = np.vstack(
        [conic.gradient(shape)[a * n : (a + 1) * n] / h for a, h in zip(axes, spacing, strict=True)]
    )
    points = np.arange(weights.size).reshape(weights.shape)
    points = points if channel_axis is None else np.expand_dims(points, channel_axis)
    points = np.broadcast_to(points, shape).ravel()
    labels = np.concatenate([points + (not isotropic) * i * weights.size for i in range(len(axes))])
    return conic.grouped(D, labels, lam * np.tile(weights.ravel(), 1 if isotropic else len(axes)))


@pytest.mark.parametrize("has_A", [False, True])
@pytest.mark.parametrize(
    ("shape", "axes", "channel_axis", "isotropic"),
    [
        ((2, 3, 2, 2), (0, 1, 2, 3), None, True),
        ((3, 4, 3), (1,), None, True),
        ((3, 4, 3), (2, 0), None, False),
        ((4, 3, 3), (0, 1), 2, True),
        ((2, 4, 3), (1, 2), 0, False),
        ((3, 6, 2), (0, 2), 1, False),
    ],
    ids=["four axes", "time", "slices", "colours", "channels first", "many channels"],
)
def test_axes_spacing_weights_and_channels(
    backend, rng, shape, axes, channel_axis, isotropic, has_A
):
    n = np.prod(shape)
    A = rng.standard_normal((n - 4, n)) / n**0.5 if has_A else None
    d = rng.standard_normal((n - 4, 2) if has_A else (*shape, 2))
    spacing = 0.5 + rng.random(len(axes))
    weights = 0.2 + rng.random([size for axis, size in enumerate(shape) if axis != channel_axis])
    options = {
        "axes": axes,
        "spacing": tuple(spacing),
        "weights": weights,
        "channel_axis": channel_axis,
    }
    result = backend(solve_tv, A, d, 0.3, shape, isotropic, **options)
    blocks = blocks_of(shape, 0.3, axes, spacing, weights, channel_axis, isotropic)
    M, x = np.eye(n) if A is None else A, result.x.reshape(n, 2)
    for i, data in enumerate(d.reshape(-1, 2).T):
        assert conic.value(M, data, blocks, x[:, i]) == pytest.approx(
            conic.least(M, data, blocks), rel=2e-4
        )


def test_a_map_of_lam_with_zeros_for_each_signal(backend, rng):
    A, d = rng.standard_normal((30, 20)), rng.standard_normal((30, 2))
    weights = rng.random((4, 5, 2)) * (rng.random((4, 5, 2)) < 0.7)
    result = backend(solve_tv, A, d, 1.0, (4, 5), weights=weights)
    for i in range(2):
        least = conic.least(A, d[:, i], conic.variation((4, 5), weights[..., i].ravel()))
        assert result.objective[i] == pytest.approx(least, rel=2e-4)


OPERATORS = {
    "denoising": lambda rng: None,
    "a mask": lambda rng: Sampling((6, 5), rng.random((6, 5)) < 0.6),
    "a blur": lambda rng: Convolution((6, 5), rng.random((3, 3)), mode="circular"),
    "a cropped blur": lambda rng: Convolution((6, 5), rng.random((3, 3))),
}


@pytest.mark.parametrize("lb", [None, 0.2])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_noise_level_in_place_of_lam(backend, rng, name, lb):
    A, x = OPERATORS[name](rng), np.repeat(0.2 + rng.random(3), 10)
    M = np.eye(30) if A is None else A @ np.eye(30)
    d = (M @ x)[:, None] + 0.05 * rng.standard_normal((len(M), 2))
    weights, sigma = 0.5 + rng.random(len(M)), np.array([0.05, 0.07]) * len(M) ** 0.5
    result = backend(solve_tv, A, d, None, (6, 5), sigma=sigma, sample_weight=weights, lb=lb)
    for i in range(2):
        roots = weights**0.5
        least = conic.least(
            roots[:, None] * M, roots * d[:, i], conic.variation((6, 5), 1), sigma=sigma[i], lb=lb
        )
        assert result.objective[i] == pytest.approx(least, rel=5e-4)
    again = solve_tv(A, d, result.lams, (6, 5), sample_weight=weights, lb=lb, tol=1e-7)
    assert M @ again.x == pytest.approx(M @ result.x, abs=5e-3)


@pytest.mark.parametrize("sigma", [0.0, 0.3])
@pytest.mark.parametrize(
    "W", [Wavelet(16, "haar"), np.diff(np.eye(16), axis=0)], ids=["unitary", "matrix"]
)
def test_basis_pursuit_with_a_transform(backend, rng, W, sigma):
    A = rng.standard_normal((10, 16))
    d = A @ np.repeat(rng.random(2), 8)
    result = backend(solve_bp, A, d, sigma, transform=W, tol=1e-6)
    blocks = list((W @ np.eye(16))[:, None, :])
    assert result.objective == pytest.approx(conic.least(A, d, blocks, sigma=sigma), rel=1e-5)
    if sigma:
        assert solve_l1(A, d, float(result.lams), transform=W).x == pytest.approx(
            result.x, abs=1e-3
        )


def test_a_noise_level_that_is_too_small_or_large(backend, rng):
    d = rng.standard_normal((4, 5))
    with pytest.warns(gpuls.ConvergenceWarning, match="infeasible"):
        y = backend(solve_tv, None, d, None, d.shape, sigma=0.5, lb=0).dual
    assert y.max() <= 0
    assert d.ravel() @ y > 0.5 * np.linalg.norm(y)
    flat = backend(solve_tv, None, d, None, d.shape, sigma=100.0)
    assert flat.x == pytest.approx(np.full(d.shape, d.mean()))
    assert solve_tv(None, d, float(flat.lams), d.shape).x == pytest.approx(flat.x, abs=1e-2)


@pytest.mark.parametrize("limits", [{}, {"real": True, "lb": 0}], ids=["free", "positive"])
@pytest.mark.parametrize("name", ["padded", "unpadded", "with a gradient"])
def test_wavelets_at_an_odd_size(backend, rng, name, limits):
    shape = (7, 6)
    W = Wavelet(shape, "haar", 2, pad=name != "unpadded")
    W = vstack([W, Gradient(shape)]) if name == "with a gradient" else W
    A = FFT(shape, rng.random(shape) < 0.5)
    d = A @ rng.random(42)
    result = backend(solve_l1, A, d, 0.05, transform=W, tol=1e-6, **limits)
    M = A @ np.eye(42)
    M, d = (np.vstack([M.real, M.imag]), np.r_[d.real, d.imag]) if limits else (M, d)
    least = conic.least(M, d, list(0.05 * (W @ np.eye(42))[:, None, :]), lb=limits.get("lb"))
    assert result.objective == pytest.approx(least, rel=2e-6)


def test_the_proof_keeps_up_with_the_answer(rng):
    picture = np.kron(rng.random((8, 8)), np.ones((6, 7)))
    bell = np.exp(-(np.arange(-3, 4) ** 2) / 4)
    A = Convolution(picture.shape, np.outer(bell, bell) / bell.sum() ** 2, mode="circular")
    d, log = A @ picture.ravel() + 0.01 * rng.standard_normal(picture.size), []
    result = solve_tv(
        A, d, 1e-3, picture.shape, callback=lambda s: log.append((s.iteration, s.objective))
    )
    near = next(count for count, objective in log if objective <= result.objective * (1 + 1e-4))
    assert result.iterations <= 3 * near


def test_a_float32_volume_takes_little_memory(impatient, rng):
    d = rng.random((40, 40, 40), np.float32)
    solve_tv(None, d[:8], 0.1, d[:8].shape)
    tracemalloc.start()
    result = solve_tv(None, d, 0.1, d.shape)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x.dtype == np.float32
    assert peak <= 48 * d.size


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("either lam or sigma", {"lam": None}),
        ("either lam or sigma", {"sigma": 1.0}),
        ("spacing", {"spacing": (1, 0)}),
        ("spacing", {"spacing": (1, 2, 3)}),
        ("axes", {"axes": 2}),
        ("axes", {"axes": (0, 1), "channel_axis": 1}),
        ("channel_axis", {"channel_axis": 2}),
        ("weights", {"weights": np.ones((4, 3))}),
        ("weights", {"weights": -np.ones((3, 4))}),
        ("sigma", {"lam": None, "sigma": -1.0}),
        (r"\(3, 4\) or \(3, 4, k\)", {"d": np.ones((4, 3))}),
    ],
)
def test_bad_input_is_named(words, keywords):
    with pytest.raises(ValueError, match=words):
        solve_tv(**{"A": None, "d": np.ones((3, 4)), "lam": 1.0, "shape": (3, 4)} | keywords)
