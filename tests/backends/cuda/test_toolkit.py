"""What needs NVIDIA's real compiler, or a machine with no driver, in a process without the rig."""

import json
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import gpuls
from gpuls import generators
from tests.rig import driver, machine

pytestmark = pytest.mark.usefixtures("counts")

BOTH_DEVICES = """
import gpuls
A, d, lam, _ = gpuls.generators.spikes(2**18)
print(gpuls.solve_l1(A, d, 200 * lam, device="auto").device)
try:
    gpuls.solve_l1(A, d, lam, device="cuda")
except gpuls.DeviceError as error:
    print(error)
"""
COMPILE = """
import contextlib, json, sys
from cupy.cuda import nvrtc
from gpuls.backends.cuda.launch import OPTIONS
for text in json.load(sys.stdin):
    program = nvrtc.createProgram(text, "kernels.cu", [], [])
    with contextlib.suppress(nvrtc.NVRTCError):
        nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", f"-arch=sm_{sys.argv[1]}"])
    print(nvrtc.getProgramLog(program).strip("\\0 \\n"), end="")
"""


def python(*args, given=None):
    command = [sys.executable, *args]
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def written_modules():
    from gpuls.backends.cuda import launch

    reals = "float", "double"
    variants = {
        "proximal.cu": [
            {"WIDE": form % "double", "STEP": form % real}
            for form in ("%s", "Complex<%s>")
            for real in reals
        ],
        "filter.cu": [{"REAL": real} for real in reals],
        "wavelet.cu": [
            {"REAL": real, "DOWN": down, "ACROSS": 10} for real in reals for down in (1, 10)
        ],
        "combine.cu": [{"NUMBER": number} for number in launch.C_TYPES.values()],
        "scanning.cu": [{"REAL": real} for real in reals],
        "dct.cu": [{"REAL": real, "AXES": axes} for real in reals for axes in (1, 2, 3)],
    }
    for path in Path(launch.__file__).parent.glob("*.cu"):
        yield from (launch.source(path.name, **macros) for macros in variants.get(path.name, [{}]))


@pytest.mark.parametrize("arch", ["75", "80", "90"])
def test_written_kernels_compile_without_a_warning(arch):
    assert python("-c", COMPILE, arch, given=json.dumps(list(written_modules()))) == ""


def test_generated_kernels_compile_without_a_warning():
    """Those of these solves, and of whichever tests this process has run."""
    A, d, lam, _ = generators.correlated(20, 30, count=3)
    for solver in ("cholesky", "cg", "lsmr"):
        assert gpuls.solve_l1(A, d, lam, linear_solver=solver, device="cuda").success
    texts = [
        text for text in machine.modules if driver.kernel_names(text) and "// Generated" in text
    ]
    assert len(texts) > 15
    assert python("-c", COMPILE, "80", given=json.dumps(texts)) == ""


def test_a_misspelt_kernel_does_not_compile():
    assert "smaler" in python("-c", COMPILE, "80", given=json.dumps(["int a = smaler(1);"]))


@pytest.fixture
def no_gpu():
    if Path("/dev/nvidiactl").exists():
        pytest.skip("this machine has a GPU")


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
