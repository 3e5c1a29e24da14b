import numpy as np
import pytest
import qdldl
import scipy.sparse

import gpuls
from bench.models import network
from gpuls import generators
from gpuls.backends.cpu import supernodal
from gpuls.backends.placement import CPU
from gpuls.maps.binding import bind_matrix
from tests.oracles import lasso_slopes


def quasi_definite(kind):
    rng = np.random.default_rng(0)
    C = (
        generators.grid(40)
        if kind == "mesh"
        else scipy.sparse.random_array((900, 1200), density=5e-3, rng=rng)
    )
    signs = np.repeat([1.0, -1.0], C.shape[::-1])
    return (
        scipy.sparse.block_array([[None, C.T], [C, None]]) + scipy.sparse.diags_array(signs)
    ).tocsr(), signs


@pytest.mark.parametrize("kind", ["mesh", "random"])
def test_the_estimate_is_near_qdldls_cost(kind):
    K, _ = quasi_definite(kind)
    lengths = np.diff(qdldl.Solver(K.tocsc()).factors()[0].indptr).astype(float)
    assert 0.5 < CPU.ldl_cost(*K.nonzero(), K.shape[0]) / (lengths @ lengths) < 2


@pytest.mark.parametrize("suspect", [0, 10**6], ids=["our order", "qdldl's order"])
def test_supernodal_refactorization(monkeypatch, suspect):
    monkeypatch.setattr("gpuls.backends.cpu.ldl.SUSPECT", suspect)
    monkeypatch.setattr("gpuls.backends.cpu.ldl.SUSPECT_PER_ROW", 0)
    monkeypatch.setattr("gpuls.backends.cpu.ldl.DEAR", 0)
    K, signs = quasi_definite("random")
    lower = bind_matrix(CPU, scipy.sparse.tril(K, format="csr"))
    b = np.arange(K.shape[0], dtype=float)
    factor = CPU.ldl(lower, signs)
    factor.refactor(2 * lower.data)
    assert factor._panels is not None
    assert 2 * K @ factor.solve(b) == pytest.approx(b, abs=1e-8)


def test_the_clock_is_read_inside_a_factorization(monkeypatch):
    A, b = network(3000, 20_000)
    slices, factor, clock = [], supernodal._factor, [0.0]

    def slow(*args):
        slices.append(args[:2])
        clock[0] += 1
        return factor(*args)

    monkeypatch.setattr(qdldl, "Solver", None)  # which could not be interrupted
    monkeypatch.setattr(supernodal, "SLICE", 1e6)
    monkeypatch.setattr(supernodal, "_factor", slow)
    monkeypatch.setattr("gpuls.progress.Display.seconds", property(lambda _: clock[0]))
    with pytest.warns(gpuls.ConvergenceWarning):
        result = gpuls.solve_lp(
            np.arange(20_000.0), A_eq=A, b_eq=b, lb=0, linear_solver="ldl", time_limit=3
        )
    assert (result.status, len(slices)) == ("time_limit", 3)
    assert np.isfinite(result.x).all()


def test_ruinous_fill_is_foreseen(rng):
    """On these random graphs one factorization would take many minutes."""
    A, b = network(20_000, 200_000)
    result = gpuls.solve_convex(gpuls.objectives.entropy, A_eq=A, b_eq=b)
    assert (result.status, result.method) == ("optimal", "ipm/cg")
    A, d = generators.sparse(60_000, 30_000, density=3e-4)[0], rng.standard_normal(60_000)
    result = gpuls.solve_nnls(A, d)
    assert result.factorizations == 0
    assert lasso_slopes(A, d, 0, result.x, lb=0) < 1e-10
