"""Fits whose rows, columns or outliers differ in size by many orders."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuls
from gpuls import solve_bp, solve_l1, solve_lad, solve_lsq, solve_nnls, solve_nonlinear_l1
from gpuls.estimators import ConstrainedLinearRegression, ElasticNet, Lasso, QuantileRegressor
from gpuls.operators import as_operator
from tests import exact
from tests.oracles import highs, least_check_loss

pytestmark = pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")


def heavy(seed, weight, noise):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((20, 8)), rng.random(8) * (rng.random(8) < 0.6)
    scales = np.where(np.isin(np.arange(20), [3, 11]), weight, 1)
    return scales[:, None] * A, scales * (A @ x + noise * rng.standard_normal(20))


@pytest.mark.parametrize(("weight", "noise"), [(1e5, 1e-5), (1e7, 1e-5), (1e8, 1), (1e11, 1)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_heavy_rows(form, seed, weight, noise):
    A, d = heavy(seed, weight, noise)
    free, signed = solve_lsq(form(A), d), solve_nnls(form(A), d)
    assert (free.status, signed.status) == ("optimal", "optimal")
    assert exact.squares(A, free.x, d) == pytest.approx(exact.least_squares(A, d), rel=1e-6)
    face = exact.least_squares(A[:, signed.x > 0], d)
    assert exact.squares(A, signed.x, d) == pytest.approx(face, rel=1e-6)
    for j in np.flatnonzero(signed.x == 0):  # freeing it gains nothing, or takes it below zero
        wider = A[:, (signed.x > 0) | (np.arange(8) == j)]
        place = np.count_nonzero(signed.x[:j])
        assert exact.least_squares(wider, d) > face * (1 - 1e-6) or solve_lsq(wider, d).x[place] < 0


@pytest.mark.parametrize(
    "call", ["batch", "stack", "simplex", "rows", "operator", "lasso", "unpenalised"]
)
@pytest.mark.parametrize("seed", range(3))
def test_heavy_rows_by_other_routes(call, seed):
    (A, d), ones = heavy(seed, 1e6, 1e-2), np.ones((1, 8))
    right = solve_nnls(A, d)
    result = {
        "batch": lambda: solve_nnls(A, np.c_[d, d]),
        "stack": lambda: solve_nnls(np.stack([A] * 8), np.stack([d] * 8)),
        "simplex": lambda: solve_lsq(A, d, A_eq=ones, b_eq=[right.x.sum()], lb=0),
        "rows": lambda: solve_lsq(A, d, A_ub=np.r_[-np.eye(8), ones], b_ub=np.r_[np.zeros(8), 99]),
        "operator": lambda: solve_nnls(as_operator(A), d),
        "lasso": lambda: solve_l1(A, d, 1e-12, lb=0),
        "unpenalised": lambda: solve_l1(A, d, 1e-12, lb=0, weights=np.arange(8) % 2),
    }[call]()
    assert result.success
    assert result.objective == pytest.approx(right.objective, rel=1e-6)


@pytest.mark.parametrize("degree", [2, 3, 4, 5, 6, 8])
def test_raw_polynomials_in_calendar_years(degree):
    """From the quintic on, rounding x alone costs more than tol, and the verdict must say so."""
    t = 2000 + np.arange(100) / 4
    y = 10 + np.sin(9 * (t - 2000) / 25) + 0.3 * np.random.default_rng(0).normal(size=100)
    A, centred = np.vander(t, degree + 1), np.vander((t - 2012) / 12, degree + 1)
    squares, deviations = solve_lsq(A, y), solve_lad(A, y)
    slack = 1e-5 if degree < 5 else 1e-2
    if degree < 5:
        assert (squares.status, deviations.status) == ("optimal", "optimal")
    if degree <= 5 or squares.success:
        assert exact.squares(A, squares.x, y) <= (1 + slack) * exact.least_squares(A, y)
    if degree <= 5 or deviations.success:
        assert exact.deviations(A, deviations.x, y) <= (2 + 2 * slack) * least_check_loss(
            centred, y, 0.5
        )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, as_operator])
def test_basis_pursuit_with_rows_in_unlike_units(backend, rng, form):
    A, d, unit = rng.standard_normal((6, 14)), rng.standard_normal(6), 10 ** rng.uniform(-6, 6, 6)
    result = backend(solve_bp, form(unit[:, None] * A), unit * d)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(highs(np.ones(28), 0, A_eq=np.c_[A, -A], b_eq=d).fun)


@pytest.mark.parametrize("seed", range(30))
def test_basis_pursuit_leaves_no_dust(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 2, (8, 16)).astype(float)
    A[:, -1] = A[:, 0]
    result = solve_bp(A, A @ (rng.integers(-3, 4, 16) * (rng.random(16) < 0.4)))
    assert result.success
    assert not result.x[np.abs(result.x) < 1e-7].any()


@pytest.mark.parametrize("fill", [1e10, 1e20, 9.97e36])
@pytest.mark.parametrize(
    ("rows", "share", "tau"), [(50, 0.02, 0.5), (200, 0.4, 0.25), (30_000, 0.1, 0.5)]
)
def test_fill_values(rng, fill, rows, share, tau):
    X = rng.standard_normal((rows, 2))
    A, y = np.c_[np.ones(rows), X], 1 + X @ [2, 3] + rng.standard_normal(rows)
    y[: round(share * rows)] = 1000
    right = -highs(-y, tau - 1, tau, A_eq=A.T, b_eq=np.zeros(3)).eqlin.marginals
    y[y == 1000] = fill
    results = [gpuls.solve_quantile(A, y, tau, lb=lb) for lb in (None, 0, -1e30)]
    if rows == 50:
        results += [
            solve_nonlinear_l1(lambda x: A @ x - y, np.zeros(3), jac=jac)
            for jac in (None, lambda x: A)
        ]
    for result in results:
        assert (result.status, result.x) == ("optimal", pytest.approx(right, abs=1e-5))
    model = QuantileRegressor(quantile=tau, alpha=1e-9).fit(X, y)
    assert np.r_[model.intercept_, model.coef_] == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("lb", [None, 0])
def test_a_quantile_that_lies_among_the_far_values(backend, lb):
    y = np.r_[np.arange(1.0, 7), 1e20, 2e20, 3e20, 4e20]
    result = backend(gpuls.solve_quantile, np.ones((10, 1)), y, 0.85, lb=lb)
    assert (result.status, result.x) == ("optimal", pytest.approx([3e20]))


@pytest.mark.parametrize("offset", [1e6, 1.7e9, 1.7e12])
@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.05),
        ElasticNet(0.05),
        QuantileRegressor(alpha=0.01),
        ConstrainedLinearRegression(lb=-0.5),
    ],
    ids=repr,
)
def test_a_sparse_column_far_from_zero(rng, model, offset):
    X = np.round(4 * rng.standard_normal((60, 4))) * (rng.random((60, 4)) < [1, 0.3, 0.3, 0.3])
    y = X @ [1, 0, 2, -1] + rng.standard_normal(60)
    right, shifted = model.fit(X, y).predict(X), scipy.sparse.csc_matrix(X + np.eye(4)[0] * offset)
    with warnings.catch_warnings(action="error"):
        assert model.fit(shifted, y).predict(shifted) == pytest.approx(
            right, abs=1e-6 + 1e-14 * offset
        )


@pytest.mark.parametrize("size", [1e-12, 1e9, 1e15])
def test_differences_on_data_of_any_size(backend, size):
    y = size * np.array([0.9, 1, 1.2])
    result = backend(solve_nonlinear_l1, backend.function(lambda x: x[0] - y), np.ones(1))
    assert (result.status, result.x / size) == ("optimal", pytest.approx([1]))


@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e9])
@pytest.mark.parametrize("height", [1, 1e12])
def test_a_rate_that_starts_at_zero(unit, height):
    t = np.linspace(0, 4, 30)
    y = height * (3 * np.exp(-0.7 * t) + (np.arange(30) == 9))
    result = solve_nonlinear_l1(lambda x: x[0] * np.exp(-x[1] * t / unit) - y, [height, 0.0])
    assert (result.status, result.x / [height, unit]) == ("optimal", pytest.approx([3, 0.7]))


@pytest.mark.parametrize("centre", [0, 1e3, 1e6, 1e9])
def test_a_narrow_peak_far_from_the_origin(centre):
    t = centre + np.linspace(-4, 4, 41)

    def peak(x):
        return x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2))

    y = peak([2, centre + 0.25, 1]) + (np.arange(41) == 7)
    result = solve_nonlinear_l1(lambda x: peak(x) - y, [1.5, centre - 0.25, 1.3])
    assert result.status == "optimal"
    assert result.x - [0, centre, 0] == pytest.approx([2, 0.25, 1], abs=1e-5)


SATURATING = {
    "rise": (lambda b, t: b[0] * (1 - np.exp(-b[1] * t)), [200, 0.5], [1.0, 1]),
    "logistic": (
        lambda b, t: b[0] / (1 + np.exp(b[1] - 8 * b[2] * t)),
        [72, 2.6, 0.067],
        [100, 1, 0.1],
    ),
    "hyperbola": (lambda b, t: b[0] * t / (b[1] + t), [200, 2], [100.0, 10]),
}


@pytest.mark.parametrize("name", SATURATING)
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("has_jac", [False, True])
def test_a_saturating_model_is_not_left_on_its_plateau(name, seed, has_jac):
    model, truth, start = SATURATING[name]
    rng = np.random.default_rng(seed)
    t = np.arange(1.0, 11)
    y = model(truth, t) * (1 + 0.03 * rng.standard_normal(10))

    def jac(b):
        return np.array([model(b + 1e-30j * e, t).imag / 1e-30 for e in np.eye(len(b))]).T

    start = np.array(start) * (1 + 0.1 * rng.standard_normal(len(start)))
    result = solve_nonlinear_l1(lambda b: model(b, t) - y, start, jac=jac if has_jac else None)
    peer = scipy.optimize.minimize(
        lambda b: np.abs(model(b, t) - y).sum(), truth, method="Nelder-Mead"
    )
    assert result.status == "optimal"
    assert result.objective <= peer.fun * (1 + 1e-6)


@pytest.mark.parametrize("method", ["auto", "block3"])
def test_a_pixel_that_is_a_library_spectrum_with_empty_bands(backend, rng, method):
    A = 1 + 0.05 * np.cumsum(rng.standard_normal((40, 20)), axis=0)
    A[rng.integers(40, size=20), np.arange(20)] = 0
    result = backend(gpuls.solve_nnls, A, A, method=method)
    assert np.array_equal(result.x != 0, np.eye(20))
    assert result.x == pytest.approx(np.eye(20))


@pytest.mark.parametrize("weight", [1e15, 1e18])
@pytest.mark.parametrize("options", [{}, {"lb": 0}, {"lb": 0, "method": "block3"}], ids=str)
@pytest.mark.parametrize("columns", [(), (2,)], ids=["one", "batch"])
def test_a_row_heavy_enough_to_drown_the_others(backend, weight, options, columns):
    A = np.array([[weight, 0], [0, 1], [1, 1]])
    x = np.ones((2, *columns))
    assert backend(gpuls.solve_lsq, A, A @ x, **options).x == pytest.approx(x)
