"""Every signal of a batch may have its own data, in any combination."""

import cProfile
import os
import pstats
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import gpuls
from gpuls.operators import DCT, FFT, Convolution, Diagonal, Gradient, Wavelet, as_operator, vstack
from tests import conic

K, P, N = 3, 14, 8
DIFFERENCES = np.diff(np.eye(N), axis=0)


class Drawn:
    """A batch with random options. Each is absent, shared or each signal's own."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.form = rng.choice(["dense", "sparse", "operator", "stack", "list"])
        self.is_stack = self.form in ("stack", "list")
        self.A = np.broadcast_to(rng.standard_normal((K if self.is_stack else 1, P, N)), (K, P, N))
        self.d = rng.standard_normal((K, P))
        self.lam = rng.uniform(0.1, 1, K) * (rng.random() < 0.8)
        self.W = [None, None, DIFFERENCES, rng.standard_normal((5, N))][rng.integers(4)]
        size = N if self.W is None else len(self.W)
        self.groups = np.arange(size) // 2 if rng.random() < 0.3 else None
        count = size if self.groups is None else self.groups.max() + 1
        self.tables = {
            "sample_weight": self.table(P, lambda v: v * (v > 0.15), may_be_flat=False),
            "weights": self.table(count, lambda v: v * (v > 0.15)),
            "l2": self.table(N, lambda v: v),
            "lb": self.table(N, lambda v: -0.3 * v * rng.integers(2)),
            "ub": self.table(N, lambda v: 0.3 * v),
        }
        self.tables = {name: v for name, v in self.tables.items() if v is not None}
        self.rows = {"A_ub": np.ones((1, N)), "b_ub": [0.1]} if rng.random() < 0.2 else {}

    def table(self, size, shaped, may_be_flat=True):
        shapes = [None, None, (1, size), (K, size), (K, 1)]
        shape = shapes[self.rng.integers(4 + may_be_flat)]
        return None if shape is None else shaped(self.rng.random(shape))

    def matrices(self):
        return {
            "dense": lambda: self.A[0].copy(),
            "sparse": lambda: sp.csr_array(self.A[0]),
            "operator": lambda: as_operator(self.A[0].copy()) * 1.0,
            "stack": lambda: self.A.copy(),
            "list": lambda: [sp.csr_array(A) for A in self.A],
        }[self.form]()

    def solve_batch(self, backend):
        def laid_out(v):
            return v[0] if len(v) == 1 else v if self.is_stack else v.T

        own = {name: laid_out(v) for name, v in self.tables.items()}
        d = np.where(self.tables.get("sample_weight", 1) > 0, self.d, np.nan)
        terms = {"transform": self.W, "groups": self.groups, **self.rows, **own}
        result = backend(gpuls.solve_l1, self.matrices(), laid_out(d), self.lam, **terms)
        return result, result.x if self.is_stack else result.x.T

    def own(self, i):
        return {
            name: v[i % len(v)] if v.shape[1] > 1 else v[i, 0] for name, v in self.tables.items()
        }

    def solve_alone(self, i):
        terms = {"transform": self.W, "groups": self.groups, **self.rows, **self.own(i)}
        return gpuls.solve_l1(self.A[i], self.d[i], self.lam[i], device="cpu", **terms)

    def for_peer(self, i):
        own = self.own(i)
        roots = np.sqrt(own.get("sample_weight", np.ones(P)))
        ridge = np.diag(np.sqrt(own.get("l2", 0) + np.zeros(N)))
        A, d = np.vstack([roots[:, None] * self.A[i], ridge]), np.r_[roots * self.d[i], np.zeros(N)]
        W = np.eye(N) if self.W is None else self.W
        labels = np.arange(len(W)) if self.groups is None else self.groups
        blocks = conic.grouped(W, labels, self.lam[i] * own.get("weights", 1.0))
        return A, d, blocks, {"lb": own.get("lb"), "ub": own.get("ub"), **self.rows}


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPULS_EXAMPLES", 24))))
def test_any_combination_of_options(backend, seed):
    if seed % 4 and backend.name != "cpu":
        pytest.skip("the slow backends draw fewer")
    drawn = Drawn(seed)
    result, x = drawn.solve_batch(backend)
    assert result.success
    for i in range(K):
        A, d, blocks, limits = drawn.for_peer(i)
        least = pytest.approx(conic.least(A, d, blocks, **limits), rel=1e-6, abs=1e-8)
        assert conic.value(A, d, blocks, x[i]) == least
        assert result.objective[i] == least
        assert drawn.solve_alone(i).objective == least
        assert np.all(x[i] >= (-np.inf if limits["lb"] is None else limits["lb"]))
        assert np.all(x[i] <= (np.inf if limits["ub"] is None else limits["ub"]))


CALLS = {
    "l1": lambda A, d, **k: gpuls.solve_l1(A, d, 0.3, **k),
    "lsq": lambda A, d, **k: gpuls.solve_lsq(A, d, c=0.1, **k),
    "nnls": gpuls.solve_nnls,
    "simplex": lambda A, d, **k: gpuls.solve_lsq(A, d, A_eq=np.ones((1, N)), b_eq=1, lb=0, **k),
    "bp": lambda A, d, **k: gpuls.solve_bp(A, d, 1.5, **k),
    "tv": lambda A, d, **k: gpuls.solve_tv(A, d, 0.3, (2, 4), tol=1e-8, **k),
    "lad": gpuls.solve_lad,
    "quantile": lambda A, d, **k: gpuls.solve_quantile(A, d, 0.3, **k),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_mask_is_the_same_as_leaving_rows_out(backend, rng, name):
    A = rng.standard_normal((20, N))
    d = A @ rng.random((N, K)) + 0.1 * rng.standard_normal((20, K))
    mask = rng.random(d.shape) < 0.75
    given = backend(CALLS[name], A, np.where(mask, d, np.nan), sample_weight=mask)
    masked = CALLS[name](A, np.ma.array(d, mask=~mask))
    alone = [CALLS[name](A[rows], v[rows]).objective for v, rows in zip(d.T, mask.T, strict=True)]
    assert given.objective == pytest.approx(alone, rel=1e-6)
    assert masked.objective == pytest.approx(alone, rel=1e-6)


def test_a_weighted_path_and_weighted_complex_data(backend, rng):
    A, d, weights = rng.standard_normal((P, N)), rng.standard_normal(P), rng.random(P)
    roots = np.sqrt(weights)
    path = backend(gpuls.l1_path, A, d, n_lams=10, sample_weight=weights)
    assert path.x == pytest.approx(
        gpuls.l1_path(roots[:, None] * A, roots * d, n_lams=10).x, abs=1e-4
    )

    F, d = FFT(P), rng.standard_normal((P, K)) + 1j * rng.standard_normal((P, K))
    weights = rng.random((P, K))
    for real in (False, True):
        batch = backend(gpuls.solve_l1, F, d, 0.2, sample_weight=weights, real=real)
        for i, roots in enumerate(np.sqrt(weights.T)):
            alone = gpuls.solve_l1(
                roots[:, None] * (F @ np.eye(P)), roots * d[:, i], 0.2, real=real
            )
            assert batch.objective[i] == pytest.approx(alone.objective, rel=1e-6)


def test_a_signal_with_no_samples_gets_the_minimizer_of_its_penalty(backend, rng):
    A, d = rng.standard_normal((P, N)), rng.standard_normal((P, 2))
    d[:, 1] = np.nan
    mask = ~np.isnan(d)
    assert not backend(gpuls.solve_l1, A, d, 0.1, sample_weight=mask).x[:, 1].any()
    assert (backend(gpuls.solve_l1, A, d, 0.1, sample_weight=mask, lb=0.5).x[:, 1] == 0.5).all()
    assert not backend(gpuls.solve_nnls, A, d, sample_weight=mask).x[:, 1].any()
    assert not backend(gpuls.solve_tv, A, d, 0.1, (2, 4), sample_weight=mask).x[:, 1].any()


def test_basis_pursuit_with_weights_and_bounds_for_each_signal(backend, rng):
    A = rng.standard_normal((6, 12))
    d, weights, ub = A @ rng.random((12, K)), 0.5 + rng.random((12, K)), 1 + rng.random((1, K))
    result = backend(gpuls.solve_bp, A, d, weights=weights, lb=0, ub=ub)
    for i in range(K):
        peer = scipy.optimize.linprog(weights[:, i], A_eq=A, b_eq=d[:, i], bounds=(0, ub[0, i]))
        assert result.objective[i] == pytest.approx(peer.fun, rel=1e-6)


def test_least_squares_with_a_cost_and_a_ridge_for_each_signal(backend, rng):
    A, d, c, l2 = (rng.random(shape) for shape in [(P, N), (P, K), (N, K), (1, K)])
    result = backend(gpuls.solve_lsq, A, d, c=c, l2=l2)
    for i in range(K):
        right = np.linalg.solve(A.T @ A + l2[0, i] * np.eye(N), A.T @ d[:, i] - c[:, i])
        assert result.x[:, i] == pytest.approx(right)


@pytest.mark.parametrize(
    "limits",
    [
        {"lb": 0},
        {"lb": -0.1, "ub": 0.2},
        {"lb": 0, "A_eq": np.ones((1, N)), "b_eq": 1},
        {"transform": DIFFERENCES},
    ],
    ids=["cone", "box", "simplex", "transform"],
)
def test_a_shared_support_under_constraints(backend, rng, limits):
    A, d, mask = rng.standard_normal((P, N)), rng.standard_normal((P, K)), rng.random((P, K)) < 0.8
    result = backend(gpuls.solve_l1, A, d, 1.0, groups="rows", sample_weight=mask, **limits)
    W = np.kron(np.eye(K), limits.get("transform", np.eye(N)))
    blocks = conic.grouped(W, np.arange(len(W)) % (len(W) // K), 1.0)
    given = {name: limits[name] for name in ("lb", "ub") if name in limits}
    if "A_eq" in limits:
        given |= {"A_eq": np.kron(np.eye(K), limits["A_eq"]), "b_eq": np.ones(K)}
        assert result.y_eq.shape == (1, K)
    seen = mask.T.ravel()
    least = conic.least(np.kron(np.eye(K), A)[seen], d.T.ravel()[seen], blocks, **given)
    assert result.x.shape == (N, K)
    assert result.objective == pytest.approx(least, rel=1e-6)


def coil_operator(rng, shape):
    coils = rng.standard_normal((2, *shape)) + 1j * rng.standard_normal((2, *shape))
    mask = np.broadcast_to(np.arange(shape[0])[:, None] % 2 == 0, coils.shape)
    return FFT(coils.shape, mask, axes=(1, 2)) @ vstack([Diagonal(c) for c in coils])


MAKES = {
    "DCT": lambda rng: DCT(64, rng.permutation(64)[:32]),
    "coils": lambda rng: coil_operator(rng, (8, 8)),
    "blurs": lambda rng: Convolution(64, rng.random(5)),
    "mixed": lambda rng: [DCT(64), 2 * Wavelet(64, "haar"), sp.eye(64)][rng.integers(3)],
}


@pytest.mark.parametrize("make", MAKES)
def test_a_list_of_operators_is_a_stack(backend, rng, make):
    operators = [MAKES[make](rng) for _ in range(4)]
    d = np.stack([as_operator(A) @ rng.standard_normal(64) for A in operators])
    W = Wavelet((8, 8), "haar")
    for solve in (
        lambda A, d, **k: gpuls.solve_l1(A, d, 0.5, tol=1e-6, **k),
        lambda A, d, **k: gpuls.solve_l1(A, d, 0.5, transform=W, tol=1e-6, **k),
        lambda A, d, **k: gpuls.solve_tv(A, d, 0.5, (8, 8), **k),
    ):
        alone = [solve(A, v).objective for A, v in zip(operators, d, strict=True)]
        assert backend(solve, operators, d).objective == pytest.approx(alone, rel=2e-4)


@pytest.mark.parametrize("kind", ["operator", "sparse"])
def test_a_wide_nnls_runs_as_a_batch(rng, kind):
    A = sp.random(3000, 2500, 0.002, rng=0, format="csr") + sp.eye(3000, 2500)
    d = rng.standard_normal((3000, 5))
    result = gpuls.solve_nnls(A if kind == "sparse" else 1.0 * as_operator(A), d)
    slopes = A.T @ (A @ result.x - d)
    assert result.method == "gradient-projection"
    assert np.abs(np.minimum(result.x, slopes)).max() < 1e-9


BATCHES = {
    "weights": lambda rng, A, k: gpuls.solve_l1(
        A, rng.random((P, k)), 0.1, weights=rng.random((N, k))
    ),
    "masks": lambda rng, A, k: gpuls.solve_l1(
        A, rng.random((P, k)), 0.1, sample_weight=rng.random((P, k))
    ),
    "support": lambda rng, A, k: gpuls.solve_lsq(
        A, rng.random((P, k)), lb=0, ub=rng.integers(2, size=(N, k))
    ),
    "ridge": lambda rng, A, k: gpuls.solve_nnls(A, rng.random((P, k)), l2=rng.random((1, k))),
    "zero rows": lambda rng, A, k: gpuls.solve_qp(
        A.T @ A, rng.standard_normal((N, k)), A_ub=-np.eye(N), b_ub=0
    ),
    "transform": lambda rng, A, k: gpuls.solve_l1(
        A, rng.random((P, k)), 0.1, transform=sp.csr_array(DIFFERENCES)
    ),
    "gradient": lambda rng, A, k: gpuls.solve_l1(
        sp.eye(N), rng.random((N, k)), 0.1, transform=Gradient(N)
    ),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_has_no_loop_over_its_problems(impatient, rng, name):
    A = rng.standard_normal((P, N))

    def calls(k):
        BATCHES[name](np.random.default_rng(k), A, k)
        with cProfile.Profile() as profile:
            assert BATCHES[name](np.random.default_rng(k), A, k).success
        return pstats.Stats(profile).total_calls

    assert calls(100) < 2.5 * calls(10)


def test_masks_never_copy_the_matrix_for_each_signal(rng):
    A, d = rng.standard_normal((64, 256)), rng.standard_normal((64, 1000))
    mask = rng.random(d.shape) < 0.5
    gpuls.solve_l1(A, d[:, :9], 5.0, sample_weight=mask[:, :9])
    tracemalloc.start()
    result = gpuls.solve_l1(A, d, 5.0, sample_weight=mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * (result.x.nbytes + d.nbytes)


def test_a_stopped_batch_is_finite_and_inside_its_bounds(backend, rng):
    A, d = rng.random((30, 40)), rng.random((30, 5))
    ub = np.where(rng.random((40, 5)) < 0.3, np.inf, 0)
    with pytest.warns(gpuls.ConvergenceWarning):
        x = backend(gpuls.solve_lsq, A, d, lb=0, ub=ub, callback=lambda _: True).x
    assert ((x >= 0) & (x <= ub)).all()


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("sample_weight must not be negative", {"sample_weight": -np.ones(P)}),
        ("sample_weight must not be negative", {"sample_weight": -np.ones((P, K))}),
        ("sample_weight must be a scalar or have shape", {"sample_weight": np.ones(K)}),
        ("sample_weight contains NaN", {"sample_weight": np.full((P, K), np.nan)}),
        ("NaN.*sample_weight", {"d": np.full((P, K), np.nan)}),
        ("NaN.*sample_weight", {"d": np.full((P, K), np.nan), "sample_weight": np.ones(P)}),
        ("l2 must have shape", {"l2": np.ones((N, K + 1))}),
        ("l2 must not be negative", {"l2": -np.ones((1, K))}),
        ("weights must have shape", {"weights": np.ones((K, N))}),
        ("one shape", {"A": [DCT(4), DCT(5)]}),
    ],
)
def test_bad_input_is_named(words, keywords):
    with pytest.raises(ValueError, match=words):
        gpuls.solve_l1(**{"A": np.ones((P, N)), "d": np.ones((P, K)), "lam": 1.0} | keywords)
