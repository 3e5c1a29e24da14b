import numpy as np
import pylops
import pytest
import pywt
import scipy.fft

import gpuls
from gpuls.backends.arithmetic import to_numpy
from gpuls.operators import DCT, FFT, Diagonal, Gradient, Wavelet, as_operator, hstack, vstack
from tests import conic


def assert_is(backend, A, M, rng):
    """In both directions and precisions, on complex batches."""
    for B, N in ((A, M), (A.H, M.conj().T)):
        for dtype in ("c16", "c8", "f8"):
            x = rng.standard_normal((N.shape[1], 2)) * (1 if dtype == "f8" else 1 + 2j)
            y = to_numpy(B @ backend.array(x.astype(dtype)))
            assert y == pytest.approx(N @ x, abs=1e-4 if dtype == "c8" else 1e-10)
            assert (y.dtype == "c8") == (dtype == "c8")


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((32,), "db4", None), ((8, 12), "sym5", 2), ((4, 4, 8), "coif1", 2), ((5, 7), "haar", 2)],
)
def test_wavelets_are_those_of_pywavelets(backend, rng, shape, name, levels):
    def analyse(x):
        x = np.pad(x.reshape(shape), [(0, -n % 2 ** (levels or 0)) for n in shape])
        return pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0].ravel()

    W, eye = Wavelet(shape, name, levels), np.eye(np.prod(shape))
    assert_is(backend, W, np.stack([analyse(x) for x in eye], axis=1), rng)
    assert W.T @ (W @ eye) == pytest.approx(eye, abs=1e-14)


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 1, 3)])
def test_gradient(backend, rng, shape):
    assert_is(backend, Gradient(shape), conic.gradient(shape), rng)


@pytest.mark.parametrize("axes", [0, (0, 2), (-1, 1)])
def test_chosen_axes(backend, rng, axes):
    units, rows = np.eye(24).reshape(2, 3, 4, 24), [7, 1, 20]
    for kind, transform in ((FFT, scipy.fft.fftn), (DCT, scipy.fft.dctn)):
        M = transform(units, axes=np.atleast_1d(axes) % 3, norm="ortho").reshape(24, 24)
        assert_is(backend, kind((2, 3, 4), rows, axes=axes), M[rows], rng)


def test_algebra(backend, rng):
    v, M = rng.random(4) * 1j, rng.random((4, 4))
    A = hstack([vstack([Diagonal(v) - M, 2 * Diagonal(v.imag)]), vstack([M + Diagonal(v), M])])
    whole = np.block([[np.diag(v) - M, M + np.diag(v)], [2 * np.diag(v.imag), M]])
    assert_is(backend, A, whole, rng)


def test_an_operator_in_sigpys_form(rng):
    class Linop:
        def __init__(self, M, ishape, oshape):
            self.M, self.ishape, self.oshape = M, ishape, oshape

        def __call__(self, x):
            assert list(x.shape) == self.ishape
            return (self.M @ x.ravel()).reshape(self.oshape)

        H = property(lambda self: Linop(self.M.conj().T, self.oshape, self.ishape))

    M, x = rng.random((6, 4)) * (1 + 1j), rng.random(4)
    assert gpuls.solve_lsq(Linop(M, [2, 2], [3, 2]), M @ x).x == pytest.approx(x)


def test_complex_coefficients_to_real_samples(rng):
    signal, seen = np.cos(2 * np.pi * 9 * np.arange(128) / 128 + 1), rng.permutation(128)[:40]
    F = pylops.signalprocessing.FFT(128, real=True)
    A = as_operator(pylops.Restriction(128, np.sort(seen)) @ F.H)
    result = gpuls.solve_l1(A, signal[np.sort(seen)], 1e-3)
    assert F.H @ result.x == pytest.approx(signal, abs=1e-2)


def test_stacked_diagonals(backend, rng):
    V = rng.standard_normal((3, 5)) + 1j * rng.standard_normal((3, 5))
    A, M = vstack([Diagonal(v) for v in V]), np.vstack([np.diag(v) for v in V])
    X, Y = rng.standard_normal((5, 2)), rng.standard_normal((15, 2))
    assert backend.inner.download(A @ backend.array(X)) == pytest.approx(M @ X)
    assert backend.inner.download(A.H @ backend.array(Y)) == pytest.approx(M.conj().T @ Y)
