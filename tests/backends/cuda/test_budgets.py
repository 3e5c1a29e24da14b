"""Transfers, synchronizations and launches, as the rig counts them."""

import dataclasses
import gc
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.optimize

import gpuls
from bench.accuracy import lasso_gap
from bench.models import network
from gpuls import generators
from gpuls.backends.placement import cuda_backend
from gpuls.linalg import krylov
from gpuls.linalg.refinement import Regularized
from gpuls.maps.dense import dense_map
from gpuls.operators import DCT, Convolution
from gpuls.options import Options
from gpuls.progress import Display, Monitor
from tests.backends.cuda.budget import assert_first_order_budget, between_reports
from tests.oracles import polytope
from tests.rig import machine


@pytest.mark.parametrize("method", ["auto", "fista"])
@pytest.mark.parametrize("k", [1, 6])
def test_matrix_free_l1(counts, rng, method, k):
    A, d, lam, _ = generators.spikes(2048)
    D = d[:, None] + 0.01 * rng.standard_normal((512, k))
    _, spans = between_reports(counts, gpuls.solve_l1, A, D, lam, method=method)
    assert_first_order_budget(spans)


def test_data_goes_up_once_and_x_comes_down_once(counts):
    A, d, lam, _ = generators.spikes(2048, kind="gaussian")
    before = counts.copy()
    assert gpuls.solve_l1(A, d, lam, device="cuda").success
    assert ((counts - before).uploads, (counts - before).downloads) == (2, 1)


