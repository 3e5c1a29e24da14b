"""The layers' gradients, against differences of their own answers."""

import numpy as np
import pytest
import scipy.sparse
import torch

import gpuls
from gpuls import torch as layers
from gpuls.operators import DCT, from_functions


def check(layer, fixed=None, **values):
    """Every one of `values` is a tensor with a gradient."""

    def solve(*tensors):
        given = dict(zip(values, tensors, strict=True))
        if "Q" in given:
            given["Q"] = (given["Q"] + given["Q"].mT) / 2
        return layer(**given, **(fixed or {}), tol=1e-11)

    tensors = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values.values()]
    assert solve(*tensors).count_nonzero()
    assert torch.autograd.gradcheck(solve, tensors, atol=1e-4, fast_mode=True)


@pytest.fixture(params=["single", "batch", "stack"])
def data(request, rng):
    """A, d, and the shape of x."""
    shapes = {
        "single": [(8, 5), (8,), (5,)],
        "batch": [(8, 5), (8, 3), (5, 3)],
        "stack": [(3, 8, 5), (3, 8), (3, 5)],
    }[request.param]
    return rng.standard_normal(shapes[0]), 2 * rng.standard_normal(shapes[1]), shapes[2]


def test_lasso(data, rng):
    A, d, shape = data
    lam = 0.5 + rng.random(() if len(shape) == 1 else 3)
    check(layers.solve_l1, A=A, d=d, lam=lam, weights=0.5 + rng.random(5), l2=0.3)
    check(layers.solve_l1, A=A, d=d, lam=0.5, lb=-0.2, ub=0.1 + rng.random(5))
    check(layers.solve_l1, A=A, d=d, lam=0.5, A_eq=rng.random((1, 5)), b_eq=[1.0])


def test_one_lasso_for_each_lam(rng):
    check(layers.solve_l1, A=rng.random((8, 5)), d=rng.random(8), lam=[0.01, 0.3])


def test_least_squares(data, rng):
    A, d, _ = data
    check(layers.solve_nnls, A=A, d=d, l2=rng.random(5))
    check(layers.solve_lsq, A=A, d=d, c=rng.random(5), lb=-0.3, ub=0.4)
    rows = {"A_eq": np.ones((1, 5)), "b_eq": [1.0], "A_ub": rng.standard_normal((3, 5))}
    check(layers.solve_lsq, {"lb": -0.5}, A=A, d=d, **rows, b_ub=0.3 * rng.random(3))


def test_qp(data, rng):
    A, _, shape = data
    G, h = rng.standard_normal((*A.shape[:-2], 4, 5)), rng.random((*A.shape[:-2], 4))
    check(layers.solve_qp, Q=A.mT @ A, c=9 * rng.standard_normal(shape), A_ub=G, b_ub=h, lb=-1.0)


@pytest.mark.parametrize("form", ["operator", "sparse"])
def test_a_constant_matrix(rng, form):
    A = DCT(32, np.arange(0, 32, 2))
    A = A if form == "operator" else scipy.sparse.csr_array(A @ np.eye(32))
    check(layers.solve_l1, {"A": A}, d=rng.standard_normal((16, 2)), lam=0.4, l2=0.1)


def test_units_change_no_gradient(rng):
    A, d, gradients = rng.standard_normal((8, 5)), rng.standard_normal(8), []
    for units in (np.ones(5), 10.0 ** np.arange(-8, 12, 4)):
        given = torch.tensor(d, requires_grad=True)
        x = layers.solve_lsq(torch.tensor(A * units), given, A_eq=units[None], b_eq=[1], lb=0)
        (x @ torch.tensor(units * np.arange(5))).backward()
        gradients.append(given.grad)
    assert gradients[0].any()
    assert torch.allclose(*gradients)


def test_a_repeated_row_shares_its_gradient():
    b = torch.ones(2, dtype=torch.float64, requires_grad=True)
    layers.solve_lsq(np.eye(2), [3.0, 1.0], A_eq=np.ones((2, 2)), b_eq=b).sum().backward()
    assert b.grad.tolist() == pytest.approx([0.5, 0.5])


def test_float32_stays_float32(rng):
    A = torch.tensor(rng.standard_normal((8, 5)), dtype=torch.float32)
    d = (A @ torch.ones(5)).requires_grad_()
    x = layers.solve_nnls(A, d)
    x.sum().backward()
    assert x.dtype == d.grad.dtype == torch.float32
    assert torch.allclose(d.grad, torch.linalg.pinv(A).sum(0), atol=1e-5)


def test_an_unsolved_problem_warns():
    c = torch.ones(1, requires_grad=True)
    with pytest.warns(gpuls.ConvergenceWarning, match="infeasible"):
        layers.solve_qp(torch.eye(1), c, A_ub=[[1.0]], b_ub=[-1.0], lb=0)


def test_what_has_no_gradient_is_refused():
    with pytest.raises(ValueError, match="groups"):
        layers.solve_l1(torch.eye(2), torch.ones(2, requires_grad=True), 0.1, groups=[0, 0])


def test_functions_get_their_declared_dtype(rng):
    M = torch.tensor(rng.standard_normal((8, 5)), dtype=torch.float32)
    A = from_functions(M.shape, M.mv, M.T.mv, dtype=torch.float32)
    assert torch.allclose(gpuls.solve_nnls(A, M @ torch.ones(5)).x, torch.ones(5), atol=1e-3)
