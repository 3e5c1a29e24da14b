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


def gradient_of(layer, given, weights):
    given = torch.tensor(given, requires_grad=True)
    (layer(given) * torch.tensor(weights)).sum().backward()
    return given.grad.numpy()


def by_differences(layer, given, weights, step=1e-6):
    def loss(v):
        return (layer(torch.tensor(v)).numpy() * weights).sum()

    units = np.eye(given.size).reshape(-1, *given.shape) * step
    return np.reshape(
        [(loss(given + e) - loss(given - e)) / (2 * step) for e in units], given.shape
    )


@pytest.mark.parametrize("name", ["sample_weight", "weights", "l2", "lb", "d"])
def test_gradients_for_the_data_of_each_signal(rng, name):
    A = torch.tensor(rng.standard_normal((9, 5)))
    given = {
        "d": 3 * rng.standard_normal((9, 2)),
        "sample_weight": 0.1 + rng.random((9, 2)),
        "weights": 0.1 + rng.random((5, 2)),
        "l2": 0.1 + rng.random((1, 2)),
        "lb": -0.3 * rng.random((5, 2)),
    }

    def layer(v):
        return gpuls.torch.solve_l1(
            A, lam=0.5, **{k: torch.tensor(a) for k, a in given.items()} | {name: v}
        )

    weights = rng.standard_normal((5, 2))
    right = by_differences(layer, given[name], weights)
    assert gradient_of(layer, given[name], weights) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("form", ["dense", "sparse", "large", "list"])
@pytest.mark.parametrize("limits", ["free", "bounds", "rows"])
def test_no_unit_or_form_changes_a_gradient(monkeypatch, rng, form, limits):
    A, d, g = rng.standard_normal((12, 6)), rng.standard_normal(12), rng.standard_normal(6)
    units = 10.0 ** np.linspace(-5, 5, 6)
    options = {"free": {}, "bounds": {"lb": 0}, "rows": {"A_ub": -np.eye(6), "b_ub": 0}}[limits]
    right = by_differences(lambda v: gpuls.torch.solve_lsq(A, v, **options), d, g)
    M = A * units if form == "dense" else scipy.sparse.csr_array(A * units)
    if form == "large":
        monkeypatch.setattr("gpuls.torch.conditions.FORMED_ENTRIES", 0)
    M, d, g = ([M], d[None], g[None]) if form == "list" else (M, d, g)
    found = gradient_of(lambda v: gpuls.torch.solve_lsq(M, v, **options), d, g * units)
    assert found.ravel() == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("formed", [0, 1000])
def test_a_singular_system_gets_its_least_squares_solution(monkeypatch, rng, formed):
    monkeypatch.setattr("gpuls.torch.conditions.FORMED_ENTRIES", formed)
    A, d, g = rng.standard_normal((10, 20)), rng.standard_normal(10), rng.standard_normal(20)
    found = gradient_of(lambda v: gpuls.torch.solve_lsq(scipy.sparse.csr_array(A), v), d, g)
    assert found == pytest.approx(np.linalg.pinv(A).T @ g, abs=1e-7)


def test_a_lasso_that_presses_on_a_bound_of_zero_follows_it():
    d = torch.tensor([-3.0, 3.0], dtype=torch.float64)
    found = gradient_of(
        lambda lb: gpuls.torch.solve_l1(np.eye(2), d, 1.0, lb=lb), np.zeros(2), np.ones(2)
    )
    assert found.tolist() == [1, 0]


def test_a_backward_solve_that_fails_says_so(rng):
    a, v = np.linalg.qr(rng.standard_normal((20, 2)))[0].T
    x = gpuls.torch.solve_lsq(np.c_[a, a + 1e-12 * v], d := torch.tensor(a, requires_grad=True))
    with pytest.warns(gpuls.ConvergenceWarning, match="gradients of 1 of 1"):
        x[0].backward()
    assert d.grad.isfinite().all()
