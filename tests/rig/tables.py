"""Pointing the C function table of a Cython module at Python functions."""

import ctypes
import re
import sysconfig

from tests.rig import build

_API = ctypes.PyDLL(None)
_API.PyCapsule_GetName.restype = ctypes.c_char_p
_API.PyCapsule_GetName.argtypes = [ctypes.py_object]
_API.PyCapsule_New.restype = ctypes.py_object
_API.PyCapsule_New.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]
_FORMATS = {"PyObject*": "O", "int": "i", "long long": "L"}


def _trampoline(name, signature):
    result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
    own, dispatch, _ = listed.partition("__pyx_skip_dispatch")
    declared = [p.strip() for p in own.split(",") if p.strip() not in ("", "void")]
    types = [
        "PyObject*" if "*" in p else "int" if p in ("int", "unsigned int") else "long long"
        for p in (declared[:-1] if dispatch else declared)
    ]
    head = f"to_{name}({', '.join(f'{t} a{i}' for i, t in enumerate(types))})"
    values = "".join(f", a{i}" for i in range(len(types)))
    formats = "".join(_FORMATS[t] for t in types)
    call = f'PyObject_CallFunction(PyDict_GetItemString(table, "{name}"), "({formats})"{values})'
    if "*" in result:
        return f"PyObject* {head} {{ return {call}; }}"
    return f"""long long {head} {{
        PyObject* answer = {call};
        if (!answer) return {-1 if result == "int" else 0};
        long long value = PyLong_AsLongLong(answer);
        Py_DECREF(answer);
        return value;
    }}"""


def redirect(module, functions):
    """Only the modules that are imported afterwards see the change."""
    capsules = module.__pyx_capi__
    signatures = {n: _API.PyCapsule_GetName(capsules[n]) for n in functions if n in capsules}
    bodies = [_trampoline(name, signature.decode()) for name, signature in signatures.items()]
    text = "\n".join(['#include <Python.h>\nextern "C" {\nPyObject* table;', *bodies, "}"])
    library = ctypes.PyDLL(build.library(text, "-I", sysconfig.get_paths()["include"]))
    ctypes.py_object.in_dll(library, "table").value = functions
    _API.Py_IncRef(ctypes.py_object((functions, signatures)))  # C uses these until the very end
    vars(module).update(functions)
    for name, signature in signatures.items():
        address = ctypes.cast(getattr(library, f"to_{name}"), ctypes.c_void_p)
        capsules[name] = _API.PyCapsule_New(address, signature, None)
