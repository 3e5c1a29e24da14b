"""What the estimators share: their input, and the intercept."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn.exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

import gpuls
from gpuls import Result
from gpuls.errors import warning_class

# A column is far from zero if its mean accounts for this share of its mean square.
FAR_FROM_ZERO = 0.9

_INPUT = {"accept_sparse": ["csc", "csr"], "dtype": [np.float64, np.float32]}


class EstimatorWarning(gpuls.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's class catches it."""


@contextlib.contextmanager
def sklearn_warnings() -> Iterator[None]:
    token = warning_class.set(EstimatorWarning)
    try:
        yield
    finally:
        warning_class.reset(token)


def is_on_gpu(a: Any) -> bool:
    return type(a).__module__.startswith("cupy")


def on_host(a: Any) -> Any:
    return a.get() if is_on_gpu(a) else a


def beside(X: Any, a: Any) -> Any:
    """A host array where X is."""
    return cupy_asarray(X, a) if is_on_gpu(X) else a


def cupy_asarray(X: Any, a: Any) -> Any:
    import cupy

    with (X.data if hasattr(X, "tocsr") else X).device:
        return cupy.asarray(a)


def stacked(blocks: list[list[Any]]) -> Any:
    """Blocks as one matrix, which is sparse if any of them is."""
    if any(scipy.sparse.issparse(block) for row in blocks for block in row):
        rows = [[scipy.sparse.csc_array(on_host(block)) for block in row] for row in blocks]
        return scipy.sparse.block_array(rows, format="csc")
    like = next((block for row in blocks for block in row if is_on_gpu(block)), None)
    return np.concatenate(
        [np.concatenate([beside(like, b) for b in row], axis=1) for row in blocks]
    )


def without_offsets(X: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """X with the means taken out of the columns that lie far from zero, and those means.

    Such a column is almost a multiple of the intercept's. It has few zeros, so it stays as small.
    """
    means = weights @ X
    offsets = np.where(means**2 > FAR_FROM_ZERO * (weights @ (X * X)), means, 0.0)
    if not scipy.sparse.issparse(X):
        return X - offsets, offsets
    ones = scipy.sparse.csc_array(np.ones((X.shape[0], 1)))
    return X - ones @ scipy.sparse.csc_array(offsets[None, :]), offsets


class LinearModel(RegressorMixin, BaseEstimator):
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

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        """X, y in float64, and weights that sum to one. Dense CuPy arrays stay where they are."""
        many = self.__sklearn_tags__().target_tags.multi_output
        if is_on_gpu(X) and not hasattr(X, "tocsr"):
            X = X.astype(np.result_type(X.dtype, np.float32), copy=False)
            y = beside(X, y)
            if X.ndim != 2 or y.shape[:1] != X.shape[:1] or y.ndim > 1 + many:
                raise ValueError(f"X of shape {X.shape} and y of shape {y.shape} do not match")
            validate_data(self, X, skip_check_array=True)
        else:
            X, y = validate_data(
                self, on_host(X), on_host(y), y_numeric=True, multi_output=many, **_INPUT
            )
        y = y.toarray() if scipy.sparse.issparse(y) else y
        weights = np.ones(len(y)) if sample_weight is None else on_host(sample_weight)
        weights = np.full(len(y), weights) if isinstance(weights, Real) else weights
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != (len(y),) or weights.min() < 0 or not weights.any():
            raise ValueError(
                f"sample_weight must have shape ({len(y)},), no negative weight, and not all zero"
            )
        return X, y.astype(float), beside(X, weights / weights.sum())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        # Only a warm start that is already optimal counts as no iteration at all.
        least = int(not (getattr(self, "warm_start", False) and hasattr(self, "coef_")))
        given = X
        X, y, weights = self._checked(X, y, sample_weight)
        with sklearn_warnings():
            result, coef, intercept = self._solve(X.astype(float, copy=False), y, weights)
        if np.any(result.status == "infeasible"):
            raise ValueError("no coefficients meet the constraints")
        self.coef_ = beside(given, coef.T.astype(X.dtype))
        self.intercept_ = beside(given, np.asarray(on_host(intercept), X.dtype)[()])
        self.n_iter_ = np.maximum(result.iterations, least).tolist()
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, skip_check_array=is_on_gpu(X), **_INPUT)
        coef, intercept = (
            beside(X, a) if is_on_gpu(X) else on_host(a) for a in (self.coef_, self.intercept_)
        )
        return X @ coef.T + intercept


