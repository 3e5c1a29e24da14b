"""CUB's reductions and scans, and Thrust's sorts."""

import math

import cupy
import numpy as np
from cupy.cuda import cub, thrust

from tests.rig.library import counted, vector, view

REDUCTIONS = {
    getattr(cub, f"CUPY_CUB_{name.upper()}"): getattr(np, name)
    for name in ("sum", "prod", "min", "max", "argmin", "argmax")
}


def _reduce(x, operation, axis, out, keepdims):
    with np.errstate(all="ignore"):
        answer = np.asarray(REDUCTIONS[operation](view(x), axis=axis, keepdims=keepdims))
    y = cupy.empty(answer.shape, answer.dtype, "C" if x.flags.c_contiguous else "F")
    view(y)[...] = answer
    if out is None:
        return y
    out[...] = y
    return out


def device_reduce(x, operation, axes, out_axes, out=None, keepdims=False):
    return _reduce(cupy.ascontiguousarray(x) if x.ndim else x, operation, None, out, keepdims)


def device_segmented_reduce(x, operation, axes, out_axes, out=None, keepdims=False, size=0):
    return _reduce(x, operation, axes, out, keepdims)


def device_scan(x, operation):
    np.cumsum(view(x), out=view(x))
    return x


def sort(dtype, values, keys, shape):
    vector(values, math.prod(shape), dtype).reshape(shape).sort(kind="stable")


def argsort(dtype, out, values, keys, shape):
    order = vector(values, math.prod(shape), dtype).reshape(shape).argsort(kind="stable")
    vector(out, order.size, "i8")[...] = order.ravel()


def lexsort(dtype, out, keys, k, n):
    vector(out, n, "i8")[...] = np.lexsort(vector(keys, k * n, dtype).reshape(k, n))


def install():
    for module, functions in (
        (cub, [device_reduce, device_segmented_reduce, device_scan]),
        (thrust, [sort, argsort, lexsort]),
    ):
        vars(module).update({function.__name__: counted(function) for function in functions})
    cupy._core.set_reduction_accelerators([])  # CuPy's compiled CUB reductions need warp code
