"""On a real cluster of two processes, on loopback."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.distributed import Client, LocalCluster

import gpuls
from gpuls import generators
from gpuls.distributed import solve_batch
from tests import rig

MEMORY_LIMIT = 500_000_000  # bytes, for each worker
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client(request):
    # The workers then load their kernels, where each would have compiled its own.
    A, D, lam, _ = generators.batch(24, 60, 30)
    gpuls.solve_l1(A, D, lam, lb=-0.5)
    gpuls.solve_nnls(A, D)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    # CUDA's libraries alone would fill a worker to where it pauses.
    limit = 0 if request.config.has_cuda else MEMORY_LIMIT
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_same_answers_as_one_process(client):
    A, D, _, _ = generators.batch(24, 60, 30)
    lams = np.geomspace(0.01, 0.3, 30)
    lazy = solve_batch(gpuls.solve_l1, A, da.from_array(D, (10, 7)), lams, lb=-0.5)
    assert "lazy" in repr(lazy)
    x, z, objective, status = dask.compute(lazy.x, lazy.z, lazy.objective, lazy.status)
    local = gpuls.solve_l1(A, D, lams, lb=-0.5)
    assert (x, z) == (pytest.approx(local.x, abs=1e-9), pytest.approx(local.z, abs=1e-9))
    assert objective == pytest.approx(local.objective)
    assert set(status) == {"optimal"}
    assert lazy.success is True


def test_bad_arguments_are_refused_before_any_work():
    with pytest.raises(ValueError, match="d must have shape"):
        solve_batch(gpuls.solve_nnls, np.ones((3, 2)), da.ones((4, 5)))
    with pytest.raises(ValueError, match="Dask array"):
        solve_batch(gpuls.solve_nnls, np.ones((3, 2)), np.ones((3, 5)))


class Traveller:
    """An array that leaves a line in a file each time a process unpacks it."""

    def __init__(self, array, log):
        self.array, self.log = array, log

    def __array__(self, dtype=None, copy=None):
        return self.array

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)


def test_a_goes_to_each_worker_once(client, rng, tmp_path):
    A, D = Traveller(rng.random((30, 5)), tmp_path / "log"), da.ones((30, 400), chunks=(30, 10))
    result = solve_batch(gpuls.solve_nnls, A, D)
    assert result.x.compute().shape == (5, 400)
    arrivals = (tmp_path / "log").read_text().split()
    assert max(arrivals.count(str(pid)) for pid in client.run(os.getpid).values()) == 1


def test_a_batch_larger_than_memory_from_and_to_disk(client, rng, tmp_path):
    A, source, target = rng.random((500, 4)), tmp_path / "d", tmp_path / "x"
    truth = da.random.default_rng(0).random((4, 280_000), chunks=(4, 4000))
    da.to_npy_stack(source, truth.map_blocks(A.dot, chunks=(500, 4000), dtype=float), axis=1)
    D = da.from_npy_stack(source, mmap_mode=None)
    assert D.nbytes > 2 * MEMORY_LIMIT
    workers = client.run(os.getpid)
    da.to_npy_stack(target, solve_batch(gpuls.solve_nnls, A, D).x, axis=1)
    assert abs(da.from_npy_stack(target) - truth).max().compute() < 1e-12
    assert client.run(os.getpid) == workers
    for file in source.iterdir():
        file.unlink()


def die_once(block, flag, block_id=None):
    if block_id == (0, 10) and not flag.exists():
        flag.touch()
        os._exit(1)
    return block


def test_nothing_is_lost_when_a_worker_dies(client, rng, tmp_path):
    A, D, flag = rng.random((20, 6)), rng.random((20, 200)), tmp_path / "died"
    da.from_array(D, (20, 10)).to_zarr(str(tmp_path / "d.zarr"))
    chunks = da.from_zarr(str(tmp_path / "d.zarr")).map_blocks(die_once, flag, meta=D)
    solve_batch(gpuls.solve_nnls, A, chunks).x.to_zarr(str(tmp_path / "x.zarr"))
    assert flag.exists()
    x = zarr.open_array(str(tmp_path / "x.zarr"))[:]
    assert x == pytest.approx(gpuls.solve_nnls(A, D).x)
    client.wait_for_workers(2, timeout=60)


def device_number(A, d, **options):
    """A solver whose iteration count is the GPU that it ran on."""
    result = gpuls.solve_nnls(A, d, **options)
    result.iterations[:] = int(result.device.partition(":")[2] or -1)
    return result


@pytest.mark.usefixtures("counts")
def test_each_worker_takes_its_own_gpu(client, rng):
    client.run(rig.install)
    for address, number in client.run(lambda dask_worker: dask_worker.name).items():
        result = solve_batch(device_number, rng.random((9, 3)), da.ones((9, 4)), device="cuda")
        used = client.compute(result.iterations, workers=[address]).result(timeout=300)
        assert set(used) == {number % 2}


@pytest.mark.parametrize("kind", ["tables", "masked", "picture", "sigma", "stack", "list"])
def test_whatever_a_signal_has_for_itself_is_split(rng, kind):
    A, D, solver = rng.standard_normal((20, 12)), rng.standard_normal((20, 6)), gpuls.solve_l1
    arguments = {"lam": 0.5 + rng.random(6)}
    if kind == "tables":
        arguments |= {
            "weights": rng.random((12, 6)),
            "l2": rng.random((1, 6)),
            "lb": -rng.random((12, 1)),
        }
        arguments |= {
            "sample_weight": rng.random(D.shape),
            "A_ub": np.ones((1, 12)),
            "b_ub": rng.random((1, 6)),
        }
    elif kind == "masked":
        D = np.ma.array(D, mask=rng.random(D.shape) < 0.2)
    elif kind == "picture":
        A, D, solver = None, D.reshape(4, 5, 6), gpuls.solve_tv
        arguments |= {
            "shape": (4, 5),
            "weights": 0.5 + rng.random((4, 5, 6)),
            "ub": rng.random((4, 5)),
            "tol": 1e-8,
        }
    elif kind == "sigma":
        solver, arguments = gpuls.solve_bp, {"sigma": np.linspace(4.5, 5, 6)}
    else:
        A, D = rng.standard_normal((6, 20, 12)), D.T
        A = A if kind == "stack" else [gpuls.operators.as_operator(M) for M in A]
        arguments |= {"weights": rng.random((6, 12))}
    right = solver(A, D, **arguments).x
    chunks = (4, -1) if kind in ("stack", "list") else (*D.shape[:-1], 4)
    arguments |= (
        {"weights": da.from_array(arguments["weights"], 3)} if "weights" in arguments else {}
    )
    lazy = solve_batch(solver, A, da.from_array(D, chunks, asarray=False), **arguments)
    assert lazy.x.compute() == pytest.approx(right, abs=1e-3)


def test_what_joins_the_signals_is_refused():
    with pytest.raises(ValueError, match="join the columns"):
        solve_batch(gpuls.solve_l1, np.eye(2), da.ones((2, 4), chunks=2), 1.0, groups="rows")
