"""Placement, memory and failures on CUDA."""

import gc
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuls
from bench.accuracy import lasso_gap
from gpuls import generators
from gpuls.backends.placement import CPU, HOST, choose_backend, cuda_backend
from gpuls.maps.dense import dense_map
from gpuls.pipeline.read.call import load_of
from tests.rig import machine

pytestmark = pytest.mark.usefixtures("counts")


@pytest.fixture
def cupy():
    return sys.modules["cupy"]


@pytest.fixture
def problem(rng):
    return rng.standard_normal((30, 50)), rng.standard_normal(30), 1.0


@pytest.fixture
def sparse(cupy):
    import cupyx.scipy.sparse.linalg

    return cupyx.scipy.sparse


@pytest.fixture
def card(monkeypatch, cupy):
    """Sets the memory that is left, or the largest block of it."""

    def shrink(**limits):
        gc.collect()
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()
        for name, size in limits.items():
            monkeypatch.setattr(
                machine.Memory, name, size + machine.Memory.used * (name == "total")
            )

    return shrink


@pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")
def test_auto_weighs_launches(rng):
    A, D = rng.random((32, 12)), rng.random((32, 10_500))
    options = {"device": "auto", "time_limit": 0}
    assert gpuls.solve_nnls(A, D, **options).device == "cuda:0"
    assert gpuls.solve_lsq(A, D[:, :2], A_ub=A[:3], b_ub=1, **options).device == "cpu"
    assert choose_backend("auto", HOST, load_of([A] * 2)).name == "cpu"


def test_auto_keeps_what_does_not_fit_on_the_cpu(card, rng):
    A, d = rng.standard_normal((1000, 4000)), rng.standard_normal(1000)
    assert gpuls.solve_l1(A, d, 1e3, device="auto").device == "cuda:0"
    card(total=20_000_000)
    assert gpuls.solve_l1(A, d, 1e3, device="auto").device == "cpu"


@pytest.mark.parametrize(
    "form", ["csr_matrix", "csc_matrix", "coo_matrix", "csr_array", "csc_array", "coo_array"]
)
def test_cupyx_matrices_stay_sparse(card, cupy, sparse, form):
    A, d, lam, _ = generators.sparse(2000, 10_000, density=2e-3, count=20)
    card(total=60_000_000)
    result = gpuls.solve_l1(getattr(sparse, form)(A.asformat(form[:3])), cupy.asarray(d), 5 * lam)
    assert lasso_gap(A, d, 5 * lam, result.x.get()) < 1e-8


@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
def test_chunks_are_joined_where_the_data_lives(monkeypatch, cuda, cupy, rng, device):
    A, D = rng.random((9, 4)), rng.random((9, 6))
    for backend in (CPU, cuda):
        halves = slice(0, 3), slice(3, 6)
        monkeypatch.setattr(backend, "map_chunks", lambda solve, *_, s=halves: map(solve, s))
    with cupy.cuda.Device(1):
        there = cupy.asarray(D)
    x = gpuls.solve_nnls(A, there, device=device).x
    assert x.device.id == 1
    assert x.get()[:, 5] == pytest.approx(scipy.optimize.nnls(A, D[:, 5])[0])


def test_a_large_upload_pins_no_memory(counts, cuda, rng):
    A, before = rng.random((1500, 1000)), counts.copy()
    for a in (A, A.T, A[:, ::2]):
        assert np.array_equal(cuda.upload(a).get(), a)
    assert (counts - before).pinned == 0


def test_float32_is_widened_in_large_blocks(counts, cuda):
    A, before = dense_map(cuda, cuda.zeros((2048, 4096), "f4")), counts.copy()
    assert not A.forward(cuda.full(4096, 1.0)).get().any()
    assert (counts - before).launches < 8


def test_another_pool_causes_no_false_refusal(card, cuda, cupy):
    card(total=1 << 20)
    with cupy.cuda.using_allocator(lambda size: cupy.get_default_memory_pool().malloc(size)):
        assert cuda.free_bytes() == machine.Memory.total


def test_a_library_that_runs_out_of_memory(monkeypatch, cuda):
    from nvmath.bindings.cudss import Status, cuDSSError

    def fail():
        raise cuDSSError(Status.ALLOC_FAILED)

    assert cuda.has_ldl
    monkeypatch.setattr("tests.rig.cudss.analyse", fail)
    A, d, lb, _, _ = generators.bounded(generators.grid(8))
    with pytest.raises(MemoryError, match="out of memory"):
        gpuls.solve_lsq(A, d, lb=lb, method="ipm", device="cuda")


