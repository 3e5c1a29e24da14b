"""Inside other libraries' loops: PyTorch layers, and cross-validation."""

from functools import partial

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from sklearn.linear_model import LassoCV

import gpuls.torch
from bench import datasets
from bench.models import random_qps
from bench.race import Row, loosest, timed
from gpuls import estimators

COUNT = 1000
N = 20
ROWS = 30
AGREE = 1e-4  # in x; gradients jump at degenerate points, so only the typical one must agree


def gradients(layer, arrays):
    """x and the gradient for c, with every argument taking one."""
    tensors = [torch.tensor(a, requires_grad=True) for a in arrays]
    (x := layer(*tensors)).square().sum().backward()
    return x.detach(), tensors[1].grad


def by_cvxpylayers(tol, *tensors):
    x = cp.Variable(N)
    shapes = [(N, N), N, (ROWS, N), ROWS]
    R, c, G, h = parameters = [cp.Parameter(shape) for shape in shapes]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + c @ x), [G @ x <= h])
    root = torch.linalg.cholesky(tensors[0]).mT
    return CvxpyLayer(problem, parameters, [x])(root, *tensors[1:], solver_args={"eps": tol})[0]


def by_qpth(tol, *tensors):
    from qpth.qp import QPFunction

    return QPFunction(eps=tol, verbose=-1)(*tensors, torch.empty(0), torch.empty(0))


def layers(device):
    def ours(Q, c, G, h):
        return gpuls.torch.solve_qp(Q, c, A_ub=G, b_ub=h, device=device)

    def agrees(theirs):
        misses = (theirs[1] - gradient).abs().amax(dim=1)
        return (theirs[0] - x).abs().max() <= AGREE and misses.median() <= 10 * AGREE

    qps = random_qps(COUNT, N, ROWS)
    seconds, (x, gradient) = timed(partial(gradients, ours, qps))
    peers = {
        name: loosest(
            lambda tol, peer=peer: gradients(partial(peer, tol), qps),
            agrees,
            [10.0**-k for k in range(3, 11)],
        )
        for name, peer in {"qpth": by_qpth, "cvxpylayers": by_cvxpylayers}.items()
    }
    return Row("1,000 QPs, forward and backward", seconds, peers, 5)


def cross_validation(name, device):
    X, y = datasets.genes(name)
    seconds, ours = timed(partial(estimators.LassoCV(device=device).fit, X, y))
    theirs, peer = timed(partial(LassoCV().fit, X, y))
    holds = abs(ours.alpha_ / peer.alpha_ - 1) < 1e-9
    note = "the same alpha" if holds else f"alpha {ours.alpha_:.4g} and {peer.alpha_:.4g}"
    return Row(f"LassoCV, {name}", seconds, {"scikit-learn": theirs}, 3, note, holds)


def run(device):
    yield layers(device)
    for name in ("colon", "leukemia", "riboflavin"):
        yield cross_validation(name, device)
