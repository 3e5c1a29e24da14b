"""The stand-in's array."""

import operator

import numpy as np

from tests.standin.machine import SCALARS, Device, Memory, OutOfMemoryError, counts, current


def unwrap(value):
    """An operand for NumPy. Host arrays and arrays of another GPU are refused."""
    if isinstance(value, ndarray):
        if value._device != current():
            raise ValueError(f"the array is on device {value._device}, but {current()} is current")
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def operand(value):
    if isinstance(value, list | tuple):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def launched(value):
    """The result of a kernel. Reductions give arrays too."""
    counts.launches += 1
    return allocated(value)


def allocated(value):
    if isinstance(value, tuple):
        return tuple(map(allocated, value))
    value = np.asarray(value)
    if value.nbytes > Memory.largest:
        raise OutOfMemoryError(f"Out of memory allocating {value.nbytes} bytes")
    return ndarray(value, current())


def _index(key):
    """An index for NumPy, and whether it needs a kernel. A mask's size must be read back."""
    parts = [part for part in (key if isinstance(key, tuple) else (key,)) if hasattr(part, "ndim")]
    counts.syncs += any(part.dtype == bool for part in parts)
    return unwrap(key), any(isinstance(part, ndarray) for part in parts)


class ndarray:
    __module__ = "cupy"
    __slots__ = ("_device", "_host")
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host, device):
        self._host, self._device = host, device

    def _view_or_copy(self, value):
        is_view = value.size == 0 or np.may_share_memory(value, self._host)
        return ndarray(value, self._device) if is_view else launched(value)

    def _read(self):
        counts.syncs += 1
        counts.downloads += self.size > SCALARS
        return self._host

    shape = property(lambda self: self._host.shape)
    ndim = property(lambda self: self._host.ndim)
    size = property(lambda self: self._host.size)
    dtype = property(lambda self: self._host.dtype)
    flags = property(lambda self: self._host.flags)
    device = property(lambda self: Device(self._device))
    T = property(lambda self: ndarray(self._host.T, self._device))

    @property
    def __cuda_array_interface__(self):
        return {"shape": self.shape}

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __dlpack__(self, **options):
        return self._host.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._host.__dlpack_device__()

    def get(self, stream=None, order="C"):
        return self._read().copy(order)

    def item(self):
        return self._read().item()

    def __bool__(self):
        return bool(self._read())

    def __float__(self):
        return float(self._read())

    def __int__(self):
        return int(self._read())

    def __repr__(self):
        return repr(self._read())

    def __len__(self):
        return len(self._host)

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        if not copy and dtype == self.dtype:
            return self
        return launched(unwrap(self).astype(dtype, order))

    def copy(self, order="C"):
        return launched(unwrap(self).copy(order))

    def reshape(self, *shape):
        return self._view_or_copy(self._host.reshape(*shape))

    def __getitem__(self, key):
        key, is_gather = _index(key)
        if is_gather:
            return launched(unwrap(self)[key])
        value = self._host[key]
        if not isinstance(value, np.ndarray):
            value = self._host[(*key, ...) if isinstance(key, tuple) else (key, ...)]
        return ndarray(value, self._device)

    def __setitem__(self, key, value):
        counts.launches += 1
        unwrap(self)[_index(key)[0]] = operand(value)

    def __iadd__(self, other):
        counts.launches += 1
        np.add(unwrap(self), operand(other), out=self._host)
        return self


def _define(name, function):
    setattr(ndarray, f"__{name}__", lambda *args: launched(function(*map(operand, args))))


for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    _define(_name, getattr(operator, _name))
for _name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
    _function = getattr(operator, f"__{_name}__")
    _define(_name, _function)
    _define(f"r{_name}", lambda a, b, function=_function: function(b, a))
