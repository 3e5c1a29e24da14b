"""A pytest plugin that puts our estimators in the place of scikit-learn's in its own tests."""

import inspect
import re

import pytest

from gpuls import estimators

NAMES = ("Lasso", "ElasticNet", "QuantileRegressor")


@pytest.hookimpl(tryfirst=True)
def pytest_configure():
    import sklearn.linear_model

    for name in NAMES:
        setattr(sklearn.linear_model, name, getattr(estimators, name))
    for name in NAMES[:2]:
        setattr(sklearn.linear_model._coordinate_descent, name, getattr(estimators, name))


def pytest_collection_modifyitems(items):
    def is_about_ours(item):
        given = repr(getattr(item, "callspec", None) and item.callspec.params)
        body = inspect.getsource(item.function).partition("def ")[2]
        return re.search(rf"\b({'|'.join(NAMES)})\b", given + body)

    items[:] = filter(is_about_ours, items)
