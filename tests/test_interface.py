import inspect
import subprocess
import sys

import numpy as np
import pytest

import gpuls
from bench.accuracy import lasso_gap
from gpuls import generators, progress

OPTIONS = {
    "device": None, "method": "auto", "tol": None, "max_iter": None, "time_limit": None,
    "verbose": False, "callback": None,
}  # fmt: skip
SOLVERS = [name for name in gpuls.__all__ if name.startswith(("solve", "l1"))]


def run(script):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )


@pytest.mark.parametrize("name", SOLVERS)
def test_options_are_spelled_alike(name):
    parameters = inspect.signature(getattr(gpuls, name)).parameters
    assert "x0" in parameters
    assert {key: parameters[key].default for key in OPTIONS} == OPTIONS
    assert all(parameters[key].kind == inspect.Parameter.KEYWORD_ONLY for key in OPTIONS)


def test_cached_kernels_load_without_the_compiler():
    script = (
        "import gpuls, sys; A, d, lam, _ = gpuls.generators.spikes(400, kind='gaussian');"
        "print(gpuls.solve_l1(A, d, lam).objective, 'numba.np.arraymath' in sys.modules)"
    )
    first, second = (run(script).stdout.split() for _ in range(2))
    assert second == [first[0], "False"]


def test_import_leaves_the_heavy_libraries_for_later():
    loaded = run("import gpuls, sys; print(*sys.modules)").stdout.split()
    assert not {"scipy", "numba", "cupy", "torch", "pandas", "tqdm"} & set(loaded)


@pytest.mark.parametrize(
    ("cupy", "cause"), [(None, "not installed"), ("raise OSError('libcuda.so')", "libcuda.so")]
)
def test_an_absent_or_broken_cupy_leaves_the_cpu_alone(tmp_path, cupy, cause):
    (tmp_path / "cupy.py").write_text(cupy or "raise ModuleNotFoundError('no', name='cupy')")
    done = run(f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import gpuls
A, d, lam, _ = gpuls.generators.spikes(2**18)
print(gpuls.solve_l1(A, d, 200 * lam, device="auto").device)
try:
    gpuls.solve_l1(A, d, lam, device="cuda")
except gpuls.DeviceError as error:
    print(error)
""")
    device, message = done.stdout.splitlines()
    assert (device, done.stderr) == ("cpu", "")
    assert cause in message
    assert "pip install" in message


def test_device_cuda_fails_rather_than_skips_without_a_gpu(request):
    if request.config.has_cuda:
        pytest.skip("this machine has a GPU")
    command = [sys.executable, "-m", "pytest", "--device", "cuda", "--collect-only", __file__]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert "needs a GPU" in done.stderr


def test_log_callback_and_repr(backend, capsys):
    (A, d, lam, _), seen = generators.spikes(256), []
    backend(gpuls.solve_l1, A, d, lam)
    assert capsys.readouterr() == ("", "")
    result = backend(gpuls.solve_l1, A, d, lam, verbose=True, callback=seen.append)
    log = capsys.readouterr().out
    assert "64 x 256" in log
    assert f"{seen[-1].objective:.8e}" in log
    assert seen[-1].iteration == result.iterations
    assert repr(result).startswith("Result(optimal, objective=")


def test_progress_bar_shows_on_a_terminal_only(capsys, monkeypatch):
    problem = generators.spikes(1024)[:3]
    monkeypatch.setattr(progress, "BAR_DELAY", 0)
    gpuls.solve_l1(*problem)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gpuls.solve_l1(*problem)
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_torch_tensors_in_and_out(rng, layout, dtype):
    torch = pytest.importorskip("torch")
    A, d = rng.standard_normal((20, 40)).astype(dtype), rng.standard_normal((20, 3)).astype(dtype)
    tensor = (
        torch.tensor(A, requires_grad=True) if layout == "dense" else torch.tensor(A).to_sparse()
    )
    result = gpuls.solve_l1(tensor, torch.tensor(d), torch.tensor(1.0))
    assert (type(result.x), result.x.dtype) == (torch.Tensor, getattr(torch, dtype))
    assert lasso_gap(A.astype(float), d, 1.0, result.x.numpy()) < (
        1e-4 if dtype == "float32" else 1e-8
    )


def test_a_device_without_float64(rng):
    import array_api_strict as xp

    A, d = rng.standard_normal((20, 8), np.float32), rng.standard_normal(20, np.float32)
    given = [xp.asarray(a, device=xp.Device("no_float64")) for a in (A, d)]
    for solver, args in ((gpuls.solve_l1, [1.0]), (gpuls.solve_nnls, []), (gpuls.solve_lad, [])):
        result = solver(*given, *args)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(solver(A, d, *args).objective, rel=2e-4)
