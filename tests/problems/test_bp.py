import numpy as np
import pytest

from bench import datasets
from gpuls import ConvergenceWarning, generators, solve_bp
from gpuls.operators import FFT
from tests.oracles import highs, references


def assert_proved(A, d, sigma, x, y):
    assert np.linalg.norm(A @ x - d) <= sigma + 2e-8 * (sigma or np.linalg.norm(d))
    assert np.abs(A.T @ y.conj()).max() <= 1 + 1e-12
    assert np.vdot(d, y).real - sigma * np.linalg.norm(y) >= (1 - 2e-8) * np.abs(x).sum()


@pytest.mark.parametrize("method", ["auto", "ipm"])
def test_agrees_with_the_linear_program(backend, rng, method):
    A, d = rng.standard_normal((8, 20)), rng.standard_normal(8)
    peer = highs(np.ones(40), lb=0, A_eq=np.hstack([A, -A]), b_eq=d)
    result = backend(solve_bp, A, d, method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(peer.fun, rel=1e-7)


def test_recovers_spikes(backend):
    A, d, _, x = generators.spikes(512, noise=0)
    assert backend(solve_bp, A, d).x == pytest.approx(x, abs=1e-6)


def test_batch_with_noise(backend, rng):
    A, D, sigmas = rng.standard_normal((15, 40)), rng.standard_normal((15, 3)), np.r_[0.5, 2, 100]
    result = backend(solve_bp, A, D, sigmas)
    for j in range(3):
        assert_proved(A, D[:, j], sigmas[j], result.x[:, j], result.dual[:, j])
    assert not result.x[:, 2].any()


@pytest.mark.parametrize("sigma", [0.0, 0.05])
def test_complex(backend, rng, sigma):
    A, x = FFT(128, rng.choice(128, 50, replace=False)), np.zeros(128, complex)
    x[[3, 40, 77]] = [1j, 2 - 1j, -1]
    result = backend(solve_bp, A, A @ x, sigma)
    assert_proved(A, A @ x, sigma, result.x, result.dual)


def test_data_beyond_reach_is_infeasible(backend, rng):
    A, d = rng.standard_normal((20, 3)), rng.standard_normal(20)
    with pytest.warns(ConvergenceWarning):
        result = backend(solve_bp, A, d, 0.1)
    assert result.status == "infeasible"
    assert np.abs(A.T @ result.dual).max() < 1e-9
    assert d @ result.dual > 0.1 * np.linalg.norm(result.dual)


@pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")
def test_a_nearly_singular_kernel_is_not_called_infeasible(rng):
    A = np.exp(-np.geomspace(1e-3, 3, 300)[:, None] / np.geomspace(1e-3, 3, 40))
    assert (
        solve_bp(A, A @ (rng.standard_normal(40) * (rng.random(40) < 0.2))).status != "infeasible"
    )


def test_tied_columns(backend):
    """The lasso's gap is then blind to a small change of lam."""
    result = backend(solve_bp, np.array([[1.0, -1, 0, 1, 0, 0]]), np.array([0.72]), 0.3604)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0.72 - 0.3604, rel=1e-8)


def test_columns_of_unlike_size(rng):
    A, d = rng.standard_normal((7, 7)) * np.geomspace(0.01, 100, 7), rng.standard_normal(7)
    result = solve_bp(A, d, 0.1)
    assert_proved(A, d, 0.1, result.x, result.dual)


@references("regression", problem="basis_pursuit")
def test_gene_references(row):
    result = solve_bp(*datasets.genes(row["name"]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["reference_objective"]), rel=1e-7)


@references("regression", problem="lasso")
def test_gene_references_with_noise(row):
    result = solve_bp(*datasets.genes(row["name"]), float(row["residual_norm"]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["x_l1_norm"]), rel=1e-7)
