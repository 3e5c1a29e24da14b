"""The linear models."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import MultiOutputMixin
from sklearn.utils.validation import check_scalar

import gpuls
from gpuls import Result
from gpuls.estimators.base import (
    LinearModel,
    Squares,
    beside,
    is_on_gpu,
    on_host,
    sklearn_warnings,
    stacked,
    without_offsets,
)

DUST = 1e-9  # A coefficient whose penalty is under this share of the loss's size is rounding.


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: Any = 100,
    return_n_iter: bool = False,
    positive: bool = False,
    **others: Any,
) -> tuple[Any, ...]:
    """As scikit-learn's, for one target: alphas, coefficients, duality gaps, and iterations."""
    X, y, weights = LinearModel()._checked(X, y, None)
    term = Squares(X.astype(float, copy=False), y, weights, fit_intercept=False)
    alphas = term.alphas(
        others.get("n_alphas", 100) if alphas is None else alphas, eps, l1_ratio, positive
    )
    options = {name: others.get(name) for name in ("tol", "max_iter", "device")}
    with sklearn_warnings():
        result, coef, _ = term.path(alphas, l1_ratio, positive, options)
    counts = [np.asarray(result.iterations).tolist()] * return_n_iter
    return alphas, coef.astype(X.dtype), result.gap * result.objective, *counts


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """`enet_path` with no ridge."""
    options["l1_ratio"] = 1.0
    return enet_path(X, y, **options)


def _check_gram(G: np.ndarray, X: Any, weights: Any, fit_intercept: bool) -> None:
    """It goes unused, but one that is not X's means that the caller has mixed up their data."""
    n = X.shape[1]
    probe = np.ones(n)
    if G.shape == (n, n):
        image = on_host(X @ beside(X, probe))
        shifts = 0.0, on_host(weights) @ image * fit_intercept
        squares = [len(image) * on_host(weights) @ (image - shift) ** 2 for shift in shifts]
        if np.isclose(G.sum(), [*squares, image @ image], atol=1e-4 * np.trace(G)).any():
            return
    raise ValueError("the Gram matrix in precompute did not pass validation: it is not X'X")


class ElasticNet(MultiOutputMixin, LinearModel):
    """Minimizes |y - X w|^2 / (2 n) + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2.

    `precompute`, `copy_X`, `random_state` and `selection` are accepted and have no effect.

    Parameters
    ----------
    alpha, l1_ratio : float
    warm_start, positive : bool
    fit_intercept : bool
    max_iter, tol, device
        As in the solvers.

    Examples
    --------
    >>> ElasticNet(alpha=1, l1_ratio=0).fit([[-1], [1]], [-2, 2]).coef_.round(6).tolist()
    [1.0]
    """

    path = staticmethod(enet_path)
    _groups: str | None = None

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int | None = None,
        copy_X: bool = True,
        tol: float | None = None,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.warm_start = warm_start
        self.positive = positive
        self.max_iter = max_iter
        self.tol = tol
        self.device = device

        # These steer scikit-learn's own solver. They are kept only so that its code runs as it is.
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        check_scalar(self.l1_ratio, "l1_ratio", Real, min_val=0, max_val=1)
        if np.ndim(self.precompute) == 2:
            _check_gram(np.asarray(self.precompute), X, weights, self.fit_intercept)
        term = Squares(X, y, weights, self.fit_intercept)
        l2 = self.alpha * (1 - self.l1_ratio)
        x0 = None
        shape = (*y.shape[1:], X.shape[1])
        if self.warm_start and hasattr(self, "coef_") and self.coef_.size == math.prod(shape):
            x0 = term.start(self.coef_.reshape(shape).T)
        options = self._options() | {"x0": x0, "groups": self._groups}
        result = term.solve(self.alpha * self.l1_ratio, l2, self.positive, **options)
        self.dual_gap_ = result.gap * result.objective
        return term.split(result)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """The input is checked whatever `check_input` says."""
        super().fit(X, y, sample_weight)
        is_one_column = self.coef_.ndim == 2 and len(self.coef_) == 1
        if is_one_column and self._groups is None:
            self.coef_ = self.coef_[0]
        return self

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(np.atleast_2d(on_host(self.coef_)))


