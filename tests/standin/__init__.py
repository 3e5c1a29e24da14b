"""A strict stand-in for CuPy and nvmath-python, on NumPy, under the real CUDA backend.

It has only names and parameters that the real libraries have, which `make test-cuda` checks. It
refuses implicit host conversion and mixed operands, fails silently where they do, and counts. Its
counts are those of a model, and its numbers come from LAPACK, not from NVIDIA's libraries.
"""

import importlib.machinery
import os
import sys
import types

from gpuls.backends.cuda import probe


def modules():
    """Every module's members, by the module's name."""
    from tests.standin import dense, kernels, machine, sparse

    members = {}
    for part in (machine, dense, sparse, kernels):
        for module, names in part.MEMBERS.items():
            members.setdefault(module, {}).update(names)
    return members


def install():
    """Put the stand-in where `import cupy` finds it."""
    os.environ["CUPY_PYLOPS"] = "0"
    for name in [name for name in sys.modules if name.split(".")[0] in {"cupy", "cupyx", "nvmath"}]:
        del sys.modules[name]
    for name, members in modules().items():
        vars(_module(name)).update(members)
    probe._load.cache_clear()


def _module(name):
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__spec__, module.__path__ = importlib.machinery.ModuleSpec(name, None), []
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(_module(parent), child, module)
    return sys.modules[name]
