import pickle

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.signal
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench.accuracy import lasso_gap
from gpuls import solve_l1
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.placement import CPU
from gpuls.maps.cpu.dct import make_dct
from gpuls.operators import (
    DCT,
    FFT,
    Convolution,
    Kron,
    Sampling,
    as_operator,
    check_adjoint,
    from_functions,
)

SHAPES = [(1,), (2,), (15,), (64,), (6, 5), (1, 7), (4, 3, 5), (2, 3, 2, 2)]


def matrix_of(function, shape):
    n = np.prod(shape)
    return np.column_stack([np.ravel(function(e.reshape(shape))) for e in np.eye(n)])


def assert_acts_as(backend, A, M):
    rng = np.random.default_rng(0)
    for B, N in ((A, M), (A.T, M.T), (A.H, M.conj().T)):
        X = rng.standard_normal((N.shape[1], 3))
        for x in (X, X[:, 0], X[:, 1] + 1j * X[:, 2], X.astype(np.float32)):
            y = to_numpy(B @ backend.array(x))
            assert y == pytest.approx(N @ x, abs=3e3 * float(np.finfo(x.dtype).eps))
    assert check_adjoint(A, like=backend.array(np.zeros(1))) < 1e-12


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("kind", "peer"), [(DCT, scipy.fft.dctn), (FFT, scipy.fft.fftn)])
def test_transforms(backend, rng, shape, kind, peer):
    M = matrix_of(lambda x: peer(x, norm="ortho"), shape)
    assert_acts_as(backend, kind(shape), M)
    for rows in (rng.permutation(len(M))[: len(M) // 2 + 1], rng.integers(len(M), size=9)):
        assert_acts_as(backend, kind(shape, rows), M[rows])


@pytest.mark.parametrize("shape", [(2**17,), (3 * 5**6,), (300, 500)], ids=str)
def test_long_dct(backend, rng, shape):
    x = rng.standard_normal(shape)
    rows = rng.choice(x.size, x.size // 4, replace=False)
    A, full = DCT(shape, rows), scipy.fft.dctn(x, norm="ortho").ravel()
    assert np.abs(to_numpy(A @ backend.array(x.ravel())) - full[rows]).max() < 1e-12
    full[np.setdiff1d(np.arange(x.size), rows)] = 0
    back = scipy.fft.idctn(full.reshape(shape), norm="ortho").ravel()
    assert np.abs(to_numpy(A.T @ backend.array(full[rows])) - back).max() < 1e-12


@pytest.mark.parametrize("n", [2**16, 2**18, 96 * 1025])
def test_the_two_products_of_a_long_dct_in_one_pass(rng, n):
    x = rng.standard_normal(n)
    is_kept = rng.random(n) < 0.25
    A = make_dct(CPU, (n,), rng.permutation(np.flatnonzero(is_kept)))
    expected = scipy.fft.idct(is_kept * scipy.fft.dct(x, norm="ortho"), norm="ortho")
    assert np.abs(A.normal(x) - expected).max() < 1e-12
    assert np.abs(A.normal(x.astype(np.float32)) - expected).max() < 1e-5


@pytest.mark.parametrize("mode", ["same", "full"])
@pytest.mark.parametrize(("shape", "size"), [((9,), (4,)), ((5, 6), (3, 2))])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_convolution(backend, rng, mode, shape, size, unit):
    kernel = unit * rng.standard_normal(size)
    M = matrix_of(lambda x: scipy.signal.convolve(x, kernel, mode), shape)
    assert_acts_as(backend, Convolution(shape, kernel, mode=mode), M)


def test_circular_convolution(backend):
    M = scipy.linalg.circulant([2.0, 3, 0, 0, 1])
    assert_acts_as(backend, Convolution(5, [1, 2, 3], mode="circular"), M)


def test_composition(backend, rng):
    B, C = rng.standard_normal((3, 4)), scipy.sparse.random_array((2, 5), density=0.6, rng=rng)
    mask, F = np.arange(6) % 3 > 0, scipy.fft.dct(np.eye(20), axis=0, norm="ortho")
    A = -2 * Sampling(6, mask) @ Kron(B, C) @ DCT(20).T
    assert_acts_as(backend, A, -2 * np.kron(B, C.toarray())[mask] @ F.T)
    assert_acts_as(
        backend, pickle.loads(pickle.dumps(A)).T, -2 * F @ np.kron(B, C.toarray())[mask].T
    )


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
def test_other_libraries_operators(rng, wrap):
    A, d = rng.standard_normal((20, 40)), rng.standard_normal(20)
    assert lasso_gap(A, d, 1.0, solve_l1(wrap(A), d, 1.0).x) < 1.1e-8
    assert (as_operator(wrap(A)) @ DCT(40)) @ np.ones(40) == pytest.approx(40**0.5 * A[:, 0])


def test_a_scipy_operator_runs_under_any_backend(backend, rng):
    A, d = rng.standard_normal((10, 20)), rng.standard_normal(10)
    result = backend(solve_l1, LinearOperator(A.shape, A.dot, A.T.dot), d, 1.0)
    assert lasso_gap(A, d, 1.0, result.x) < 1.1e-8


def test_a_wrong_adjoint_is_refused(backend, rng):
    A = rng.standard_normal((10, 20))
    wrong = from_functions(A.shape, backend.function(A.dot), backend.function((1.01 * A.T).dot))
    with pytest.raises(ValueError, match="adjoint"):
        backend(solve_l1, wrong, np.ones(10), 1.0)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: DCT(0), "shape"),
        (lambda: DCT(4, [4]), "rows"),
        (lambda: DCT(4, [0.5]), "rows"),
        (lambda: DCT(4) @ DCT(5), "compose"),
        (lambda: DCT(4) @ np.ones(5), "does not fit"),
        (lambda: Convolution(4, [np.nan]), "kernel"),
    ],
)
def test_bad_arguments(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
