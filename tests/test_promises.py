"""The six promises, as seeded properties over all solvers and backends."""

import os
import signal
import threading
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import gpuls
from gpuls.backends.arithmetic import to_numpy
from gpuls.operators import DCT, as_operator
from tests.families import FAMILIES, matrix

EXAMPLES = int(os.environ.get("GPULS_EXAMPLES", "6"))
# Hypothesis mixes the larger constants of all loaded modules into its draws, so these stay small.
seeds = st.tuples(*[st.integers(0, 99)] * 4)
every_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
every_linear_family = pytest.mark.parametrize(
    "family", [f for f in FAMILIES.values() if f.is_linear], ids=lambda f: f.name
)
pytestmark = pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")


def seeded(**strategies):
    configure = settings(
        max_examples=EXAMPLES, derandomize=True, deadline=None, database=None,
        phases=[Phase.generate], suppress_health_check=list(HealthCheck),
    )  # fmt: skip
    return lambda test: configure(given(seed=seeds, **strategies)(test))


def draw(seed):
    rng = np.random.default_rng(seed)
    A = matrix(rng)
    return A, rng.standard_normal(len(A)) if rng.random() < 0.7 else A @ rng.random(A.shape[1])


@every_family
@seeded(max_iter=st.sampled_from([None, None, 1, 4]))
def test_optimal_is_proved_and_bounds_are_exact(backend, family, seed, max_iter):
    A, d = draw(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = family.solve(backend, A, d, max_iter=max_iter)
    assert [w.category for w in caught] == [gpuls.ConvergenceWarning] * (not result.success)
    assert result.status in ("optimal", "max_iter" if max_iter else "optimal")
    assert np.all((result.x >= family.lb) & (result.x <= family.ub))
    if result.success:
        family.verify(A, d, result)


@every_linear_family
@seeded(a=st.sampled_from([1e-20, 1, 1e15]), b=st.sampled_from([1e-20, 1e15, 1]))
def test_units_do_not_matter(backend, family, seed, a, b):
    A, d = draw(seed)
    plain, scaled = family.solve(backend, A, d), family.solve(backend, a * A, b * d, units=(a, b))
    assert scaled.status == "optimal"
    assert family.value(A, d, scaled.x * a / b) == pytest.approx(
        family.value(A, d, plain.x), rel=1e-6, abs=1e-7
    )


@seeded(form=st.sampled_from([np.asarray, scipy.sparse.csr_array, as_operator]))
def test_zeros_are_exact(backend, seed, form):
    A, d = draw(seed)
    lam = 0.3 * np.abs(A.T @ d).max() + 1e-3
    x = backend(gpuls.solve_l1, form(A), d, lam).x
    assert not x[np.abs(A.T @ (d - A @ x)) < 0.99 * lam].any()
    x = backend(gpuls.solve_nnls, form(A), d).x
    assert not x[A.T @ (d - A @ x) < -1e-6].any()


def read_only(a):
    a = np.array(a)
    a.flags.writeable = False
    return a


def scrambled(A):
    """Compressed rows whose entries are unsorted, and each split in two."""
    csr = scipy.sparse.csr_matrix(A[:, ::-1])
    arrays = np.repeat(csr.data / 2, 2), np.repeat(A.shape[1] - 1 - csr.indices, 2), 2 * csr.indptr
    return scipy.sparse.csr_matrix(arrays, A.shape)


DRESSES = {
    "lists": lambda A, d: (A.tolist(), d.tolist()),
    "integers": lambda A, d: (A.astype(np.int8), d.astype(int)),
    "strided": lambda A, d: (np.repeat(A.T, 2, axis=0).T[:, ::2], d[::-1].copy()[::-1]),
    "big-endian": lambda A, d: (A.astype(">f8", order="F"), d.astype(">f8")),
    "read-only": lambda A, d: (read_only(A), read_only(d)),
    "pandas": lambda A, d: (pd.DataFrame(A).convert_dtypes(), pd.Series(d)),
    "scrambled": lambda A, d: (scrambled(A), d),
    **{
        name: lambda A, d, name=name: (scipy.sparse.coo_array(A).asformat(name), d)
        for name in ("coo", "csc", "dok", "lil", "dia", "bsr")
    },
}


def snapshot(value):
    if scipy.sparse.issparse(value) and value.format == "csr":
        return value.indices.tolist(), value.data.tolist()
    return (value.toarray() if scipy.sparse.issparse(value) else np.array(value)).tolist()


@pytest.mark.parametrize("dress", DRESSES)
@pytest.mark.parametrize("name", ["l1", "nnls", "lad", "bp", "path", "constrained"])
def test_ordinary_input_works_and_is_left_alone(rng, dress, name):
    family, A = FAMILIES[name], rng.integers(-3, 4, (7, 5)).astype(float)
    A[2], A[:, 1], A[:, 3] = 0, 0, A[:, 0]
    d = rng.integers(-5, 6, 7).astype(float)
    given = DRESSES[dress](A, d)
    before = [snapshot(a) for a in given]
    result = family.solve(lambda f, _, __, *a, **k: f(*given, *a, **k), A, d)
    family.verify(A, d, result)
    assert [snapshot(a) for a in given] == before


@every_linear_family
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_empty_dimensions(backend, family, shape, form):
    def solve(solver, A, *args, **options):
        return backend(solver, form(A) if A.ndim == 2 else A, *args, **options)

    result = family.solve(solve, np.zeros(shape), np.ones(shape[0]))
    assert (result.status, result.x.shape) == ("optimal", (shape[1],))


@pytest.mark.parametrize("solver", [gpuls.solve_nnls, gpuls.solve_lad, gpuls.solve_bp])
def test_an_empty_batch(backend, solver):
    result = backend(solver, np.ones((4, 3)), np.ones((4, 0)))
    assert (result.success, result.x.shape, result.objective.shape) == (True, (3, 0), (0,))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("A", np.full((3, 2), np.nan)),
        ("A", np.ones(3)),
        ("A", [[1, 2], [3]]),
        ("A", [["a", "b"]] * 3),
        ("A", scipy.sparse.csr_array(np.full((3, 2), np.inf))),
        ("d", np.array([1, np.inf, 2])),
        ("d", np.ones(4)),
        ("lam", -1),
        ("lam", np.nan),
        ("weights", np.array([1, -1])),
        ("weights", np.ones(3)),
        ("l2", -1),
        ("lb", 2),
        ("lb", np.nan),
        ("ub", -np.inf),
        ("A_eq", np.ones((1, 2))),
        ("b_ub", np.ones(1)),
        ("x0", np.ones(3)),
        ("x0", np.array([np.nan, 0])),
        ("tol", 0),
        ("max_iter", -1),
        ("time_limit", -1),
        ("method", "simplex"),
        ("linear_solver", "lu"),
        ("device", "tpu"),
        ("callback", 3),
    ],
)
def test_bad_input_is_named(backend, name, value):
    arguments = {"A": np.ones((3, 2)), "d": np.ones(3), "lam": 1, "ub": 1} | {name: value}
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        backend(gpuls.solve_l1, **arguments)


