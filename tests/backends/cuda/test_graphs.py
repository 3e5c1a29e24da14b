"""Loops that are replayed as graphs: the same answers, from few calls."""

import dataclasses
import threading
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import gpuls
from gpuls import generators
from gpuls.backends.loops import Step
from gpuls.cli import headline
from gpuls.maps.wavelet import WaveletMap
from gpuls.operators import FFT, NUFFT, Convolution, Radon, Sampling, Wavelet
from gpuls.progress import Tally
from tests.rig import machine

SHAPE = 22, 21


def under_tv(make_operator, count=(), **options):
    rng = np.random.default_rng(0)
    A = make_operator(rng)
    pictures = np.kron(rng.random((*count, 2, 3)), np.ones((11, 7)))
    x = pictures.reshape(*count, -1).T[: A.shape[1]]
    d = A @ x + 0.02 * rng.standard_normal((A.shape[0], *count))
    shape = SHAPE if A.shape[1] == np.prod(SHAPE) else (21, 21)
    return partial(gpuls.solve_tv, A, d, 0.05, shape, tol=1e-3, **options)


def padded_wavelet():
    rng = np.random.default_rng(0)
    A = FFT(SHAPE, rng.random(SHAPE) < 0.5)
    W = Wavelet(SHAPE, "db2", 2)
    return partial(gpuls.solve_l1, A, A @ rng.random(A.shape[1]), 0.02, transform=W, tol=1e-3)


RECORDED = {
    "message passing": lambda: headline.dct(2048),
    "fista": lambda: partial(headline.dct(1024), method="fista"),
    "coils and wavelets": lambda: headline.coil_mri(16),
    "denoising": lambda: headline.denoising(24),
    "admm": lambda: headline.tv_mri(24),
    "admm with a mask": lambda: under_tv(lambda rng: Sampling(SHAPE, rng.random(SHAPE) < 0.6)),
    "padded wavelet": padded_wavelet,
    "linearized, a batch": lambda: under_tv(
        lambda _: Convolution(SHAPE, np.ones((3, 3)) / 9), (3,)
    ),
    "ct": lambda: under_tv(lambda _: Radon((21, 21), np.arange(0, 180, 15)), lb=0),
    "nufft": lambda: under_tv(lambda rng: NUFFT(SHAPE, rng.uniform(-3, 3, (400, 2))), max_iter=40),
}


def spent_on(counts, solve):
    before = counts.copy()
    return solve(device="cuda"), counts - before


@pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")
@pytest.mark.parametrize("name", RECORDED)
def test_a_replay_gives_the_plain_answer_from_fewer_calls(counts, monkeypatch, name):
    from gpuls.backends.cuda import graphs

    failures = []
    record = graphs._Recording

    def watched(*args):
        try:
            return record(*args)
        except Exception as error:
            failures.append(error)
            raise

    monkeypatch.setattr(graphs, "_Recording", watched)
    solve = RECORDED[name]()
    solve(device="cuda", max_iter=2)
    replayed, with_graphs = spent_on(counts, solve)
    monkeypatch.setenv("GPULS_CUDA_GRAPHS", "0")
    plain, without = spent_on(counts, solve)

    assert failures == []
    assert (with_graphs.captures > 0, without.captures) == (True, 0)
    assert with_graphs.launches < without.launches
    # The adjoint of a NUFFT adds its terms in any order.
    assert replayed.x == pytest.approx(plain.x, abs=1e-5 if name == "nufft" else 0, rel=0)
    assert np.array_equal(replayed.iterations, plain.iterations)
    assert replayed.products == pytest.approx(plain.products, abs=40)
    assert replayed.success or name == "nufft"


@pytest.mark.parametrize(
    ("make", "most"),
    [(headline.denoising, 250), (headline.tv_mri, 600), (headline.coil_mri, 400)],
)
def test_calls_from_the_host_at_full_size(counts, make, most):
    result, spent = spent_on(counts, make())
    assert result.success
    assert spent.launches <= most


def test_the_callers_own_operator_is_never_captured(counts):
    A, d, lam, _ = generators.spikes(256)
    result, spent = spent_on(
        counts, partial(gpuls.solve_l1, aslinearoperator(A @ np.eye(256)), d, lam)
    )
    assert result.objective == pytest.approx(gpuls.solve_l1(A, d, lam).objective)
    assert spent.captures == 0


@dataclasses.dataclass
class Pair:
    a: object
    b: object


def fibonacci(state):
    state.a, state.b = state.b, state.a + state.b


def run_fibonacci(cuda, step=fibonacci):
    state = Pair(cuda.zeros(40), cuda.full(40, 1.0))
    loop = cuda.loop(Step(step, Tally(), per_recording=1))
    loop.run(4, state)
    earlier = state.a
    loop.run(6, state)
    return cuda.read(earlier[0], state.a[0])


def test_fields_may_trade_arrays_and_old_ones_stay(counts, cuda):
    before = counts.copy()
    assert run_fibonacci(cuda) == [3, 55]
    assert (counts - before).captures == 1


FORBIDDEN = {
    "a synchronization": lambda cuda, a: cuda.device.synchronize(),
    "a copy to the host": lambda cuda, a: cuda.read(a[0]),
    "a copy from the host": lambda cuda, a: cuda.upload(np.ones(40)),
    "cuBLAS": lambda cuda, a: a.reshape(5, 8) @ a.reshape(8, 5),
    "a new plan": lambda cuda, a: cuda.xp.fft.fft(cuda.zeros(1000 + machine.counts.plans)),
}