def test_a_large_dct_solve(counts):
    script = """
from tests import rig
from tests.rig import machine
rig.install()
import gpuls
from gpuls.backends.cuda import launch
launch.MAX_BLOCKS = 1  # The counts are the same, and the rig runs one block far sooner.
launch.MAX_THREADS = 32
assert gpuls.solve_l1(*gpuls.generators.spikes(2**20)[:3], device="cuda").success
print(machine.counts.launches, len(machine.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    launches, modules = map(int, done.stdout.split())
    assert launches <= 200
    assert modules <= 20


def test_a_batch_that_shrinks_keeps_its_plans(counts):
    A, d, lam, _ = generators.spikes(2**11)
    for most in (7, 0):
        before = counts.copy()
        result = gpuls.solve_l1(A, d, lam * np.geomspace(1, 50, 48), device="cuda")
        assert result.success
        assert len(set(result.iterations)) > 5
        assert (counts - before).plans <= most


def test_a_batch_of_convolutions_keeps_its_plans(counts, rng):
    A = Convolution(512, np.exp(-(np.arange(-3, 4.0) ** 2) / 2))
    X = rng.standard_normal((512, 48)) * (rng.random((512, 48)) < np.linspace(0.005, 0.08, 48))
    for most in (16, 0):
        before = counts.copy()
        assert gpuls.solve_l1(A, A @ X, 0.05, method="fista", tol=1e-4, device="cuda").success
        assert (counts - before).plans <= most


@pytest.mark.parametrize("kind", ["nnls", "lasso"])
def test_one_large_problem_takes_block_steps(counts, kind):
    A, d, lam, _ = generators.correlated(300, 450)
    before = machine.launched.copy()
    if kind == "nnls":
        result = gpuls.solve_nnls(A, d, device="cuda")
        assert result.objective == pytest.approx(scipy.optimize.nnls(A, d)[1] ** 2 / 2)
    else:
        result = gpuls.solve_l1(A, d, lam / 300, method="working-set", device="cuda")
        assert lasso_gap(A, d, lam / 300, result.x) < 1e-8
    assert 0 < (machine.launched - before)["dpotrf"] < 400


@pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")
def test_a_time_limit_ends_a_batch_between_launches(counts, cuda, monkeypatch, rng):
    def slow(*args, pivot=cuda.kernels.pivot):
        time.sleep(0.5)
        return pivot(*args)

    A, D = rng.random((30, 20)), rng.random((30, 200))
    gpuls.solve_nnls(A, D[:, :2], device="cuda")
    monkeypatch.setattr(cuda.kernels, "pivot", slow)
    monkeypatch.setattr(cuda, "lanes", 2)
    monkeypatch.setattr(cuda, "lane_work", 1)
    before = machine.launched["pivot"]
    assert "time_limit" in gpuls.solve_nnls(A, D, device="cuda", time_limit=0.4).status.tolist()
    assert machine.launched["pivot"] - before <= 1


@pytest.mark.parametrize("kind", ["operator", "matrix", "nnls", "simplex", "stack"])
def test_counts_do_not_grow_with_the_batch(counts, rng, kind):
    A, d = rng.random((24, 18)), rng.random(24)
    B, e, lam, _ = generators.spikes(256)
    simplex = {"A_eq": np.ones((1, 18)), "b_eq": [1], "lb": 0}
    solve = {
        "operator": lambda k: gpuls.solve_l1(B, np.tile(e, (k, 1)).T, lam, device="cuda"),
        "matrix": lambda k: gpuls.solve_l1(A, np.tile(d, (k, 1)).T, 0.1, device="cuda"),
        "nnls": lambda k: gpuls.solve_nnls(A, np.tile(d, (k, 1)).T, device="cuda"),
        "simplex": lambda k: gpuls.solve_lsq(A, np.tile(d, (k, 1)).T, device="cuda", **simplex),
        "stack": lambda k: gpuls.solve_nnls(
            np.tile(A, (k, 1, 1)), np.tile(d, (k, 1)), device="cuda"
        ),
    }[kind]

    def spent(k):
        before = counts.copy()
        assert solve(k).success
        return dataclasses.replace(counts - before, pinned=0)

    spent(2)  # tables go up on first use
    assert spent(20) == spent(60)


def test_finished_problems_drop_out(counts):
    A, d, lam, _ = generators.spikes(1024)
    result = gpuls.solve_l1(A, d, lam * np.array([30, 1]), device="cuda")
    assert result.products[0] < result.products[1] / 2


@pytest.mark.parametrize("name", ["cg", "lsmr"])
def test_krylov_loops(counts, rng, name):
    backend, monitor = cuda_backend(None), Monitor(Display(Options(), 1e-8), None)
    with backend.active():
        A = dense_map(backend, backend.upload(rng.standard_normal((80, 60))))
        b = backend.full(80, 1.0)
        before, never = counts.copy(), backend.zeros(())
        if name == "cg":
            krylov.conjugate_gradient(backend, A.normal, b[:60], lambda r: r, never, 40, monitor)
        else:
            krylov.lsmr(backend, A.forward, A.adjoint, b, never, 40, monitor)
    spent = counts - before
    assert A.tally.products >= 80
    assert (spent.syncs, spent.uploads, spent.downloads) == (8, 0, 0)
    assert spent.launches <= 40 * {"cg": 8, "lsmr": 14}[name]


def interior_point_cases():
    rng = np.random.default_rng(0)
    G, d, lb, ub, _ = generators.bounded(generators.grid(10))
    N, b = network(40, 200)
    return {
        "sparse": (gpuls.solve_lsq, G, d, {"lb": lb, "ub": ub}),
        "lp": (gpuls.solve_lp, rng.random(200), {"A_eq": N, "b_eq": b, "lb": 0}),
        "l1": (gpuls.solve_l1, G, d, 0.1, {}),
        "long step": (gpuls.solve_lsq, G, d, {"lb": lb, "step_rule": "long-step"}),
        "dense": (gpuls.solve_qp, np.eye(30), rng.standard_normal(30), polytope(rng, 30)),
        "matrix-free": (gpuls.solve_l1, DCT(256, np.arange(0, 256, 3)), d[:86], 1.0, {}),
        "entropy": (gpuls.solve_convex, gpuls.objectives.entropy, {"A_eq": N, "b_eq": b}),
    }


@pytest.mark.parametrize("case", interior_point_cases())
def test_interior_point_iteration(counts, monkeypatch, case):
    def uncounted(method):
        def call(*args):
            syncs, answer = counts.syncs, method(*args)
            counts.syncs = syncs
            return answer

        return call

    for name in ("factor", "solve"):
        monkeypatch.setattr(Regularized, name, uncounted(getattr(Regularized, name)))
    solver, *args, options = interior_point_cases()[case]
    _, spans = between_reports(counts, solver, *args, method="ipm", **options)
    assert not any(spent.uploads or spent.downloads for _, spent in spans)
    assert max(spent.syncs for _, spent in spans) <= 3
    if case in ("sparse", "dense", "lp", "l1"):
        assert np.median([spent.launches for _, spent in spans]) <= 80


@pytest.mark.parametrize("case", ["block3", "affine-scaling", "nonlinear"])
def test_no_array_crosses_in_other_loops(counts, rng, case):
    import cupy

    A, d, _, _ = generators.tall(200, 20)
    if case == "nonlinear":
        A, d = cupy.asarray(A), cupy.asarray(d)
        problem = gpuls.solve_nonlinear_l1, lambda x: A @ (x + x**3) - d, cupy.zeros(20)
        options = {"jac": lambda x: A * (1 + 3 * x * x)}
    elif case == "block3":
        problem, options = (gpuls.solve_nnls, np.cumsum(A, axis=1) + 5, d), {"method": case}
    else:
        problem, options = (gpuls.solve_lad, A, d), {"method": case}
    _, spans = between_reports(counts, *problem, **options)
    assert not any(spent.uploads or spent.downloads for _, spent in spans)


def test_cudss_analyses_once_and_frees_its_handles(counts):
    A, d, lb, ub, _ = generators.bounded(generators.grid(10))
    assert cuda_backend(None).has_ldl
    gc.collect()
    before = counts.copy()
    result = gpuls.solve_lsq(A, d, lb=lb, ub=ub, method="ipm", device="cuda")
    gc.collect()
    assert (result.method, result.factorizations > 5) == ("ipm/ldl", True)
    assert ((counts - before).analyses, (counts - before).handles) == (1, 0)
