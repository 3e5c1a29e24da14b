"""Placement, memory and failures on CUDA."""

import sys

import numpy as np
import pytest
import scipy.sparse

import gpuls
from bench.accuracy import lasso_gap
from gpuls import generators
from gpuls.backends.cuda import cudss
from gpuls.backends.placement import cuda_backend
from tests.standin import machine, sparse

pytestmark = pytest.mark.usefixtures("counts")


@pytest.fixture
def cupy():
    return sys.modules["cupy"]


@pytest.fixture
def problem(rng):
    return rng.standard_normal((30, 50)), rng.standard_normal(30), 1.0


def test_auto_goes_by_size(problem):
    assert gpuls.solve_l1(*problem, device="auto").device == "cpu"
    A, d, lam, _ = generators.spikes(2**18)
    assert gpuls.solve_l1(A, d, 200 * lam, device="auto").device == "cuda:0"


def test_numbered_devices(cupy, problem):
    A, d, lam = problem
    with cupy.cuda.Device(1):
        there = cupy.asarray(d)
    for device, name in (
        (None, "cuda:1"),
        ("cuda", "cuda:1"),
        ("cuda:0", "cuda:0"),
        ("cpu", "cpu"),
    ):
        result = gpuls.solve_l1(A, there, lam, device=device)
        assert (result.device, result.x.device.id) == (name, 1)
        assert lasso_gap(A, d, lam, result.x.get()) < 1e-8
    assert cupy.cuda.runtime.getDevice() == 0
    with pytest.raises(gpuls.DeviceError, match="2 GPU"):
        gpuls.solve_l1(*problem, device="cuda:2")


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_device_data_never_touches_the_host(counts, cupy, problem, form):
    A, d, lam = problem
    B, e = cupy.asarray(A), cupy.asarray(d)
    if form == "sparse":
        B = sparse.csr_matrix(scipy.sparse.csr_array(A))
    elif form == "operator":
        B = sparse.LinearOperator(A.shape, B.__matmul__, B.T.__matmul__, A.dtype)
    before = counts.copy()
    result = gpuls.solve_l1(B, e, lam)
    assert ((counts - before).uploads, (counts - before).downloads) == (0, 0)
    assert lasso_gap(A, d, lam, result.x.get()) < 1e-8


def test_a_device_matrix_with_repeated_entries_is_left_alone(cupy):
    arrays = [cupy.asarray(a) for a in ([1.0, 2, 3, 4], [1, 0, 1, 1], [0, 3, 4])]
    A = sparse.csr_matrix(arrays, (2, 2))
    assert gpuls.solve_lsq(A, cupy.asarray([6.0, 4])).x.get() == pytest.approx([1, 1])
    assert A.indices.get().tolist() == [1, 0, 1, 1]


def test_cuda_tensors_pass_by_dlpack(counts, problem):
    torch = pytest.importorskip("torch")

    class OnCuda(torch.Tensor):
        """Says that it is on a GPU, and hands over its memory, as the stand-in's is the host's."""

        device = torch.device("cuda", 0)

        def __dlpack__(self, **options):
            return self.as_subclass(torch.Tensor).__dlpack__(**options)

    before = counts.copy()
    result = gpuls.solve_l1(*(torch.from_numpy(a).as_subclass(OnCuda) for a in problem[:2]), 1.0)
    assert (result.device, (counts - before).uploads, (counts - before).downloads) == (
        "cuda:0",
        0,
        0,
    )
    assert lasso_gap(*problem, result.x.numpy()) < 1e-8


@pytest.mark.parametrize("limit", ["free", "largest"])
def test_a_batch_goes_in_chunks_that_fit(counts, monkeypatch, rng, limit):
    """Chunks follow the free memory, and shrink if an allocation fails all the same."""
    A, d, lam, _ = generators.spikes(256)
    D = d[:, None] + 0.01 * rng.standard_normal((64, 24))
    monkeypatch.setattr(machine.Memory, limit, 800_000 if limit == "free" else 20_000)
    before = counts.copy()
    result = gpuls.solve_l1(A, D, lam, device="cuda")
    assert (counts - before).downloads >= 3
    assert lasso_gap(A, D, lam, result.x) < 1.1e-8


def test_without_nvmath_the_result_names_the_fallback(monkeypatch):
    backend, (A, d, lb, ub, x) = cuda_backend(None), generators.bounded(generators.grid(8))
    assert backend.has_ldl
    monkeypatch.setitem(sys.modules, "nvmath.sparse", None)
    with backend.active():
        monkeypatch.setattr(backend, "has_ldl", cudss.works(backend))
    for method, name in (("ipm", "ipm/cholesky"), ("block3", "block3+cholesky")):
        result = gpuls.solve_lsq(A, d, lb=lb, ub=ub, method=method, device="cuda")
        assert (result.method, result.x) == (name, pytest.approx(x))


@pytest.mark.parametrize("method", ["auto", "ipm"])
@pytest.mark.parametrize("flag", [0, 1])
def test_silent_cudss_failures_are_caught(monkeypatch, method, flag):
    """One factorization goes wrong, with or without a word in `info`."""
    A, d, lb, ub, x = generators.bounded(generators.grid(8))
    assert cuda_backend(None).has_ldl
    factorize, calls = sparse.DirectSolver.factorize, []

    def flaky(self):
        calls.append(1)
        if len(calls) == (3 if method == "ipm" else 1):
            self._arrays[0][...] = np.random.default_rng(0).standard_normal(self._arrays[0].size)
            self._info._values["info"] = flag
        return factorize(self)

    monkeypatch.setattr(sparse.DirectSolver, "factorize", flaky)
    result = gpuls.solve_lsq(A, d, lb=lb, ub=ub, method=method, device="cuda")
    assert (result.status, result.x) == ("optimal", pytest.approx(x))


def test_a_silent_cholesky_failure_is_seen(cupy):
    M = cupy.asarray([[1.0, 2], [2, 1]])
    assert np.isfinite(cupy.linalg.cholesky(M).get()).all()
    assert not cuda_backend(None).cholesky(M).ok
