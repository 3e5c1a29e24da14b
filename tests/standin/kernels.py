"""The stand-in's RawModule: the same kernel text, built for the host."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.standin.array import ndarray, unwrap
from tests.standin.machine import counts

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "host-kernels"
# The fortified longjmp refuses to change stacks.
FLAGS = ["-O1", "-shared", "-fPIC", "-ffp-contract=off", "-U_FORTIFY_SOURCE", "-D_XOPEN_SOURCE=700"]


def kernel_names(code):
    return re.findall(r"^KERNEL (\w+)", code, re.MULTILINE)


def _build(code, options):
    exports = [f"EXPORT({name})" for name in kernel_names(code)]
    text = "\n".join([(HERE / "host.h").read_text(), code, *exports])
    library = CACHE / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        own = library.with_suffix(f".{os.getpid()}.cpp")
        own.write_text(text)
        compiler = ["c++"] if shutil.which("c++") else [sys.executable, "-m", "ziglang", "c++"]
        flags = [option.replace("--", "-") for option in options] + FLAGS
        subprocess.run([*compiler, *flags, own, "-o", own.with_suffix(".so")], check=True)
        own.with_suffix(".so").replace(library)
        own.unlink()
    # This kind of library keeps the interpreter's lock, which guards the fibres.
    return ctypes.PyDLL(library)


class RawKernel:
    def __init__(self, library, name):
        describe = getattr(library, f"signature_{name}")
        describe.restype = ctypes.c_char_p
        self._name, self._signature = name, describe()
        self._launch = getattr(library, f"launch_{name}")
        self._launch.restype = ctypes.c_bool

    def __call__(self, grid, block, args):
        [blocks], [threads] = grid, block
        if not (0 < blocks < 1 << 31 and 0 < threads <= 1024):
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
        given, cells = b"", np.zeros(len(args), np.uint64)
        for i, value in enumerate(args):
            is_pointer = isinstance(value, ndarray)
            cells[i] = unwrap(value).ctypes.data if is_pointer else unwrap(value).view(np.uint64)
            given += b"%c%c%c" % (ord(value.dtype.kind), value.dtype.itemsize, b" *"[is_pointer])
        # A GPU would read the bytes as whatever the kernel declares.
        assert given == self._signature, f"{self._name} takes {self._signature}, not {given}"
        places = cells.ctypes.data + 8 * np.arange(len(args), dtype=np.uint64)
        counts.launches += 1
        agreed = self._launch(blocks, threads, ctypes.c_void_p(places.ctypes.data))
        assert agreed, f"not all threads of {self._name} reach its barriers"


class RawModule:
    def __init__(self, *, code=None, options=()):
        self._library = _build(code, options)

    def get_function(self, name):
        return RawKernel(self._library, name)


MEMBERS = {"cupy": {"RawModule": RawModule}}
