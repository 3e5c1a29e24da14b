import numpy as np
import pytest
import scipy.sparse
import scipy.special

from bench.models import network
from gpuls import solve_convex
from gpuls.objectives import entropy
from gpuls.operators import as_operator
from tests.oracles import assert_kkt, polytope


def test_entropy_gives_the_gibbs_distribution(backend):
    faces = np.arange(1.0, 7)
    gibbs = scipy.special.softmax(0.4 * faces)
    result = backend(
        solve_convex, entropy, A_eq=np.stack([faces**0, faces]), b_eq=[1, gibbs @ faces]
    )
    assert result.status == "optimal"
    assert result.x == pytest.approx(gibbs, rel=1e-6)


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_network_flow(backend, linear_solver):
    A, b = network(30, 150)
    result = backend(solve_convex, entropy, A_eq=A, b_eq=b, linear_solver=linear_solver)
    assert_kkt(result, 1 + np.log(result.x), 1e-5, A_eq=A, b_eq=b, lb=0)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, as_operator])
def test_logistic_loss(backend, rng, form):
    B, constraints = rng.standard_normal((30, 10)), polytope(rng, 10)

    def objective(x):
        assert np.all((x >= constraints["lb"]) & (x <= constraints["ub"]))
        p = scipy.special.expit(B @ x)
        return np.logaddexp(0, B @ x).sum(), B.T @ p, form(B.T * (p * (1 - p)) @ B)

    result = backend(solve_convex, backend.function(objective), **constraints)
    assert_kkt(result, objective(result.x)[1], **constraints)


def test_pdco_regularization(backend, rng):
    A, b, c = rng.standard_normal((4, 7)), rng.standard_normal(4), rng.standard_normal(7)
    linear = backend.function(lambda x: (c @ x, c, np.zeros(7)))
    result = backend(solve_convex, linear, A_eq=A, b_eq=b, d1=0.5, d2=0.1)
    exact = np.linalg.solve(0.25 * np.eye(7) + 100 * A.T @ A, 100 * A.T @ b - c)
    assert result.x == pytest.approx(exact, abs=1e-6)


def test_a_barrier_is_never_called_on_its_bound(backend):
    def burg(x):
        assert x.min() > 0
        return -np.log(x).sum(), -1 / x, x**-2

    weights = np.geomspace(1e-2, 1e3, 6)
    result = backend(solve_convex, backend.function(burg), A_eq=weights[None, :], b_eq=[6], lb=0)
    assert result.x == pytest.approx(1 / weights, rel=1e-4)


def test_the_size_must_be_known():
    with pytest.raises(ValueError, match="number of variables"):
        solve_convex(entropy)
