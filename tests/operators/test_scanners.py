"""NUFFT, Radon, the centred FFT and the unpadded wavelet, against their definitions."""

import numpy as np
import pytest
from skimage.transform import radon

import gpuls
from gpuls.backends.arithmetic import to_numpy
from gpuls.operators import FFT, NUFFT, Diagonal, Gradient, Radon, Wavelet, vstack
from tests import conic


def times(backend, A, x):
    return to_numpy(A @ backend.give(x))


def direct_sum(shape, points):
    places = np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2
    return np.exp(-1j * points @ places) / np.sqrt(np.prod(shape))


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-11])
@pytest.mark.parametrize("shape", [(1,), (17,), (8, 5), (3, 4, 6)], ids=str)
def test_nufft_is_the_direct_sum(backend, rng, shape, tol):
    if len(shape) == 3 and tol < 1e-3 and backend.name == "strict":
        pytest.skip("too slow without compiled kernels")
    points = np.r_[rng.uniform(-np.pi, np.pi, (20, len(shape))), np.full((1, len(shape)), np.pi)]
    A, M = NUFFT(shape, points, tol=tol), direct_sum(shape, points)
    x, y = (rng.standard_normal((n, 2)) + 1j * rng.standard_normal((n, 2)) for n in M.shape[::-1])
    image = times(backend, A, x)
    assert np.linalg.norm(image - M @ x) < 3 * tol * np.linalg.norm(M @ x)
    assert np.vdot(y, image) == pytest.approx(np.vdot(times(backend, A.H, y), x), rel=1e-12)


def test_nufft_agrees_with_finufft(rng):
    finufft = pytest.importorskip("finufft")
    x, points = rng.standard_normal((31, 40)) + 0j, rng.uniform(-np.pi, np.pi, (500, 2))
    theirs = finufft.nufft2d2(*points.T.copy(), x, eps=1e-12, isign=-1) / x.size**0.5
    assert NUFFT(x.shape, points) @ x.ravel() == pytest.approx(theirs, abs=2e-5)


def test_the_other_axes_of_a_nufft_come_first(backend, rng):
    x, points = rng.standard_normal((5, 3, 4)), rng.uniform(-3, 3, (7, 2))
    right = np.stack([direct_sum((4, 5), points) @ x[:, coil].T.ravel() for coil in range(3)])
    assert times(backend, NUFFT(x.shape, points, (2, 0)), x.ravel()) == pytest.approx(
        right.ravel(), abs=1e-4
    )


@pytest.mark.parametrize("own_weights", [False, True])
def test_radial_mri_with_density_compensation(backend, rng, own_weights):
    shape, points = (6, 5), rng.uniform(-np.pi, np.pi, (25, 2))
    coils = rng.standard_normal((2, *shape)) + 1j * rng.standard_normal((2, *shape))
    A = NUFFT(coils.shape, points, axes=(1, 2)) @ vstack([Diagonal(c) for c in coils])
    M, d = A @ np.eye(30), rng.standard_normal((2, 25, 2)) + 0j
    weights = rng.random(d.shape) if own_weights else np.tile(np.hypot(*points.T), (2, 1))
    W = Wavelet(shape, "haar", 1, pad=False)
    lasso = backend(gpuls.solve_l1, A, d, 0.3, transform=W, sample_weight=weights, method="fista")
    tv = backend(gpuls.solve_tv, A, d, 0.3, shape, sample_weight=weights)
    roots = np.sqrt(weights[..., 1] if own_weights else weights).ravel()
    fit = roots[:, None] * M, roots * d[..., 1].ravel()
    assert lasso.objective[1] == pytest.approx(
        conic.least(*fit, list(0.3 * (W @ np.eye(30))[:, None])), rel=1e-7
    )
    assert tv.objective[1] == pytest.approx(
        conic.least(*fit, conic.variation(shape, 0.3)), rel=2e-4
    )


@pytest.mark.parametrize("side", [48, 51])
def test_radon_agrees_with_scikit_image(backend, rng, side):
    i, j = np.indices((side, side)) / side
    picture = 1.0 * (np.hypot(i - 0.4, 1.5 * (j - 0.55)) < 0.3) + (np.maximum(i, j) < 0.3)
    angles = np.r_[0, 45, 90, 180, rng.uniform(-360, 360, 8)]
    theirs = radon(picture, angles, circle=False)
    ours = times(backend, Radon(picture.shape, angles), picture.ravel()).reshape(theirs.shape)
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)


@pytest.mark.parametrize("side", [1, 2, 7, 12])
def test_the_adjoint_of_radon_is_exact(backend, rng, side):
    A = Radon((side, side), np.r_[np.arange(0, 360, 45), rng.uniform(0, 180, 5)])
    M = times(backend, A, np.eye(side**2))
    assert times(backend, A.T, np.eye(len(M))) == pytest.approx(M.T, abs=1e-13)


def test_slices_of_ct_from_their_sinograms(backend, rng):
    A = Radon((6, 6), np.arange(0, 180, 45))
    M = A @ np.eye(36)
    d = M @ np.repeat(rng.random((3, 2)), 12, axis=0) + 0.1 * rng.standard_normal((len(M), 2))
    result = backend(gpuls.solve_tv, A, d.reshape(9, 4, 2), 0.2, (6, 6), lb=0)
    least = [conic.least(M, v, conic.variation((6, 6), 0.2), lb=0) for v in d.T]
    assert result.objective == pytest.approx(least, rel=2e-4)


@pytest.mark.parametrize("shape", [(6, 4), (5, 7)], ids=str)
def test_the_centred_fft(backend, rng, shape):
    x, mask = rng.standard_normal(shape), rng.random(shape) < 0.5
    right = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x), norm="ortho"))[mask]
    assert times(backend, FFT(shape, mask, centered=True), x.ravel()) == pytest.approx(right)


@pytest.mark.parametrize("shape", [(13,), (7, 10), (5, 3, 6)], ids=str)
def test_an_unpadded_wavelet_is_unitary(backend, shape):
    n = np.prod(shape)
    W = times(backend, Wavelet(shape, "db2", 2, pad=False), np.eye(n))
    assert pytest.approx(np.eye(n)) == W @ W.T


def test_axes_of_wavelets_and_gradients(backend, rng):
    x = rng.standard_normal((3, 8))
    along_rows = np.stack([Wavelet(8, "db2", 1) @ row for row in x]).ravel()
    assert times(backend, Wavelet(x.shape, "db2", 1, axes=1), x.ravel()) == pytest.approx(
        along_rows
    )
    steps = np.diff(x, axis=1, append=x[:, -1:]).ravel() / 2
    assert times(backend, Gradient(x.shape, axes=-1, spacing=2), x.ravel()) == pytest.approx(steps)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("points must lie between", lambda: NUFFT(8, [4.0])),
        ("points must have shape", lambda: NUFFT((8, 8), np.zeros((5, 3)))),
        ("points must be real and finite", lambda: NUFFT(8, [np.nan])),
        ("axes", lambda: NUFFT((2, 2, 2, 2), np.zeros((5, 4)))),
        ("tol", lambda: NUFFT(8, [0.0], tol=0)),
        ("shape", lambda: Radon((4, 5), [0])),
        ("angles", lambda: Radon((4, 4), np.zeros((2, 2)))),
        (
            r"\(6, 2\) or \(6, 2, k\)",
            lambda: gpuls.solve_l1(Radon((4, 4), [0, 1]), np.ones((2, 6)), 1),
        ),
    ],
)
def test_bad_input_is_named(words, call):
    with pytest.raises(ValueError, match=words):
        call()