@pytest.mark.parametrize("name", FORBIDDEN)
def test_a_capture_that_is_refused_leaves_the_answer_right(counts, cuda, name):
    def step(state):
        fibonacci(state)
        FORBIDDEN[name](cuda, state.a)

    before = machine.launched["graph"]
    assert run_fibonacci(cuda, step) == [3, 55]
    assert machine.launched["graph"] == before


def test_the_rig_catches_a_buffer_that_is_freed_under_a_graph(counts, cuda):
    outside = [cuda.full(40, 1.0)]

    def step(state):
        state.a = state.a + outside[0]

    state = Pair(cuda.zeros(40), None)
    loop = cuda.loop(Step(step, Tally(), per_recording=1))
    loop.run(3, state)
    outside[0] = cuda.full(40, 2.0)
    with pytest.raises(AssertionError, match="freed"):
        loop.run(1, state)


@pytest.mark.parametrize("keeps_plans", [True, False])
def test_a_graph_keeps_its_plans(counts, cuda, keeps_plans):
    import cupy

    def step(state):
        state.a = cupy.fft.fft(state.a, norm="ortho")

    state = Pair(cupy.arange(12, dtype=complex), None)
    loop = cuda.loop(Step(step, Tally(), per_recording=1))
    loop.run(3, state)
    cupy.fft.config.get_plan_cache().clear()
    if keeps_plans:
        loop.run(1, state)
        assert state.a.get() == pytest.approx(np.arange(12))
    else:
        loop._recording._plans.clear()
        with pytest.raises(AssertionError, match="a graph names"):
            loop.run(1, state)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize(
    ("shape", "axes", "name", "levels"),
    [
        ((16, 24), None, "db2", 3),
        ((13, 7), None, "haar", 4),
        ((37,), None, "db2", 3),
        ((9, 3, 10, 2), (2, 0), "db2", 2),
    ],
)
def test_the_wavelet_kernel_takes_one_launch_a_level(
    counts, cuda, rng, shape, axes, name, levels, dtype
):
    W = Wavelet(shape, name, levels, axes=axes, pad=False)
    X = rng.standard_normal((2, W.shape[1])).astype(dtype) * (1 + 2j if dtype == "c16" else 1)
    on_gpu = W._plan(cuda)
    assert isinstance(on_gpu, WaveletMap)
    for product, expected in ((on_gpu.forward, W @ X.T), (on_gpu.adjoint, W.T @ X.T)):
        given = cuda.upload(X)
        before = counts.copy()
        found = product(given)
        assert (counts - before).launches == levels
        assert cuda.download(found) == pytest.approx(
            expected.T, abs=1e-5 if dtype == "f4" else 1e-12
        )


@pytest.mark.parametrize("layout", ["columns", "stack"])
def test_the_next_chunk_goes_up_on_another_thread(counts, monkeypatch, rng, layout):
    from gpuls.backends.cuda import backend

    A = rng.random((40, 30, 5) if layout == "stack" else (30, 5))
    d = rng.random((40, 30) if layout == "stack" else (30, 40))
    taken = []

    def watched(a, staged=backend.staged):
        early = staged(a)
        taken.extend([a.nbytes] * (early is not None))
        return early

    size = d.nbytes + A.nbytes * (layout == "stack")
    monkeypatch.setattr(backend, "OVERLAPPED", size // 4)
    monkeypatch.setattr(backend, "staged", watched)
    result = gpuls.solve_nnls(A, d, device="cuda")
    assert sum(taken) == 3 * size // 4
    assert result.x == pytest.approx(gpuls.solve_nnls(A, d).x, abs=1e-10)
    assert "gpuls" not in [thread.name for thread in threading.enumerate()]


def test_large_data_is_checked_on_the_device(counts):
    d = np.ones((300, 300))
    d[-1, -1] = np.nan
    before = machine.launched["extent_0"]
    with pytest.raises(ValueError, match="d contains NaN"):
        gpuls.solve_nnls(np.ones((300, 2)), d, device="cuda")
    assert machine.launched["extent_0"] - before == 2


def test_auto_leaves_a_gpu_when_a_batch_goes_one_by_one(counts, monkeypatch, rng):
    monkeypatch.setattr("gpuls.backends.placement.LAUNCH_WORK", 200)
    A = rng.random((10, 20))
    D = rng.random((10, 30))
    assert gpuls.solve_nnls(A, D, device="auto").device == "cuda:0"
    before = counts.copy()
    result = gpuls.solve_nnls(A, D, min_norm=True, device="auto")
    assert (result.device, result.success) == ("cpu", True)
    assert (counts - before).launches < 100


def test_the_report_on_the_headline_solves(counts, monkeypatch, capsys):
    small = {"DCT": partial(headline.dct, 512), "NNLS": partial(headline.unmixing, 8)}
    monkeypatch.setattr(headline, "SOLVES", small | {"broken": partial(headline.tv_mri, 0)})
    monkeypatch.setattr(headline, "COPIED_BYTES", 1 << 12)
    assert headline.report("cuda:0") == 1
    lines = capsys.readouterr().out.splitlines()
    assert "GB/s" in lines[1]
    assert [line.split()[0] for line in lines[3:]] == ["ok", "ok", "FAILED"]
