"""The rig can fail: faults planted in the backend are caught."""

import numpy as np
import pytest

import gpuls
from gpuls import generators
from gpuls.backends.placement import cuda_backend
from tests.backends.cuda import test_kernels
from tests.backends.cuda.budget import assert_first_order_budget, between_reports

pytestmark = pytest.mark.usefixtures("counts")


@pytest.fixture
def plant(monkeypatch):
    """Changes the kernels' text for one test."""
    from gpuls.backends.cuda import launch

    def change(old, new):
        source = launch.source
        monkeypatch.setattr(launch, "source", lambda *a, **k: source(*a, **k).replace(old, new))
        launch.module.cache_clear()

    yield change
    launch.module.cache_clear()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("g[e] = old - u;", "g[e] = old + u;"),
        ("cells[threadIdx.x + half]);\n        __syncthreads();", "cells[threadIdx.x + half]);"),
        ("PENALTY, double p,", "PENALTY, Index p,"),
        (
            "is_last = atomicAdd(&tickets[ROW], 1u) == parts - 1;",
            "is_last = blockIdx.x % parts == parts - 1;",
        ),
        (
            "    cells[threadIdx.x] = own;",
            "    if (threadIdx.x == 9) return own;\n    cells[threadIdx.x] = own;",
        ),
    ],
    ids=["a sign", "a barrier", "an argument's type", "an order of blocks", "a thread that leaves"],
)
def test_a_broken_kernel(plant, old, new):
    plant(old, new)
    with pytest.raises(AssertionError):
        test_kernels.test_first_order_kernels(cuda_backend(None), (2, 5000), "f8", "f8", True)


def test_a_hidden_sync(counts, monkeypatch):
    kernels = cuda_backend(None).kernels
    commit = kernels.amp

    def with_a_mask(penalty, state, *args):
        commit(penalty, state, *args)
        state.rr[state.rr < 0].sum()

    monkeypatch.setattr(kernels, "amp", with_a_mask)
    _, spans = between_reports(counts, gpuls.solve_l1, *generators.spikes(1024)[:3])
    with pytest.raises(AssertionError, match="syncs"):
        assert_first_order_budget(spans)


def test_a_host_array_in_a_device_product(monkeypatch):
    backend = cuda_backend(None)
    monkeypatch.setattr(backend, "eye", np.eye)
    with pytest.raises(TypeError):
        backend.eye(3) @ backend.zeros(3)
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(backend.zeros(3))


def test_a_library_call_that_the_rig_lacks_raises():
    import cupy

    with pytest.raises(NotImplementedError, match="the rig lacks"):
        cupy.linalg.eigh(cupy.eye(2))


def test_a_misspelt_call():
    import cupy

    with pytest.raises(AttributeError):
        cupy.linalg.cho_factor(cupy.eye(2))
    with pytest.raises(TypeError, match="upper"):
        cupy.linalg.cholesky(cupy.eye(2), upper=True)
