"""Accuracy computed from the data alone, for a fair race and for the tests."""

import numpy as np


def lasso_gap(A, d, lam, x):
    """The duality gap over the objective, from the rescaled residual; the worst in a batch."""
    r = d - A @ x
    primal = np.sum(np.abs(r) ** 2, axis=0) / 2 + lam * np.abs(x).sum(axis=0)
    pull = np.abs(A.T @ r.conj()).max(axis=0)
    y = r * (lam / np.maximum(pull, lam))
    dual = np.sum((d.conj() * y).real - np.abs(y) ** 2 / 2, axis=0)
    return np.max((primal - dual) / primal)
