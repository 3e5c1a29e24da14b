"""The one fixture over the backends."""

import dataclasses

import numpy as np
import pytest

import gpuls
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.cpu import kernels, patience
from gpuls.backends.placement import cuda_backend, home_of
from tests import rig
from tests.rig import machine

VECTORS = ("x", "y_eq", "y_ub", "z", "dual", "ray", "lams", "dual_penalty")


def pytest_addoption(parser):
    parser.addoption(
        "--device", choices=["all", "cpu", "strict", "cuda", "rig"], default="all",
        help="test one backend; cuda needs a real GPU, and rig runs CuPy on pretend ones",
    )  # fmt: skip


def pytest_configure(config):
    chosen = config.getoption("device")
    config.has_rig = chosen == "rig"
    if config.has_rig:
        rig.install()
    try:
        config.has_cuda = bool(cuda_backend(None))
    except gpuls.DeviceError as error:
        if chosen in ("cuda", "rig"):
            raise pytest.UsageError(f"--device {chosen} needs a GPU: {error}") from None
        config.has_cuda = False


def pytest_generate_tests(metafunc):
    config = metafunc.config
    chosen = "cuda" if config.has_rig else config.getoption("device")
    if "backend" in metafunc.fixturenames:
        names = ["cpu", "strict"] + ["cuda"] * config.has_cuda if chosen == "all" else [chosen]
        metafunc.parametrize("backend", names, indirect=True, scope="session")


def pytest_collection_modifyitems(config, items):
    """A run for one kind of GPU takes the tests that reach CUDA."""
    if config.getoption("device") in ("cuda", "rig"):
        items[:] = [item for item in items if {"backend", "cuda"} & set(item.fixturenames)]


class Backend:
    """Runs a solver on NumPy data as a user of one array library would."""

    def __init__(self, name):
        self.name = name
        if name == "strict":
            import array_api_strict as xp

            self.array = lambda a: xp.asarray(np.array(a), device=xp.Device("device1"))
        elif name == "cuda":
            import cupy

            self.array = cupy.asarray
        else:
            self.array = np.asarray
        self.home = home_of(self.array(np.zeros(1)))
        self.inner = self.home.backend()

    def give(self, value):
        return self.array(value) if isinstance(value, np.ndarray) else value

    def function(self, function):
        """A function of NumPy arrays as one of this backend's."""

        def wrapped(*args):
            assert all(isinstance(a, type(self.array(0.0))) for a in args)
            out = function(*map(to_numpy, args))
            return tuple(map(self.give, out)) if isinstance(out, tuple) else self.give(out)

        return wrapped

    def __call__(self, solver, *args, **options):
        """The result, checked to be in this backend's arrays, and then copied to NumPy's."""
        result = solver(*map(self.give, args), **{k: self.give(v) for k, v in options.items()})
        assert result.device == self.inner.name
        vectors = {name: a for name in VECTORS if (a := getattr(result, name)) is not None}
        assert all(home_of(a).backend() is self.inner for a in vectors.values())
        return dataclasses.replace(result, **{name: to_numpy(a) for name, a in vectors.items()})


@pytest.fixture(scope="session")
def backend(request):
    """NumPy; array-api-strict off its default device; and CuPy, on a GPU or the rig."""
    return Backend(request.param)


@pytest.fixture
def cuda(request):
    """The backend of the first GPU, real or pretend."""
    if not request.config.has_cuda:
        pytest.skip("run make test-cuda")
    return cuda_backend(None)


@pytest.fixture
def counts(request, cuda):
    """The rig's counters."""
    if not request.config.has_rig:
        pytest.skip("only the rig counts")
    return machine.counts


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def impatient(monkeypatch):
    """Fused functions are compiled at their first call, however small it is."""
    monkeypatch.setattr("gpuls.backends.cpu.patience.PATIENCE", 0)


@pytest.fixture(scope="session", autouse=True)
def compiled_loops():
    """The written loops are tested whatever the cache holds. test_first_calls has the other way."""
    for kernel in (
        kernels.PIVOTING,
        kernels.GAP,
        kernels.BASES,
        kernels.PLAIN_GAP,
        kernels.INVERSES,
        kernels.SIMPLEX,
    ):
        kernel.lasts_for(patience.LARGE)
