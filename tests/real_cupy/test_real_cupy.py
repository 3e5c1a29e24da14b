"""What can be proved against the real CuPy and nvmath-python with no GPU: `make test-cuda`."""

import json
import subprocess
import sys
import sysconfig
from importlib.metadata import distributions
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    not any(d.name.startswith("cupy") for d in distributions()), reason="run make test-cuda"
)

BOTH_DEVICES = """
import gpuls
A, d, lam, _ = gpuls.generators.spikes(2**18)
print(gpuls.solve_l1(A, d, 200 * lam, device="auto").device)
try:
    gpuls.solve_l1(A, d, lam, device="cuda")
except gpuls.DeviceError as error:
    print(error)
"""


def python(*args):
    done = subprocess.run([sys.executable, *args], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def faults(*probe):
    return json.loads(python("-m", "tests.real_cupy.probes", *probe))


@pytest.fixture
def no_gpu(request):
    if request.config.has_gpu:
        pytest.skip("this machine has a GPU")


def test_the_stand_in_has_only_what_the_real_libraries_have():
    assert faults("stand_in") == []


def test_the_backend_imports_and_its_calls_fit():
    assert faults("backend") == []


@pytest.mark.parametrize("arch", ["75", "80", "90"])
def test_kernels_compile_without_a_warning(arch):
    assert faults("kernels", arch) == []


def test_planted_faults_are_found():
    words = "cho_factor", "upper", "cumulative_summ", "errstate", "device", "smaler"
    assert all(word in fault for word, fault in zip(words, faults("planted"), strict=True))


@pytest.mark.usefixtures("no_gpu")
def test_without_a_driver():
    device, message = python("-c", BOTH_DEVICES).splitlines()
    assert device == "cpu"
    assert "NVIDIA driver" in message
    assert "cannot load" not in message


@pytest.mark.usefixtures("no_gpu")
def test_without_cuda_libraries(tmp_path):
    """The same packages, less NVIDIA's."""
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("nvidia", "cutensor")):
            (tmp_path / entry.name).symlink_to(entry)
    script = f"import sys; sys.path.append({str(tmp_path)!r})\n{BOTH_DEVICES}"
    device, message = python("-S", "-c", script).splitlines()
    assert device == "cpu"
    assert "cannot load cuBLAS" in message
    assert 'pip install ".[cuda13]"' in message
