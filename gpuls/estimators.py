"""scikit-learn estimators. Parameters have scikit-learn's names and scaling, plus `device`.

`tol` and `max_iter` are those of the solvers: None lets them choose.
"""

from __future__ import annotations

from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_scalar, validate_data

import gpuls
from gpuls import Result

__all__ = ["ConstrainedLinearRegression", "ElasticNet", "Lasso", "QuantileRegressor"]

DUST = 1e-9
FAR_FROM_ZERO = 0.9  # of a column's mean square: the share that its mean must account for
_INPUT = {"accept_sparse": ["csc", "csr"], "dtype": [np.float64, np.float32]}


def _stack(blocks: list[list[Any]]) -> Any:
    """Blocks as one matrix, which is sparse if any of them is."""
    if any(scipy.sparse.issparse(block) for row in blocks for block in row):
        rows = [[scipy.sparse.csc_array(block) for block in row] for row in blocks]
        return scipy.sparse.block_array(rows, format="csc")
    return np.block(blocks)


def _without_offsets(X: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """X with the means taken out of the columns that lie far from zero, and those means.

    Such a column is almost a multiple of the intercept's. It has few zeros, so it stays as small.
    """
    means = weights @ X
    offsets = np.where(means**2 > FAR_FROM_ZERO * (weights @ (X * X)), means, 0.0)
    if not scipy.sparse.issparse(X):
        return X - offsets, offsets
    ones = scipy.sparse.csc_array(np.ones((X.shape[0], 1)))
    return X - ones @ scipy.sparse.csc_array(offsets[None, :]), offsets


class _LinearModel(RegressorMixin, BaseEstimator):
    """Solves in float64. The first of the solver's variables may be the intercept."""

    fit_intercept: bool
    tol: float | None
    max_iter: int | None
    device: str | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        """The result, with the coefficients as a column for each target, and the intercepts."""
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        return {"tol": self.tol, "max_iter": self.max_iter, "device": self.device}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        many = isinstance(self, MultiOutputMixin)
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=many, **_INPUT)
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        weights = np.full(len(y), weights) if isinstance(weights, Real) else weights
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != (len(y),) or weights.min() < 0 or not weights.any():
            raise ValueError(
                f"sample_weight must have shape ({len(y)},), no negative weight, and not all zero"
            )
        result, coef, intercept = self._solve(
            X.astype(float, copy=False), y.astype(float), weights / weights.sum()
        )
        if np.any(result.status == "infeasible"):
            raise ValueError("no coefficients meet the constraints")
        self.coef_, self.intercept_ = coef.T.astype(X.dtype), np.asarray(intercept, X.dtype)[()]
        self.n_iter_ = int(np.max(result.iterations, initial=1))
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


class _Squares:
    """A weighted least-squares term with the intercept taken care of.

    Dense data is centred. That would fill sparse data in, so it gets a column of ones instead.
    """

    def __init__(self, X: Any, y: np.ndarray, weights: np.ndarray, fit_intercept: bool) -> None:
        roots, is_sparse = np.sqrt(weights), scipy.sparse.issparse(X)
        self.extra = int(fit_intercept and is_sparse)
        self._y_mean = weights @ y * fit_intercept
        self._X_mean = weights @ X * fit_intercept
        self.d = ((y - self._y_mean).T * roots).T
        if is_sparse:
            X = _without_offsets(scipy.sparse.csc_array(X), weights)[0] if self.extra else X
            self._kept_mean = weights @ X
            A = scipy.sparse.diags_array(roots) @ X
            self.A = _stack([[roots[:, None], A]]) if self.extra else A
        else:
            self.A = X - self._X_mean
            self.A *= roots[:, None]

    def padded(self, first: float, rest: Any) -> np.ndarray:
        """A value for each variable: `first` for the intercept, and `rest` for the coefficients."""
        return np.r_[[first] * self.extra, np.broadcast_to(rest, self._X_mean.shape)]

    def start(self, coef: np.ndarray) -> np.ndarray:
        """The variables for these coefficients, with the intercept that suits them."""
        return np.concatenate([-(self._kept_mean @ coef)[None], coef]) if self.extra else coef

    def split(self, result: Result) -> tuple[Result, Any, Any]:
        coef = result.x[self.extra :]
        return result, coef, self._y_mean - self._X_mean @ coef


