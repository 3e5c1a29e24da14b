"""Total variation, transforms, groups and complex data, against a conic solver."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuls
from gpuls import l1_path, solve_bp, solve_l1, solve_lsq, solve_tv
from gpuls.operators import (
    DCT,
    FFT,
    Convolution,
    Gradient,
    Sampling,
    Wavelet,
    as_operator,
    from_functions,
)
from tests import conic

FORMS = [np.asarray, scipy.sparse.csr_array, as_operator]
quietly = pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")


def draw(rng, *shape, kind="real"):
    v = rng.standard_normal(shape)
    return v + 1j * rng.standard_normal(shape) if kind == "complex" else v


def dense(A):
    return A @ np.eye(A.shape[1])


def assert_least(result, A, d, blocks, tol=1e-8, l2=0.0, **box):
    assert result.status == "optimal"
    found = conic.value(A, d, blocks, result.x.ravel(), l2)
    assert result.objective == pytest.approx(found, rel=1e-10)
    excess = 1 - conic.least(A, d, blocks, l2=l2, **box) / found
    assert -1e-7 < excess <= result.gap + 1e-7
    assert result.gap <= tol


@pytest.mark.parametrize("kind", ["real", "complex", "box"])
@pytest.mark.parametrize(
    ("shape", "isotropic"), [((30,), True), ((6, 7), True), ((6, 7), False), ((3, 4, 3), True)]
)
def test_denoising(backend, rng, shape, isotropic, kind):
    d, box = draw(rng, *shape, kind=kind), {"lb": -0.1, "ub": 0.4} if kind == "box" else {}
    result = backend(solve_tv, None, d, 0.3, shape, isotropic, **box)
    assert result.x.shape == shape
    blocks = conic.variation(shape, 0.3, isotropic)
    assert_least(result, np.eye(d.size), d.ravel(), blocks, 1e-4, **box)


@pytest.mark.parametrize("case", ["blur", "mri", "real mri", "matrix", "box"])
def test_tv_under_an_operator(backend, rng, case):
    shape, box = (6, 8), {"lb": 0} if case in ("box", "real mri") else {}
    A = FFT(shape, np.arange(0, 48, 2)) if "mri" in case else Convolution(shape, rng.random((3, 3)))
    M = dense(A)
    d = M @ np.repeat(draw(rng, 8), 6) + 0.1 * draw(rng, len(M))
    result = backend(
        solve_tv, M if case == "matrix" else A, d, 0.2, shape, real="real" in case, **box
    )
    if "real" in case:
        M, d = np.vstack([M.real, M.imag]), np.r_[d.real, d.imag]
    assert_least(result, M, d, conic.variation(shape, 0.2), 1e-4, **box)


def test_a_batch_of_pictures(backend, rng):
    D, lams = draw(rng, 5, 6, 3), np.array([0.1, 0.5, 1e9])
    result = backend(solve_tv, None, D, lams, (5, 6))
    assert result.success
    assert result.x[..., 2] == pytest.approx(D[..., 2].mean())
    for i in range(2):
        least = conic.least(np.eye(30), D[..., i].ravel(), conic.variation((5, 6), lams[i]))
        assert result.objective[i] == pytest.approx(least, rel=1e-4)


@quietly
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 99), unit=st.sampled_from([1e-12, 1, 1e9]),
    offset=st.sampled_from([0, 1e4]),
    lam=st.sampled_from([1e-3, 0.3, 30]), limit=st.sampled_from([None, 1e30]),
    max_iter=st.sampled_from([0, 3, 40, None]), blurs=st.booleans(),
)  # fmt: skip
def test_the_gap_of_tv_never_flatters(seed, unit, offset, lam, limit, max_iter, blurs):
    rng = np.random.default_rng(seed)
    A, d = dense(Convolution((4, 5), rng.random((2, 2)))) if blurs else np.eye(20), draw(rng, 20)
    result = solve_tv(
        A if blurs else None, unit * (d + offset * A.sum(1)), unit * lam, (4, 5), ub=limit,
        max_iter=max_iter,
    )  # fmt: skip
    blocks = conic.variation((4, 5), lam)
    found = conic.value(A, d, blocks, result.x / unit - offset)
    assert 1 - conic.least(A, d, blocks) / found <= result.gap + 1e-7
    assert result.success or max_iter is not None


def test_tv_in_float32(backend, rng):
    d = draw(rng, 6, 6).astype("f")
    result = backend(solve_tv, None, d, 0.2, (6, 6))
    least = conic.least(np.eye(36), d.ravel().astype(float), conic.variation((6, 6), 0.2))
    assert (result.x.dtype, result.objective) == (np.float32, pytest.approx(least, rel=1e-4))


@pytest.mark.parametrize(
    "W",
    [Wavelet(16, "db2"), Wavelet(13, "haar", 2), FFT(12), Gradient((3, 4)), DCT(12, [1, 5, 7])],
    ids=["unitary", "padded", "complex", "gradient", "with a null space"],
)  # fmt: skip
def test_transforms(backend, rng, W):
    A, d = draw(rng, 20, W.shape[1]), draw(rng, 20)
    result = backend(solve_l1, A, d, 1.5, transform=W, l2=0.1, tol=1e-7)
    assert_least(result, A, d, list(1.5 * dense(W)), 1e-7, l2=0.1)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_trend_filtering(backend, rng, order):
    W, d = np.diff(np.eye(60), order, axis=0), draw(rng, 60).cumsum()
    A = scipy.sparse.eye_array(60)
    result = backend(solve_l1, A, d, 5, transform=scipy.sparse.csr_array(W), lb=d.mean())
    assert_least(result, np.eye(60), d, list(5 * W), lb=d.mean())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_groups(backend, rng, form, kind):
    A, d = draw(rng, 15, 30, kind=kind), draw(rng, 15, kind=kind)
    labels, weights = rng.permutation(30) % 8 * 3 - 5, np.r_[0, 0.5 + rng.random(7)]
    result = backend(solve_l1, form(A), d, 6, groups=labels, weights=weights, l2=0.05)
    assert_least(result, A, d, conic.grouped(np.eye(30), labels, 6 * weights), l2=0.05)
    assert (result.x == 0).any()


def test_groups_of_a_transform(backend, rng):
    A, d, W, labels = draw(rng, 20, 12), draw(rng, 20), Gradient((3, 4)), np.arange(24) % 12
    result = backend(solve_l1, A, d, 1, transform=W, groups=labels, tol=1e-6)
    assert_least(result, A, d, conic.variation((3, 4), 1), 1e-6)


def test_a_working_set_of_groups(backend, rng):
    A, labels = draw(rng, 410, 600), np.arange(600) // 3
    d = A[:, :30] @ draw(rng, 30) + draw(rng, 410)
    result = backend(solve_l1, A, d, 60, groups=labels)
    g, x = (A.T @ (d - A @ result.x)).reshape(-1, 3), result.x.reshape(-1, 3)
    used = x.any(1)
    assert (result.status, result.method) == ("optimal", "working-set")
    assert g[used] == pytest.approx(
        60 * x[used] / np.linalg.norm(x[used], axis=1)[:, None], abs=1e-2
    )
    assert np.linalg.norm(g[~used], axis=1).max() < 60


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_a_shared_support(backend, rng, kind):
    A, D = draw(rng, 8, 12, kind=kind), draw(rng, 8, 3, kind=kind)
    result = backend(solve_l1, A, D, 3, groups="rows", x0=np.ones((12, 3)))
    whole, blocks = np.kron(A, np.eye(3)), conic.grouped(np.eye(36), np.arange(36) // 3, 3)
    assert_least(result, whole, D.ravel(), blocks)
    path = backend(l1_path, A, D, groups="rows", n_lams=3, lam_ratio=0.5)
    assert path.x.shape == (12, 3, 3)
    assert path.lams[0] == pytest.approx(np.linalg.norm(A.conj().T @ D, axis=1).max())


@pytest.mark.parametrize("form", FORMS)
def test_complex_data(backend, rng, form):
    A, d = draw(rng, 12, 7, kind="complex"), draw(rng, 12, kind="complex")
    assert backend(solve_lsq, form(A), d).x == pytest.approx(np.linalg.lstsq(A, d)[0], abs=1e-6)
    M, e = np.vstack([A.real, A.imag]), np.r_[d.real, d.imag]
    assert_least(backend(solve_lsq, form(A), d, real=True, lb=0), M, e, [], lb=0)
    result = backend(solve_l1, form(A), d, 1, real=True, ub=0.1)
    assert_least(result, M, e, list(np.eye(7)), ub=0.1)


@pytest.mark.parametrize("sigma", [0, 0.5])
@pytest.mark.parametrize("case", ["weights", "box", "groups"])
def test_basis_pursuit(backend, rng, sigma, case):
    A, w = draw(rng, 8, 24), np.r_[0, 0.5 + rng.random(23)]
    d, box = A @ (0.25 * rng.random(24)), {"lb": 0.01, "ub": 0.3} if case == "box" else {}
    labels = np.arange(24) // (3 if case == "groups" else 1)
    w, groups = w[: labels[-1] + 1], labels if case == "groups" else None
    result = backend(solve_bp, A, d, sigma, weights=w, groups=groups, **box)
    least = conic.least(A, d, conic.grouped(np.eye(24), labels, w), sigma=sigma, **box)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-6))


@quietly
@pytest.mark.parametrize("sigma", [0, 0.5])
def test_basis_pursuit_out_of_reach_of_its_bounds(backend, rng, sigma):
    result = backend(solve_bp, rng.random((3, 6)), -np.ones(3), sigma, lb=0)
    assert result.status == "infeasible"


def test_weights_for_each_column(backend, rng):
    A, D, W = draw(rng, 8, 12), draw(rng, 8, 3), rng.random((12, 3))
    result = backend(solve_l1, A, D, 1, weights=W)
    least = [conic.least(A, d, list(np.diag(w))) for d, w in zip(D.T, W.T, strict=True)]
    assert result.objective == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("share", [0, 0.01])
def test_a_steering_matrix(backend, rng, share):
    A = np.exp(1j * np.pi * np.outer(np.arange(12), np.sin(np.linspace(-1.5, 1.5, 120))))
    d = A[:, [20, 57, 61, 100]] @ draw(rng, 4)
    result = backend(solve_bp, A, d, sigma := share * np.linalg.norm(d))
    least = conic.least(A, d, list(np.eye(120)), sigma=sigma)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-6))
    assert result.iterations < 1000


@pytest.mark.parametrize("seed", [3, 5, 7])
@pytest.mark.parametrize(("l2", "free"), [(0, 0), (1e-6, 0), (0, 3), (1e-6, 3)])
def test_a_lasso_on_steering_vectors_that_nearly_coincide(seed, l2, free):
    rng = np.random.default_rng(seed)
    A = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.deg2rad(np.arange(-90, 90)))))
    d, weights = A[:, rng.choice(180, 4)] @ rng.standard_normal(4), np.ones(180)
    weights[40 : 40 + 30 * free : 30] = 0
    result = solve_l1(A, d, lam := 1e-4 * np.abs(d.conj() @ A).max(), weights=weights, l2=l2)
    least = conic.least(A, d, list(lam * weights * np.eye(180)), l2=l2)
    assert result.objective == pytest.approx(least, rel=1e-5)
    assert result.iterations < 300


def test_newton_on_a_lone_group(backend, rng, monkeypatch):
    monkeypatch.setattr("gpuls.methods.lasso.entries.BRIEF", 1)
    A, d = np.cumsum(draw(rng, 8, 3), axis=1), draw(rng, 8)
    result = backend(solve_l1, A, d, 0.01, groups=[0, 0, 0])
    assert result.method == "fista+newton"
    assert result.objective == pytest.approx(conic.least(A, d, [0.01 * np.eye(3)]))


def test_auto_leaves_message_passing_when_it_crawls(rng):
    picture = rng.standard_normal((64, 64)).cumsum(0).cumsum(1).ravel() / 100
    W, seen = Wavelet((64, 64), "db4", 3), Sampling((64, 64), rng.random(4096) < 0.5)
    hidden = seen @ from_functions(W.shape, W.T.__matmul__, W.__matmul__)
    auto, fista = (solve_l1(hidden, seen @ picture, 0.02, method=m) for m in ("auto", "fista"))
    assert auto.products <= 1.5 * fista.products


def test_a_lasso_returns_the_dual_point_that_proves_it(backend, rng):
    A = Convolution(800, np.hanning(9) / 4, mode="circular") @ Wavelet(800, "db2", 3).T
    D, lam = A @ rng.standard_normal((800, 4)), 1e-3
    result = backend(solve_l1, A, D, lam, tol=1e-2)
    R = D - A @ result.x
    Y = np.where(result.dual.any(axis=0), result.dual, R)
    Y = Y * np.minimum(1, lam / np.abs(A.T @ Y).max(axis=0))
    values = np.sum(R * R, axis=0) / 2 + lam * np.abs(result.x).sum(axis=0)
    assert np.all(values - np.sum(Y * (D - Y / 2), axis=0) <= 1e-2 * values)


@quietly
@pytest.mark.parametrize("case", ["blur", "inpainting", "mri"])
def test_early_pictures_are_as_good_as_plain_fistas(rng, case):
    n, lam = 64, {"blur": 2e-4, "inpainting": 0.02, "mri": 5e-3}[case]
    picture = np.kron(rng.random((8, 8)), np.ones((9, 9)))[:n, :n].ravel()
    k, W = np.abs(np.fft.fftfreq(n)), Wavelet((n, n), "db2", 3)
    B = {
        "blur": Convolution((n, n), np.ones((7, 7)) / 49, mode="circular"),
        "inpainting": Sampling((n, n), rng.random(n * n) < 0.5),
        "mri": FFT((n, n), rng.random((n, n)) < 0.08 / (0.01 + np.hypot(k, k[:, None]))),
    }[case]
    d, x, t = B @ picture + 1e-3 * draw(rng, B.shape[0]), np.zeros(n * n), 1.0
    y, final = x, solve_l1(B, d, lam, transform=W, tol=1e-4).x
    for step in range(1, 101):
        v = W @ (y - B.H @ (B @ y - d))
        new = W.T @ (v * np.maximum(1 - lam / np.maximum(np.abs(v), 1e-300), 0))
        t, last = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        x, y = new, new + (last - 1) / t * (new - x)
        if step in (20, 50, 100):
            ours = solve_l1(B, d, lam, transform=W, max_iter=step).x
            # On its way FISTA may pass a better picture than the minimizer, which ours has reached.
            allowed = max(np.linalg.norm(x - picture), np.linalg.norm(final - picture))
            assert np.linalg.norm(ours - picture) <= 10**0.05 * allowed, step


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("shape", lambda: solve_tv(None, np.ones((4, 4)), 1, (4, 5))),
        ("shape", lambda: solve_tv(np.ones((3, 4)), np.ones(3), 1, (2, 3))),
        ("shape", lambda: Gradient((2, -2))),
        ("wavelet", lambda: Wavelet(8, "bior2.2")),
        ("levels", lambda: Wavelet(8, levels=9)),
        ("axes", lambda: FFT((4, 4), axes=2)),
        ("groups", lambda: solve_l1(np.eye(3), np.ones(3), 1, groups=[0, 1])),
        ("weights", lambda: solve_l1(np.eye(3), np.ones(3), 1, groups=[0, 1, 1], weights=[1] * 3)),
        ("transform", lambda: solve_l1(np.eye(3), np.ones(3), 1, transform=np.eye(4))),
        ("real=True", lambda: gpuls.solve_lsq(np.eye(2), [1j, 1], lb=0)),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises(ValueError, match=name):
        call()