def test_sparse_stays_sparse_and_operators_matrix_free():
    """Either would take terabytes if it were made dense."""
    n = 400_000
    A = scipy.sparse.diags_array([2.0, 1.0], offsets=[0, 1], shape=(n, n))
    d = np.resize([1.0, -2], n)
    assert gpuls.solve_nnls(A, d).success
    assert gpuls.solve_l1(DCT(n), d, 10.0).success


def test_what_cannot_fit_is_refused_with_its_size():
    n = 300_000
    with pytest.raises(MemoryError, match="GiB"):
        gpuls.solve_lsq(scipy.sparse.eye_array(n), np.ones(n), lb=0, linear_solver="cholesky")
    with pytest.raises(MemoryError, match="GiB"):
        gpuls.solve_l1(DCT(2**40, [0]), [1.0], 0.1)


@every_family
@seeded()
def test_a_second_run_repeats_the_first(backend, family, seed):
    A, d = draw(seed)
    # A kernel that was compiled between the two runs would round differently.
    with mock.patch("gpuls.backends.cpu.patience.PATIENCE", np.inf):
        first = family.solve(backend, A, d)
        second = family.solve(backend, A, d, verbose=True)
    assert np.array_equal(first.x, second.x)


@every_family
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"max_iter": 0}, "max_iter"),
        ({"callback": lambda state: to_numpy(state.x).size}, "stopped"),
    ],
    ids=["time", "iterations", "callback"],
)
def test_limits_are_honoured(backend, rng, family, options, status):
    A, d = rng.standard_normal((12, 8)), rng.standard_normal(12)
    result = family.solve(backend, A, d, **options)
    assert result.status == status
    assert np.all((result.x >= family.lb) & (result.x <= family.ub))


@every_family
def test_an_impossible_tolerance_ends(rng, family):
    A, d = rng.standard_normal((12, 8)), rng.standard_normal(12)
    family.verify(A, d, family.solve(lambda f, *a, **k: f(*a, **k), A, d, tol=1e-300), proved=False)


def test_ctrl_c_ends_a_threaded_batch(rng):
    A, D = rng.random((200, 400)), np.broadcast_to(rng.random((200, 1)), (200, 1_000_000))
    gpuls.solve_nnls(A, D[:, :9])
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    # A background job starts with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            gpuls.solve_nnls(A, D)
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert gpuls.solve_nnls(A, D[:, :9]).success