class ElasticNet(MultiOutputMixin, _LinearModel):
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
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.warm_start, self.positive = warm_start, positive
        self.max_iter, self.tol, self.device = max_iter, tol, device
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        check_scalar(self.l1_ratio, "l1_ratio", Real, min_val=0, max_val=1)
        term, n = _Squares(X, y, weights, self.fit_intercept), X.shape[1]
        A, d, l2, x0 = term.A, term.d, self.alpha * (1 - self.l1_ratio), None
        if term.extra and l2:  # solve_l1's l2 would shrink the intercept too
            A = _stack([[A], [np.sqrt(l2) * scipy.sparse.eye_array(n, n + 1, k=1)]])
            d, l2 = np.concatenate([d, np.zeros((n, *d.shape[1:]))]), 0.0
        if self.warm_start and np.shape(getattr(self, "coef_", 0.0)) == (*y.shape[1:], n):
            x0 = term.start(self.coef_.T)
        result = gpuls.solve_l1(
            A, d, self.alpha * self.l1_ratio, weights=term.padded(0, 1), l2=l2, x0=x0,
            lb=term.padded(-np.inf, 0) if self.positive else None, **self._options(),
        )  # fmt: skip
        self.dual_gap_ = result.gap * result.objective
        return term.split(result)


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
            alpha, l1_ratio=1.0, fit_intercept=fit_intercept, precompute=precompute,
            max_iter=max_iter, copy_X=copy_X, tol=tol, warm_start=warm_start, positive=positive,
            random_state=random_state, selection=selection, device=device,
        )  # fmt: skip


class QuantileRegressor(_LinearModel):
    """Minimizes the mean pinball loss at `quantile`, plus alpha |w|_1.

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

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        device: str | None = None,
    ) -> None:
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.max_iter, self.tol, self.device = max_iter, tol, device

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        check_scalar(
            self.quantile, "quantile", Real, min_val=0, max_val=1, include_boundaries="neither"
        )
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        (p, n), extra = X.shape, int(self.fit_intercept)
        A, offsets = X, np.zeros(n)
        if extra:
            X, offsets = _without_offsets(
                scipy.sparse.csc_array(X) if scipy.sparse.issparse(X) else X, weights
            )
            A = _stack([[np.ones((p, 1)), X]])
        if self.alpha:
            # The pinball losses of w and of -w add up to |w|, whatever the quantile.
            eye = scipy.sparse.eye_array if scipy.sparse.issparse(X) or n > p else np.eye
            rows = eye(n, n + extra, k=extra)
            A, y = _stack([[A], [rows], [-rows]]), np.r_[y, np.zeros(2 * n)]
            weights = np.r_[weights, np.full(2 * n, self.alpha)]
        result = gpuls.solve_quantile(A, y, self.quantile, sample_weight=weights, **self._options())
        coef = result.x[extra:]
        # A coefficient that its own rows hold at zero comes back as a rounding error.
        if self.alpha:
            reach = weights @ np.minimum(np.abs(y), np.abs(A @ result.x))  # outliers have no say
            is_held = (
                np.abs(result.dual[p : p + n] - result.dual[p + n :]) < (1 - 1e-6) * self.alpha
            )
            coef = np.where(is_held & (self.alpha * np.abs(coef) <= DUST * reach), 0, coef)
        return result, coef, result.x[0] - offsets @ coef if extra else 0.0


class ConstrainedLinearRegression(MultiOutputMixin, _LinearModel):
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
        self.A_eq, self.b_eq, self.A_ub, self.b_ub = A_eq, b_eq, A_ub, b_ub
        self.lb, self.ub, self.fit_intercept = lb, ub, fit_intercept
        self.max_iter, self.tol, self.device = max_iter, tol, device

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Result, Any, Any]:
        term = _Squares(X, y, weights, self.fit_intercept)
        limits = {
            name: getattr(self, name) for name in ("A_eq", "b_eq", "A_ub", "b_ub", "lb", "ub")
        }
        for name, value in limits.items():
            if value is None or not term.extra:
                continue
            if name in ("A_eq", "A_ub"):
                rows = value if scipy.sparse.issparse(value) else np.atleast_2d(value)
                limits[name] = _stack([[np.zeros((rows.shape[0], 1)), rows]])
            elif name in ("lb", "ub"):
                limits[name] = list(term.padded(-np.inf if name == "lb" else np.inf, value))
        is_wide = np.count_nonzero(weights) <= X.shape[1]
        return term.split(
            gpuls.solve_lsq(term.A, term.d, min_norm=is_wide, **limits, **self._options())
        )