class Lasso(ElasticNet):
    """Minimizes |y - X w|^2 / (2 n) + alpha |w|_1: `ElasticNet` with `l1_ratio=1`.

    Parameters
    ----------
    alpha : float
    warm_start, positive : bool
    fit_intercept : bool
    max_iter, tol, device
        As in the solvers.

    Examples
    --------
    >>> Lasso(alpha=0.5).fit([[-1], [1]], [-2, 2]).coef_.round(6).tolist()
    [1.5]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str | None = None,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            precompute=precompute,
            max_iter=max_iter,
            copy_X=copy_X,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
            device=device,
        )


class MultiTaskLasso(Lasso):
    """Minimizes |Y - X W|^2 / (2 n) + alpha times the sum of the lengths of W's rows.

    Parameters
    ----------
    alpha : float
    fit_intercept, warm_start : bool
    max_iter, tol, device
        As in the solvers.

    Examples
    --------
    >>> MultiTaskLasso(alpha=2.5).fit([[-1], [1]], [[-3, -4], [3, 4]]).coef_.round(3).tolist()
    [[1.5], [2.0]]
    """

    _groups = "rows"

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str | None = None,
    ) -> None:
        super().__init__(
            alpha,
            fit_intercept=fit_intercept,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            random_state=random_state,
            selection=selection,
            device=device,
        )


class QuantileRegressor(LinearModel):
    """Minimizes the mean pinball loss at `quantile`, plus alpha |w|_1.

    `solver` is accepted and has no effect. Of `solver_options`, only "maxiter" has one.

    Parameters
    ----------
    quantile, alpha : float
    fit_intercept : bool
    max_iter, tol, device
        As in the solvers.

    Examples
    --------
    >>> X, y = [[0], [1], [2], [3], [4]], [0, 1, 99, 3, 4]
    >>> QuantileRegressor(alpha=0).fit(X, y).coef_.round(6).tolist()
    [1.0]
    """

    # Older pickles lack these.
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        device: str | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.max_iter = max_iter
        self.tol = tol
        self.device = device

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        check_scalar(
            self.quantile, "quantile", Real, min_val=0, max_val=1, include_boundaries="neither"
        )
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        p, n = X.shape
        extra = int(self.fit_intercept)
        A = X
        offsets = beside(X, np.zeros(n))
        if extra:
            X, offsets = without_offsets(
                scipy.sparse.csc_array(X) if scipy.sparse.issparse(X) else X, weights
            )
            A = stacked([[np.ones((p, 1)), X]])
        if self.alpha:
            # The pinball losses of w and of -w add up to |w|, whatever the quantile.
            is_sparse = scipy.sparse.issparse(X) or (n > p and not is_on_gpu(X))
            eye = scipy.sparse.eye_array if is_sparse else np.eye
            rows = eye(n, n + extra, k=extra)
            A = stacked([[A], [rows], [-rows]])
            y = np.concatenate([y, beside(y, np.zeros(2 * n))])
            weights = np.concatenate([weights, beside(y, np.full(2 * n, self.alpha))])
        options = self._options()
        options["max_iter"] = (self.solver_options or {}).get("maxiter", self.max_iter)
        result = gpuls.solve_quantile(A, y, self.quantile, sample_weight=weights, **options)
        coef = result.x[extra:]
        # A coefficient that its own rows hold at zero comes back as a rounding error.
        if self.alpha:
            reach = weights @ np.minimum(np.abs(y), np.abs(A @ result.x))  # Outliers have no say.
            slopes = result.dual[p : p + n] - result.dual[p + n :]
            is_held = np.abs(slopes) < (1 - 1e-6) * self.alpha
            coef = np.where(is_held & (self.alpha * np.abs(coef) <= DUST * reach), 0, coef)
        return result, coef, result.x[0] - offsets @ coef if extra else 0.0


class ConstrainedLinearRegression(MultiOutputMixin, LinearModel):
    """Minimizes |y - X w|^2 subject to A_eq w = b_eq, A_ub w <= b_ub and lb <= w <= ub.

    The intercept is free. With no more samples than features, the shortest minimizer is taken.

    Parameters
    ----------
    A_eq, b_eq, A_ub, b_ub, lb, ub
        As in `solve_lsq`.
    fit_intercept : bool
    max_iter, tol, device
        As in the solvers.

    Examples
    --------
    >>> ConstrainedLinearRegression(ub=1).fit([[-1], [1]], [-2, 2]).coef_.tolist()
    [1.0]
    """

    def __init__(
        self,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        lb: Any = None,
        ub: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        device: str | None = None,
    ) -> None:
        self.A_eq = A_eq
        self.b_eq = b_eq
        self.A_ub = A_ub
        self.b_ub = b_ub
        self.lb = lb
        self.ub = ub
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.device = device

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        term = Squares(X, y, weights, self.fit_intercept)
        limits = {
            name: getattr(self, name) for name in ("A_eq", "b_eq", "A_ub", "b_ub", "lb", "ub")
        }
        for name, value in limits.items():
            if value is None or not term.extra:
                continue
            if name in ("A_eq", "A_ub"):
                rows = value if scipy.sparse.issparse(value) else np.atleast_2d(value)
                limits[name] = stacked([[np.zeros((rows.shape[0], 1)), rows]])
            elif name in ("lb", "ub"):
                limits[name] = list(term.padded(-np.inf if name == "lb" else np.inf, value))
        is_wide = int(np.count_nonzero(weights)) <= X.shape[1]
        return term.split(
            gpuls.solve_lsq(term.A, term.d, min_norm=is_wide, **limits, **self._options())
        )
