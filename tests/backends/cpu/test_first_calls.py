"""What a process may meet: an empty or stale cache, a full disk, and a main thread that ends."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import gpuls
from gpuls.backends.cpu import fused as loops
from gpuls.backends.cpu import patience
from gpuls.backends.fusion import fused
from gpuls.backends.placement import CPU

# This compiles one small kernel, which reads a constant from another file.
PROBE = """
from gpuls.backends.cpu.jit import jit
from gpuls.backends.cpu.probe_kernel import ridge
print(jit(ridge)())
"""


@fused
def largest(xp, v):
    return xp.largest(v)


def output_of(script, folder, **environment):
    command = [sys.executable, "-B", "-c", script]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | environment
    return subprocess.check_output(command, text=True, env=environment, cwd=folder).strip()


@pytest.fixture
def installed(tmp_path):
    """A copy of the package."""
    copy = tmp_path / "gpuls"
    shutil.copytree(Path(gpuls.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    kernel = "from gpuls.backends.state import RIDGE\ndef ridge():\n    return RIDGE\n"
    (copy / "backends" / "cpu" / "probe_kernel.py").write_text(kernel)
    return copy


def test_an_update_to_another_file_leaves_no_stale_kernel(installed):
    assert float(output_of(PROBE, installed.parent)) < 1e-10
    state = installed / "backends" / "state.py"
    state.write_text(re.sub(r"(?m)^RIDGE = \S+", "RIDGE = 0.5", state.read_text()))
    assert output_of(PROBE, installed.parent) == "0.5"


def test_a_cache_that_cannot_be_written_ends_no_solve(installed):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert float(output_of(limit + PROBE, installed.parent)) < 1e-10


def test_threads_work_after_the_main_one_has_ended(tmp_path):
    script = """
import threading
from gpuls.backends.cpu import threads

def work():
    threading.main_thread().join()
    print(threads.split(lambda start, stop: stop - start, 10, True), *threads.in_order(abs, [-1]))

threading.Thread(target=work).start()
"""
    assert output_of(script, tmp_path, OMP_NUM_THREADS="2") == "[5, 5] 1"


def test_small_work_is_compiled_only_once_that_would_pay(monkeypatch, rng):
    compiled = []

    def jit(function, **_):
        compiled.append(numba.njit(function))
        return compiled[-1]

    monkeypatch.setattr(loops, "unaliased", jit)
    monkeypatch.setattr(patience, "PATIENCE", 5 * patience.CALL_ENTRIES)
    twice = fused(lambda xp, v, each: (2 * v + each, xp.sum(each)))
    twice.__wrapped__.__name__ = "twice"
    v, each = rng.random((1, 4)), rng.random((3, 1))
    for count in range(6):
        doubled, total = twice(CPU, v, each)
        assert (doubled.shape, total.shape) == ((3, 4), (3, 1))
        assert np.allclose(doubled, 2 * v + each)
        assert bool(compiled[0].signatures) == (count >= 4)


@pytest.mark.parametrize("odd_one", [7.5, np.inf, -np.inf, np.nan, -np.nan, -0.0, 5e-324])
@pytest.mark.parametrize("place", [0, 50, 100])
def test_a_compiled_maximum_agrees_with_numpy_and_keeps_nan(impatient, rng, odd_one, place):
    v = rng.standard_normal((2, 101)) - [[0], [10]]
    v[:, place] = odd_one
    expected = np.maximum(v.max(axis=1, keepdims=True), 0)
    np.testing.assert_array_equal(largest(CPU, v), expected)


def test_small_first_calls_compile_nothing(tmp_path):
    script = """
import gpuls, numpy, scipy.optimize
rng = numpy.random.default_rng(0)
A, d = rng.standard_normal((40, 10)), rng.standard_normal(40)
x = gpuls.solve_l1(A, d, 2.0).x
assert numpy.isclose(abs(A.T @ (d - A @ x)).max(), 2.0)
assert numpy.allclose(gpuls.solve_nnls(A, d).x, scipy.optimize.nnls(A, d)[0])
assert numpy.allclose(gpuls.solve_lp([-1, -2], A_ub=[[1, 1]], b_ub=1, lb=0).x, [0, 1], atol=1e-6)
qp = gpuls.solve_qp(numpy.eye(2), [-1, -1], A_ub=[[1, 1]], b_ub=1)
assert numpy.allclose(qp.x, 0.5)
assert gpuls.solve_tv(None, rng.random((32, 32)), 0.1, (32, 32)).success
"""
    output_of(script, tmp_path)
    assert not list(tmp_path.rglob("*.nbc"))
