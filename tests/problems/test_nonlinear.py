import numpy as np
import pytest
import scipy.sparse

from bench.models import CHAINED, decay
from gpuls import generators, solve_nonlinear_l1
from gpuls.operators import as_operator
from tests.oracles import least_check_loss


def test_decay_with_outliers(backend):
    fun, x0, truth = decay()
    result = backend(solve_nonlinear_l1, backend.function(fun), x0)
    assert result.status == "optimal"
    assert result.x == pytest.approx(truth, abs=1e-6)
    assert "local" in result.message


@pytest.mark.parametrize("name", CHAINED)
def test_chained_problems(backend, name):
    fun, x0, pattern = CHAINED[name](100 if backend.name == "cpu" else 8)
    result = backend(solve_nonlinear_l1, backend.function(fun), x0, jac_sparsity=pattern)
    assert result.status == "optimal"
    assert np.abs(fun(result.x)).sum() < 1e-7


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, as_operator])
def test_linear_residuals_give_the_lad_fit(backend, form):
    A, d, _, _ = generators.tall(25, 3)
    fun, jac = backend.function(lambda x: A @ x - d), backend.function(lambda x: form(A))
    result = backend(solve_nonlinear_l1, fun, np.zeros(3), jac=jac)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(2 * least_check_loss(A, d, 0.5), rel=1e-7)


def test_given_curvature_at_a_smooth_minimum(backend):
    fun, jac, hess = map(
        backend.function,
        (
            lambda x: np.array([x @ x + 1, x[0] - 2]),
            lambda x: np.array([2 * x, [1, 0]]),
            lambda x, u: 2 * u[0] * np.eye(2),
        ),
    )
    result = backend(solve_nonlinear_l1, fun, np.array([3.0, 2]), jac=jac, hess=hess)
    assert result.x == pytest.approx([0.5, 0], abs=1e-6)


def test_nan_at_a_trial_point_shrinks_the_step(backend):
    fun = backend.function(lambda x: np.log(x) - np.log(1e-3))
    assert backend(solve_nonlinear_l1, fun, np.array([5.0])).x == pytest.approx([1e-3])


def test_no_step_exceeds_the_maximum():
    points = [np.zeros(2)]
    result = solve_nonlinear_l1(
        lambda x: x - 3, points[0], max_step=0.5, callback=lambda state: points.append(state.x)
    )
    assert result.x == pytest.approx([3, 3])
    assert np.linalg.norm(np.diff(points, axis=0), axis=1).max() <= 0.5 + 1e-12


def test_colouring_keeps_the_calls_independent_of_n():
    def calls_in_three_iterations(n):
        (fun, x0, pattern), calls = CHAINED["broyden_tridiagonal"](n), []
        with pytest.warns(UserWarning, match="max_iter"):
            solve_nonlinear_l1(
                lambda x: calls.append(1) or fun(x), x0, jac_sparsity=pattern, max_iter=3
            )
        return len(calls)

    assert calls_in_three_iterations(3000) < 1.5 * calls_in_three_iterations(30) < 200
