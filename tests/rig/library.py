"""What the stand-ins for NVIDIA's libraries share: pointers as arrays, and taking a module over."""

import ctypes
import functools
import itertools

import numpy as np

from tests.rig import machine, streams

TYPES = {0: "f4", 1: "f8", 4: "c8", 5: "c16"}  # by cudaDataType
held, _handles = {}, itertools.count(1)


def hold(value):
    held[handle := next(_handles)] = value
    return handle


def vector(pointer, size, dtype="f8"):
    dtype = np.dtype(dtype)
    if size == 0:
        return np.empty(0, dtype)
    assert pointer % dtype.alignment == 0, "a pointer is not aligned"
    return np.frombuffer(
        (ctypes.c_char * (int(size) * dtype.itemsize)).from_address(pointer), dtype
    )


def matrix(pointer, rows, columns, lead, dtype="f8"):
    """In column order."""
    assert lead >= max(rows, 1), "INVALID_VALUE: the leading dimension is too small"
    cells = vector(pointer, lead * (columns - 1) + rows, dtype)
    strides = cells.itemsize, cells.itemsize * lead
    return np.lib.stride_tricks.as_strided(cells, (rows, columns), strides)


def view(a):
    """The memory of a CuPy array."""
    assert a.flags.c_contiguous or a.flags.f_contiguous
    assert a.size == 0 or a.device.id == machine.current.device, "another GPU's array"
    order = "C" if a.flags.c_contiguous else "F"
    return vector(a.data.ptr, a.size, a.dtype).reshape(a.shape, order=order)


def counted(function):
    @functools.wraps(function)
    def call(*args, **options):
        streams.forbid_in_capture()
        machine.launch(function.__name__)
        return function(*args, **options)

    return call


def _lacking(name):
    def refuse(*_, **__):
        raise NotImplementedError(f"the rig lacks {name}")

    return refuse


def take_over(module, launches, others):
    """Any function of the module that is not given raises.

    A call from Cython passes these by, and reaches the real library. Its handle is then null,
    which NVIDIA's libraries refuse with an error.
    """
    for name, value in list(vars(module).items()):
        if "function" in type(value).__name__ and not name.startswith(
            ("_", "check_status", "is_cuda", "get_build")
        ):
            setattr(module, name, _lacking(f"{module.__name__}.{name}"))
    vars(module).update({function.__name__: counted(function) for function in launches})
    handles = {"create": lambda: 0, "destroy setStream": lambda *_: None}
    vars(module).update({n: f for names, f in (handles | others).items() for n in names.split()})
