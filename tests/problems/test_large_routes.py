"""The routes for problems too large to factor, reached here by refusing small ones the factors."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import gpuls
from gpuls.backends.placement import CPU
from gpuls.maps.gradient import GradientMap
from gpuls.methods.bounded.alone import Alone
from gpuls.methods.transform import preconditioners
from tests import conic


def test_unpenalised_columns_with_no_basis(monkeypatch, rng):
    monkeypatch.setattr("gpuls.certificates.free.span_of_free", lambda *_: None)
    A = rng.standard_normal((30, 12))
    d = rng.standard_normal(30)
    weights = np.r_[np.zeros(3), np.ones(9)]
    result = gpuls.solve_l1(aslinearoperator(A), d, 0.8, weights=weights, method="fista")
    assert result.success
    assert result.objective == pytest.approx(conic.least(A, d, list(0.8 * np.eye(12)[3:])))


def test_a_transform_with_only_a_diagonal_preconditioner(monkeypatch, rng):
    monkeypatch.setattr(preconditioners, "has_dense_inverse", lambda _: False)
    A = rng.standard_normal((30, 12))
    W = scipy.sparse.csr_array(rng.standard_normal((16, 12)))
    d = rng.standard_normal(30)
    result = gpuls.solve_l1(A, d, 0.3, transform=W, method="fista")
    assert result.success
    least = conic.least(A, d, list(0.3 * W.toarray()))
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_a_bounded_fit_is_corrected_where_it_cannot_be_factored(monkeypatch, rng):
    def unproved(*args, **options):
        return judge(*args, **options)._replace(error=1.0)

    judge = Alone._judge
    monkeypatch.setattr(Alone, "_judge", unproved)
    monkeypatch.setattr("gpuls.methods.bounded.alone.can_factor", lambda _: False)
    A = rng.standard_normal((30, 12))
    d = rng.standard_normal(30)
    result = gpuls.solve_nnls(A, d, method="block3")
    assert result.success
    assert result.x == pytest.approx(scipy.optimize.nnls(A, d)[0], abs=1e-9)


def test_a_gradient_is_written_out_as_a_sparse_matrix():
    D = GradientMap(CPU, (3, 4), axes=(0, 1), spacing=(2.0, 1.0))
    expected = conic.gradient((3, 4)) / np.repeat([2, 1], 12)[:, None]
    assert np.array_equal(D.as_sparse().dense(), expected)
