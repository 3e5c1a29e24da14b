"""CuPy's compiler, and a check of raw kernels' arguments that a GPU would not make."""

import ctypes

import cupy
import numpy as np
from cupy.cuda import compiler, function

from tests.rig import driver, machine


def compile_module(text, options=(), **_):
    machine.modules.add(text)
    module = function.Module()
    module.load(text.encode())
    return module


class CheckedModule:
    real = cupy.RawModule

    def __init__(self, *, code, **options):
        self._text, self._module = code, self.real(code=code, **options)

    def get_function(self, name):
        kernel = self._module.get_function(name)
        describe = getattr(driver.our_library(self._text), f"signature_{name}")
        describe.restype = ctypes.c_char_p
        declared = describe()

        def launch(grid, block, args):
            expected = [declared[i : i + 3] for i in range(0, len(declared), 3)]
            given = b"".join(map(_code, args, [*expected, b""]))
            assert given == declared, f"{name} takes {declared}, not {given}"
            kernel(grid, block, args)

        return launch


def _code(value, expected):
    """A complex array may stand for its pairs of reals."""
    if isinstance(value, cupy.ndarray) and value.dtype.kind == "c" and expected[:1] == b"f":
        value = value.real
    value = np.asarray(value) if isinstance(value, int | float) else value
    is_pointer = isinstance(value, cupy.ndarray)
    if is_pointer and value.size:
        assert value.device.id == machine.current.device, "a kernel was given another GPU's array"
    return b"%c%c%c" % (ord(value.dtype.kind), value.dtype.itemsize, b" *"[is_pointer])


def install():
    compiler._compile_module_with_cache = compile_module
    cupy.RawModule = CheckedModule
