"""The exception and the warning that gpuls defines."""

import contextvars


class DeviceError(RuntimeError):
    """The requested device cannot be used; the message says what is missing.

    Examples
    --------
    >>> import gpuls
    >>> try:
    ...     gpuls.solve_nnls([[1]], [1], device="cuda:99")
    ... except DeviceError:
    ...     print("no such GPU")
    no such GPU
    """


class ConvergenceWarning(UserWarning):
    """A solve ended without proving its answer optimal.

    Examples
    --------
    >>> import gpuls, warnings
    >>> A, d, lam, _ = gpuls.generators.correlated(50, 100)
    >>> with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    ...     gpuls.solve_l1(A, d, lam, method="fista", max_iter=1).success
    False
    """


warning_class = contextvars.ContextVar("warning_class", default=ConvergenceWarning)
"""A way in may have solves warn with a subclass."""


class BetterOnCpu(Exception):
    """device="auto" chose a GPU for a batch, whose small problems turn out to go one at a time."""
