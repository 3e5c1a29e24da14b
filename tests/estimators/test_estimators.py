import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import sklearn
import sklearn.linear_model
from sklearn import exceptions, linear_model
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpuls
import gpuls.estimators
from gpuls import estimators
from gpuls.estimators import ConstrainedLinearRegression, ElasticNet, Lasso, QuantileRegressor

every_form = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


def quick(name):
    return getattr(estimators, name)(**({"alphas": 5, "cv": 3} if "CV" in name else {}))


@parametrize_with_checks(list(map(quick, estimators.__all__)))
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture
def data(rng):
    X = (2 + rng.standard_normal((60, 8))) * (rng.random((60, 8)) < 0.6)
    return X, 5 + X[:, :3] @ [2, -1, 0.5] + rng.standard_normal(60), rng.random(60)


@every_form
@pytest.mark.parametrize("kind", [Lasso, ElasticNet])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}])
def test_agrees_with_coordinate_descent(data, form, kind, options, backend):
    device = "cuda" if backend.name == "cuda" else "cpu"
    X, y, weights = data
    y = np.column_stack([y, -y]) if options else y
    ours = kind(0.2, tol=1e-12, device=device, **options).fit(form(X), y, weights)
    peer = getattr(linear_model, kind.__name__)(0.2, tol=1e-13, max_iter=10**5, **options)
    peer.fit(X, y, weights)
    assert ours.coef_ == pytest.approx(peer.coef_, abs=1e-5)
    assert ours.predict(form(X)) == pytest.approx(peer.predict(X), abs=1e-4)


@every_form
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_agrees_with_the_quantile_regressor(data, form, alpha):
    X, y, weights = data
    ours = QuantileRegressor(quantile=0.7, alpha=alpha).fit(form(X), y, weights)
    peer = linear_model.QuantileRegressor(quantile=0.7, alpha=alpha).fit(X, y, weights)
    assert ours.coef_ == pytest.approx(peer.coef_, abs=1e-7)
    assert np.array_equal(ours.coef_ == 0, peer.coef_ == 0)
    assert ours.intercept_ == pytest.approx(peer.intercept_)


@every_form
def test_constraints(data, form):
    X, y, weights = data
    ours = ConstrainedLinearRegression(lb=0).fit(form(X), y, weights)
    peer = linear_model.LinearRegression(positive=True).fit(X, y, weights)
    assert ours.predict(X) == pytest.approx(peer.predict(X))
    mixture = ConstrainedLinearRegression(A_eq=np.ones(8), b_eq=1, lb=0).fit(form(X), y)
    heavy = np.vstack([X - X.mean(axis=0), np.full(8, 1e6)]), np.r_[y - y.mean(), 1e6]
    assert mixture.coef_ == pytest.approx(scipy.optimize.nnls(*heavy)[0], abs=1e-7)
    with (
        pytest.raises(ValueError, match="constraints"),
        pytest.warns(UserWarning, match="infeasible"),
    ):
        ConstrainedLinearRegression(A_eq=np.ones(8), b_eq=-1, lb=0).fit(form(X), y)


def test_an_intercept_does_not_densify(rng):
    X = scipy.sparse.random_array((20_000, 5000), density=1e-3, rng=rng)
    y = 3 + X @ (np.arange(5000) < 10)
    ElasticNet(1e-5).fit(X, y)
    tracemalloc.start()
    model = ElasticNet(1e-5).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 5000 / 10
    assert model.intercept_ == pytest.approx(3, abs=0.01)


@every_form
@pytest.mark.parametrize(
    ("name", "options"),
    [("LassoCV", {}), ("LassoCV", {"positive": True}), ("ElasticNetCV", {"l1_ratio": [0.3, 0.9]})],
)
def test_cross_validation_picks_the_peers_alpha(data, form, name, options):
    X, y, weights = data
    options = options | {"n_alphas" if sklearn.__version__.startswith("1.6") else "alphas": 12}
    ours = getattr(estimators, name)(**options).fit(form(X), y, weights)
    peer = getattr(linear_model, name)(tol=1e-12, **options).fit(X, y, weights)
    assert ours.alpha_ == pytest.approx(peer.alpha_)
    assert ours.mse_path_ == pytest.approx(peer.mse_path_, rel=1e-3)
    assert ours.predict(X) == pytest.approx(peer.predict(X), abs=1e-3)


@every_form
def test_tasks_share_their_features(data, form):
    X, y, _ = data
    Y = np.column_stack([y, y**2 / 9, -y])
    ours = estimators.MultiTaskLasso(0.4, tol=1e-12).fit(form(X), Y)
    peer = linear_model.MultiTaskLasso(0.4, tol=1e-13).fit(X, Y)
    assert np.array_equal(ours.coef_ == 0, peer.coef_ == 0)
    assert ours.predict(X) == pytest.approx(peer.predict(X), abs=1e-4)


@pytest.mark.parametrize("category", [gpuls.ConvergenceWarning, exceptions.ConvergenceWarning])
def test_either_librarys_filter_catches_the_warning(data, category):
    with pytest.warns(category):
        Lasso(0.01, max_iter=1).fit(*data)


@pytest.mark.parametrize("name", estimators.__all__)
def test_cupy_arrays_stay_on_their_device(data, name, cuda):
    import cupy

    # An odd number of samples has one median, where an even number has a whole interval of them.
    X, y, _ = (part[:59] for part in data)
    y = np.column_stack([y, -y]) if "Multi" in name else y
    model = quick(name).fit(cupy.asarray(X), cupy.asarray(y))
    predicted = model.predict(cupy.asarray(X))
    assert isinstance(model.coef_, cupy.ndarray)
    assert predicted.get() == pytest.approx(quick(name).fit(X, y).predict(X), abs=1e-3)


def test_corners_agree_with_scikit_learn(rng):
    X = rng.standard_normal((60, 5))
    y = X @ [1, -4, 2, 0, 0] + 5 + 0.1 * rng.standard_normal(60)
    libraries = gpuls.estimators, sklearn.linear_model
    ours, theirs = (m.Lasso(0.1, tol=1e-9).fit(X, y[:, None]).predict(X) for m in libraries)
    assert ours == pytest.approx(theirs)
    ours, theirs = (m.LassoCV.path(X, y, alphas=[0.5], tol=1e-9)[1] for m in libraries)
    assert ours == pytest.approx(theirs, abs=1e-5)
    top = gpuls.estimators.LassoCV(positive=True, alphas=3).fit(X, y).alphas_[0]
    assert top == pytest.approx(max((X - X.mean(axis=0)).T @ y) / 60)
    constant = np.c_[X, np.full(60, 0.1)]
    assert gpuls.estimators.ConstrainedLinearRegression().fit(constant, y).coef_ == pytest.approx(
        sklearn.linear_model.LinearRegression().fit(constant, y).coef_, abs=1e-9
    )
