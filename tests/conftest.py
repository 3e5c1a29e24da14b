"""The one fixture over the backends."""

import dataclasses

import numpy as np
import pytest

import gpuls
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.placement import cuda_backend, home_of
from tests import standin

VECTORS = ("x", "y_eq", "y_ub", "z", "dual", "ray", "lams")


def pytest_addoption(parser):
    parser.addoption(
        "--device", choices=["all", "cpu", "strict", "cuda"], default="all",
        help="test one backend; cuda needs a real GPU",
    )  # fmt: skip


def pytest_configure(config):
    try:
        cuda_backend(None)
        config.has_gpu = True
    except gpuls.DeviceError as error:
        if config.getoption("device") == "cuda":
            raise pytest.UsageError(f"--device cuda needs a GPU: {error}") from None
        config.has_gpu = False
        standin.install()


def pytest_generate_tests(metafunc):
    chosen = metafunc.config.getoption("device")
    if "backend" in metafunc.fixturenames:
        names = ["cpu", "strict", "cuda"] if chosen == "all" else [chosen]
        metafunc.parametrize("backend", names, indirect=True, scope="session")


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
    """NumPy; array-api-strict off its default device; and CuPy, or without a GPU its stand-in."""
    return Backend(request.param)


@pytest.fixture
def counts(request):
    """The stand-in's counters."""
    if request.config.has_gpu:
        pytest.skip("only the stand-in counts")
    from tests.standin.machine import counts

    return counts


@pytest.fixture
def rng():
    return np.random.default_rng(0)
