"""The CUDA driver. A module's image is its source text, which is built when a kernel is wanted."""

import ctypes
import functools
import itertools
import re
from typing import NamedTuple

from tests.rig import build, machine, streams
from tests.rig.tables import redirect

# These are precompiled or, on the host, not needed.
HEADERS = re.compile(
    r"#include <cupy/(complex.cuh|carray.cuh|atomics.cuh|math_constants.h|\w+_workaround.\w+)>"
)
SHARED_CELLS = 6144  # for an array whose size a launch gives: 48 KB of doubles


class Kernel(NamedTuple):
    name: str
    entry: ctypes.c_void_p
    device: int
    is_ours: bool
    has_barriers: bool
    is_one_loop: bool
    """Whether it only strides over the grid, so that one thread can do it all."""
    sizes: list
    """Of its parameters."""


_texts, _kernels, _launches = [None], [None], itertools.count()


def kernel_names(text):
    """Of gpuls's own kernels."""
    return re.findall(r"^KERNEL (\w+)", text, re.MULTILINE)


@functools.cache
def _fibres():
    path = build.library((build.HERE / "fibres.cpp").read_text(), "-O2")
    # This kind of library keeps the interpreter's lock, which guards the fibres.
    run = ctypes.PyDLL(path, ctypes.RTLD_GLOBAL).run
    run.restype = ctypes.c_bool
    return run


def _entry_points(name):
    return (
        f'\nextern "C" void run_{name}(void** v) {{ host::call({name}, v); }}\n'
        f'extern "C" const unsigned* sizes_{name}() {{ return host::sizes({name}); }}\n'
    )


@functools.cache
def our_library(text):
    _fibres()
    exports = [
        _entry_points(n)
        + f'extern "C" const char* signature_{n}() {{ return host::signature({n}); }}'
        for n in kernel_names(text)
    ]
    return ctypes.CDLL(build.library("\n".join(['#include "device.h"', text, *exports])))


def _cupy_library(text, name):
    _fibres()
    text = re.sub(r"extern __shared__ (.*?)\[\];", rf"static \1[{SHARED_CELLS}];", text)
    text = HEADERS.sub("", text) + _entry_points(name)
    return ctypes.CDLL(build.library(text, *build.cupy_flags()))


def load(image):
    _texts.append((image.decode(), machine.current.device))
    return len(_texts) - 1


def find(module, name):
    text, device = _texts[module]
    if is_ours := bool(kernel_names(text)):
        library = our_library(text)
        body = re.search(rf"^KERNEL {name}\b.*?^}}", text, re.MULTILINE | re.DOTALL)[0]
        has_barriers = re.search("__syncthreads|FINISHES_ROW|_reduce", body)
    else:
        library, has_barriers = _cupy_library(text, name), re.search("__sync|__shfl", text)
    is_one_loop = "CUPY_FOR(i" in text and "threadIdx" not in text and "searchsorted" not in name
    entry = ctypes.cast(getattr(library, f"run_{name}"), ctypes.c_void_p)
    describe = getattr(library, f"sizes_{name}")
    describe.restype = ctypes.POINTER(ctypes.c_uint)
    sizes = list(itertools.takewhile(bool, describe()))
    _kernels.append(Kernel(name, entry, device, is_ours, bool(has_barriers), is_one_loop, sizes))
    return len(_kernels) - 1


def launch(handle, blocks, gy, gz, threads, by, bz, shared, stream, values, extra):
    kernel = _kernels[handle]
    if not (0 < blocks < 1 << 31 and 0 < threads <= 1024 and gy == gz == by == bz == 1):
        raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
    assert kernel.device == machine.current.device, f"{kernel.name} is another GPU's kernel"
    grid = (1, 1) if kernel.is_one_loop and not kernel.has_barriers else (blocks, threads)
    if not streams.is_capturing(stream):
        streams.enqueue(stream, kernel.name, lambda: _run(kernel, values, grid), [])
        return

    # A capture keeps the bytes of each argument. Any that could be a pointer is taken for one.
    places = (ctypes.c_void_p * len(kernel.sizes)).from_address(values)
    given = [ctypes.string_at(*pair) for pair in zip(places, kernel.sizes, strict=True)]
    addresses = [int.from_bytes(value[:8], "little") for value in given]
    kept = (ctypes.c_char_p * len(given))(*given)
    streams.enqueue(
        stream, kernel.name, lambda: _run(kernel, ctypes.addressof(kept), grid), addresses
    )


def _run(kernel, values, grid):
    # A kernel that depends on the order of its blocks or threads shows it in one of the two.
    backwards = kernel.is_ours and next(_launches) % 3 == 1
    agreed = _fibres()(kernel.entry, ctypes.c_void_p(values), *grid, kernel.has_barriers, backwards)
    assert agreed or not kernel.is_ours, f"not all threads of {kernel.name} reach its barriers"


def install():
    from cupy_backends.cuda.api import driver

    functions = {"moduleLoadData": load, "moduleGetFunction": find, "launchKernel": launch}
    redirect(driver, functions | {"moduleUnload": lambda module: None, "ctxGetCurrent": lambda: 1})