class Squares:
    """A weighted least-squares term with the intercept taken care of.

    Dense data is centred. That would fill sparse data in, so it gets a column of ones instead.
    """

    def __init__(self, X: Any, y: np.ndarray, weights: np.ndarray, fit_intercept: bool) -> None:
        roots = np.sqrt(weights)
        is_sparse = scipy.sparse.issparse(X)
        self.extra = int(fit_intercept and is_sparse)
        self._y_mean = weights @ y * fit_intercept
        self._X_mean = weights @ X * fit_intercept
        self.d = ((y - self._y_mean).T * roots).T
        if is_sparse:
            X = without_offsets(scipy.sparse.csc_array(X), weights)[0] if self.extra else X
            self._kept_mean = weights @ X
            A = scipy.sparse.diags_array(roots) @ X
            self.A = stacked([[roots[:, None], A]]) if self.extra else A
        else:
            self.A = X - self._X_mean
            if fit_intercept:
                # A constant column must vanish, or a fit would follow the rounding of its mean.
                counted = X[weights > 0] if (weights == 0).any() else X
                self.A[:, counted.min(axis=0) == counted.max(axis=0)] = 0
            self.A *= roots[:, None]

    def padded(self, first: float, rest: Any) -> np.ndarray:
        """A value for each variable: `first` for the intercept, and `rest` for the coefficients."""
        return np.r_[[first] * self.extra, np.broadcast_to(rest, self._X_mean.shape)]

    def start(self, coef: np.ndarray) -> np.ndarray:
        """The variables for these coefficients, with the intercept that suits them."""
        return np.concatenate([-(self._kept_mean @ coef)[None], coef]) if self.extra else coef

    def alphas(self, given: Any, eps: float, l1_ratio: float, positive: bool) -> np.ndarray:
        """In falling order: those given, or that many from the least that zeroes everything."""
        if not isinstance(given, Integral):
            return np.sort(np.asarray(given, float))[::-1]
        if l1_ratio == 0:
            raise ValueError("Automatic alpha grid generation is not supported for l1_ratio=0")
        slopes = self.A.T @ self.d
        top = max(float((slopes if positive else abs(slopes)).max()), 0.0) / l1_ratio
        return np.geomspace(top, eps * top, int(given)) if top else np.full(int(given), 1e-15)

    def solve(
        self, lam: Any, l2: float, positive: bool, solver: Any = None, **options: Any
    ) -> Result:
        A = self.A
        d = self.d
        n = self._X_mean.shape[0]
        if self.extra and l2:
            # The l2 of solve_l1 would shrink the intercept too, so the ridge becomes rows.
            A = stacked([[A], [np.sqrt(l2) * scipy.sparse.eye_array(n, n + 1, k=1)]])
            d = np.concatenate([d, np.zeros((n, *d.shape[1:]))])
            l2 = 0.0
        lb = self.padded(-np.inf, 0) if positive else None
        return (solver or gpuls.solve_l1)(
            A, d, lam, weights=self.padded(0, 1), l2=l2, lb=lb, **options
        )

    def path(
        self, alphas: np.ndarray, l1_ratio: float, positive: bool, options: dict[str, Any]
    ) -> tuple[Result, Any, Any]:
        """With a column for each alpha."""
        if l1_ratio == 1 and alphas.min() > 0:
            return self.split(self.solve(alphas, 0.0, positive, gpuls.l1_path, **options))
        results: list[Any] = []
        for alpha in alphas:
            x0 = results[-1].x if results else None
            results.append(
                self.solve(alpha * l1_ratio, alpha * (1 - l1_ratio), positive, x0=x0, **options)
            )
        fields = {
            k: np.array([getattr(r, k) for r in results])
            for k in ("gap", "objective", "iterations")
        }
        return self.split(
            replace(results[-1], x=np.stack([r.x for r in results], axis=1), **fields)
        )

    def split(self, result: Result) -> tuple[Result, Any, Any]:
        coef = result.x[self.extra :]
        return result, coef, self._y_mean - self._X_mean @ coef
