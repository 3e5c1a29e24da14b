"""The exception and the warning that gpuls defines."""


class DeviceError(RuntimeError):
    """The requested device cannot be used; the message says what is missing."""


class ConvergenceWarning(UserWarning):
    """A solve ended without proving its answer optimal."""
