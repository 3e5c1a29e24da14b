"""Estimators that choose alpha by cross-validation."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv

from gpuls.estimators.base import LinearModel, Squares, on_host, sklearn_warnings
from gpuls.estimators.linear import ElasticNet, enet_path, lasso_path


class ElasticNetCV(LinearModel):
    """`ElasticNet`, with the alpha and l1_ratio that predict held-out samples best.

    `precompute`, `copy_X`, `verbose`, `n_jobs`, `random_state` and `selection` have no effect.

    Parameters
    ----------
    l1_ratio : float or list
    alphas, eps
        The values to try; or how many, falling geometrically to eps times the largest of use.
    n_alphas : int
        How many, in older scikit-learn's spelling.
    cv : int or splitter
    fit_intercept, positive : bool
    max_iter, tol, device
        As in the solvers.

    Examples
    --------
    >>> ElasticNetCV(alphas=[9, 0.1], cv=2).fit([[0], [3], [1], [2]], [0, 3, 1, 2]).alpha_
    0.1
    """

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = None,
        tol: float | None = None,
        cv: Any = None,
        copy_X: bool = True,
        verbose: Any = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str | None = None,
    ) -> None:
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.tol = tol
        self.device = device

        # These steer scikit-learn's own solver. They are kept only so that its code runs as it is.
        self.precompute = precompute
        self.copy_X = copy_X
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._checked(X, y, sample_weight)
        ratios = np.atleast_1d(self.l1_ratio)
        wide = X.astype(float, copy=False)
        whole = Squares(wide, y, weights, self.fit_intercept)
        is_count = self.alphas is None or isinstance(self.alphas, Integral)
        alphas = self.n_alphas or self.alphas or 100 if is_count else self.alphas
        grids = np.stack([whole.alphas(alphas, self.eps, ratio, self.positive) for ratio in ratios])
        folds = list(check_cv(self.cv).split(np.zeros((len(y), 1)), on_host(y)))
        with sklearn_warnings():
            errors = np.array(
                [
                    [self._errors(wide, y, weights, fold, ratio, grid) for fold in folds]
                    for ratio, grid in zip(ratios, grids, strict=True)
                ]
            )
        i, j = np.unravel_index(errors.mean(axis=1).argmin(), grids.shape)
        self.alpha_ = float(grids[i, j])
        self.l1_ratio_ = float(ratios[i])
        self.alphas_ = grids if len(ratios) > 1 and is_count else grids[0]
        self.mse_path_ = np.squeeze(errors.transpose(0, 2, 1))
        shared = {"fit_intercept": self.fit_intercept, "positive": self.positive, **self._options()}
        best = ElasticNet(self.alpha_, l1_ratio=self.l1_ratio_, **shared).fit(X, y, weights)
        self.coef_ = best.coef_
        self.intercept_ = best.intercept_
        self.dual_gap_ = best.dual_gap_
        self.n_iter_ = best.n_iter_
        return self

    def _errors(
        self, X: Any, y: Any, weights: Any, fold: Any, ratio: float, alphas: Any
    ) -> np.ndarray:
        train, test = fold
        term = Squares(
            X[train], y[train], weights[train] / weights[train].sum(), self.fit_intercept
        )
        _, coef, intercept = term.path(alphas, ratio, self.positive, self._options())
        misses = X[test] @ coef + intercept - y[test][:, None]
        return on_host(weights[test] @ misses**2 / weights[test].sum())


class LassoCV(ElasticNetCV):
    """`Lasso`, with the alpha that predicts held-out samples best.

    Parameters
    ----------
    alphas, n_alphas, eps, cv, fit_intercept, positive, max_iter, tol, device
        As in `ElasticNetCV`.

    Examples
    --------
    >>> LassoCV(alphas=[9, 0.1], cv=2).fit([[0], [3], [1], [2]], [0, 3, 1, 2]).alpha_
    0.1
    """

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = None,
        tol: float | None = None,
        copy_X: bool = True,
        cv: Any = None,
        verbose: Any = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        n_alphas: int | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(
            l1_ratio=1.0,
            eps=eps,
            alphas=alphas,
            fit_intercept=fit_intercept,
            cv=cv,
            precompute=precompute,
            max_iter=max_iter,
            tol=tol,
            copy_X=copy_X,
            verbose=verbose,
            n_jobs=n_jobs,
            positive=positive,
            random_state=random_state,
            selection=selection,
            n_alphas=n_alphas,
            device=device,
        )
