"""scikit-learn estimators. Parameters have scikit-learn's names and scaling, plus `device`.

`tol` and `max_iter` are those of the solvers: None lets them choose.
"""

from gpuls.estimators.linear import (
    ConstrainedLinearRegression,
    ElasticNet,
    Lasso,
    MultiTaskLasso,
    QuantileRegressor,
)
from gpuls.estimators.selection import ElasticNetCV, LassoCV

__all__ = [
    "ConstrainedLinearRegression",
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "QuantileRegressor",
]