def test_a_wrong_inertia_rules_cudss_out(monkeypatch, cuda):
    from gpuls.backends.cuda import cudss
    from tests.rig.cudss import factorize

    def misreport(data, *args):
        factorize(data, *args)
        data.inertia = 0, 0

    assert cudss.works(cuda)
    monkeypatch.setattr("tests.rig.cudss.factorize", misreport)
    assert not cudss.works(cuda)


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
def test_device_data_never_touches_the_host(counts, cupy, sparse, problem, form):
    A, d, lam = problem
    B, e = cupy.asarray(A), cupy.asarray(d)
    if form == "sparse":
        B = sparse.csr_matrix(scipy.sparse.csr_array(A))
    elif form == "operator":
        B = sparse.linalg.LinearOperator(A.shape, B.__matmul__, B.T.__matmul__, dtype=A.dtype)
    before = counts.copy()
    result = gpuls.solve_l1(B, e, lam)
    assert ((counts - before).uploads, (counts - before).downloads) == (0, 0)
    assert lasso_gap(A, d, lam, result.x.get()) < 1e-8


def test_a_device_matrix_with_repeated_entries_is_left_alone(cupy, sparse):
    arrays = [cupy.asarray(a) for a in ([1.0, 2, 3, 4], [1, 0, 1, 1], [0, 3, 4])]
    A = sparse.csr_matrix(tuple(arrays), (2, 2))
    assert gpuls.solve_lsq(A, cupy.asarray([6.0, 4])).x.get() == pytest.approx([1, 1])
    assert A.indices.get().tolist() == [1, 0, 1, 1]


def test_cuda_tensors_pass_by_dlpack(counts, cupy, monkeypatch, problem):
    from tests.rig.library import view

    torch = pytest.importorskip("torch")

    class OnCuda(torch.Tensor):
        """Says that it is on a GPU, and hands over memory that is on a pretend one."""

        device = torch.device("cuda", 0)

        def __dlpack__(self, **options):
            return on_card[self.ndim].__dlpack__(**options)

        def __dlpack_device__(self):
            return on_card[self.ndim].__dlpack_device__()

    on_card = {a.ndim: cupy.asarray(a) for a in problem[:2]}
    monkeypatch.setattr(torch, "from_dlpack", lambda a: torch.tensor(view(a)))
    before = counts.copy()
    result = gpuls.solve_l1(*(torch.from_numpy(a).as_subclass(OnCuda) for a in problem[:2]), 1.0)
    assert (result.device, (counts - before).uploads, (counts - before).downloads) == (
        "cuda:0",
        0,
        0,
    )
    assert lasso_gap(*problem, result.x.numpy()) < 1e-8


@pytest.mark.parametrize("limit", ["total", "largest"])
def test_a_batch_goes_in_chunks_that_fit(counts, card, rng, limit):
    """Chunks follow the free memory, and shrink if an allocation fails all the same."""
    A, d, lam, _ = generators.spikes(256)
    D = d[:, None] + 0.01 * rng.standard_normal((64, 24))
    cuda_backend(None).dot(*[cuda_backend(None).zeros(1)] * 2)  # makes the kernels' scratch space
    card(**{limit: 800_000 if limit == "total" else 20_000})
    before = counts.copy()
    result = gpuls.solve_l1(A, D, lam, device="cuda")
    assert (counts - before).downloads >= 3
    assert lasso_gap(A, D, lam, result.x) < 1.1e-8


def test_without_nvmath_the_result_names_the_fallback(monkeypatch):
    from gpuls.backends.cuda import cudss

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
    from tests.rig.cudss import factorize

    calls = []

    def flaky(data, arrays, n):
        calls.append(1)
        if len(calls) == (3 if method == "ipm" else 1):
            arrays[0][...] = np.random.default_rng(0).standard_normal(arrays[0].size)
            data.info = flag
        factorize(data, arrays, n)

    monkeypatch.setattr("tests.rig.cudss.factorize", flaky)
    result = gpuls.solve_lsq(A, d, lb=lb, ub=ub, method=method, device="cuda")
    assert (result.status, result.x) == ("optimal", pytest.approx(x))


def test_a_silent_cholesky_failure_is_seen(cupy):
    M = cupy.asarray([[1.0, 2], [2, 1]])
    assert np.isfinite(cupy.linalg.cholesky(M).get()).all()
    assert not cuda_backend(None).cholesky(M).ok
