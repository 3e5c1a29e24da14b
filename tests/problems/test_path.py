import numpy as np
import pytest
from sklearn.linear_model import lasso_path

from bench.accuracy import lasso_gap
from gpuls import generators, l1_path, solve_l1
from tests import conic


def test_agrees_with_scikit_learn(backend):
    A, d, _, _ = generators.correlated(30, 50, rho=0.5, count=5)
    result = backend(l1_path, A, d, n_lams=6, lam_ratio=0.05)
    alphas, coefficients, _ = lasso_path(A, d, eps=0.05, alphas=6, tol=1e-12, max_iter=10**5)
    assert result.success
    assert result.lams == pytest.approx(30 * alphas)
    assert result.x == pytest.approx(coefficients, abs=1e-4)


def test_keeps_the_order_given(backend):
    A, d, lam, _ = generators.spikes(256)
    lams = lam * np.array([3.0, 30, 10])
    assert lasso_gap(A, d[:, None], lams, backend(l1_path, A, d, lams).x) < 1.1e-8


def test_starts_where_only_unpenalised_variables_move(backend, rng):
    A, d, weights = rng.standard_normal((20, 8)), rng.standard_normal(20), np.r_[0, np.ones(7)]
    x = backend(l1_path, A, d, weights=weights, n_lams=2, lam_ratio=0.99).x
    assert np.count_nonzero(x, axis=0).tolist() == [1, 2]


def test_warm_starts_save_work():
    A, d, _, _ = generators.correlated(200, 2000, count=10)
    path = l1_path(A, d, n_lams=30, lam_ratio=0.01)
    assert lasso_gap(A, d[:, None], path.lams, path.x) < 1.1e-8
    assert path.products.sum() < sum(solve_l1(A, d, lam).products for lam in path.lams) / 2


@pytest.mark.parametrize(
    "terms",
    [{}, {"lb": 0}, {"lb": 0.01, "ub": 0.3}, {"l2": 0.5}, {"weights": np.r_[0, 0, np.ones(148)]}],
    ids=["plain", "positive", "off zero", "ridge", "unpenalised"],
)
def test_a_path_with_few_rows_runs_as_one_batch(backend, rng, terms):
    A, d, _, _ = generators.correlated(15, 150, rho=0.5, count=4)
    lams = rng.permutation(np.geomspace(1.1, 0.01, 10)) * np.abs(A.T @ d).max()
    result = backend(l1_path, A, d, lams, **terms)
    others = {name: value for name, value in terms.items() if name != "weights"}
    for lam, objective in zip(lams[:4], result.objective, strict=False):
        blocks = list(lam * terms.get("weights", 1) * np.eye(150))
        assert objective == pytest.approx(conic.least(A, d, blocks, **others), rel=1e-6)
    assert result.method == "pivoting" or not backend.inner.compiled
