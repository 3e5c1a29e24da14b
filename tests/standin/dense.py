"""The stand-in's functions on dense arrays. Each takes only the parameters written here."""

import functools

import numpy as np
import scipy.fft
import scipy.linalg

from tests.standin.array import allocated, launched, ndarray, operand, unwrap
from tests.standin.machine import SCALARS, counts, current

TYPES = """bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 intp float32 float64 complex64
complex128 dtype issubdtype integer"""
UFUNCS = """ceil floor
abs sqrt exp log log1p log2 sin cos sign conj isfinite isinf isnan maximum minimum
nextafter power invert left_shift right_shift arccos arccosh arcsin arcsinh arctan arctan2
arctanh"""
KERNELS = {
    "all": "a, axis=None, *, keepdims=False",
    "any": "a, axis=None, *, keepdims=False",
    "argmax": "a, axis=None, *, keepdims=False",
    "argmin": "a, axis=None, *, keepdims=False",
    "argsort": "a, axis=-1, kind=None",
    "count_nonzero": "a, axis=None",
    "cumsum": "a, axis=None, dtype=None",
    "full_like": "a, fill_value, dtype=None",
    "max": "a, axis=None, *, keepdims=False",
    "mean": "a, axis=None, *, keepdims=False",
    "min": "a, axis=None, *, keepdims=False",
    "ones_like": "a, dtype=None",
    "round": "a",
    "searchsorted": "a, v, side='left', sorter=None",
    "sort": "a, axis=-1, kind=None",
    "sum": "a, axis=None, *, keepdims=False",
    "take": "a, indices, axis=None",
    "zeros_like": "a, dtype=None",
}
CREATORS = {
    "arange": "start, stop=None, step=1, dtype=None",
    "eye": "N, M=None, k=0, dtype=float",
    "full": "shape, fill_value, dtype=None",
    "ones": "shape, dtype=float",
    "zeros": "shape, dtype=float",
}
VIEWS = {
    "broadcast_to": "array, shape",
    "diagonal": "a, offset=0, axis1=0, axis2=1",
    "imag": "val",
    "real": "val",
    "reshape": "a, newshape",
    "swapaxes": "a, axis1, axis2",
}


def on_device(function, parameters, finish=launched, needs_array=True):
    """A NumPy function on device arrays."""
    check = eval(f"lambda {parameters}: None")

    @functools.wraps(check)
    def call(*args, **options):
        check(*args, **options)
        if needs_array and not isinstance(args[0], ndarray):
            raise TypeError(f"Unsupported type {type(args[0])}")
        return finish(function(*unwrap(args), **{k: unwrap(v) for k, v in options.items()}))

    return call


def _ufunc(function):
    def call(*args):
        return launched(function(*map(operand, args)))

    call.nin = function.nin
    return call


def _view(function, parameters):
    inner = on_device(function, parameters, finish=lambda value: value)

    @functools.wraps(inner)
    def call(*args, **options):
        return args[0]._view_or_copy(np.asarray(inner(*args, **options)))

    return call


def asarray(a, dtype=None, *, copy=None):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=bool(copy))
    host = np.array(a, dtype)
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    counts.uploads += host.size > SCALARS
    return allocated(host)


def empty(shape, dtype=float):
    """Poisoned, so that reading what was never written shows."""
    return allocated(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 1 << 30, dtype))


def where(condition, x=None, y=None):
    return launched(np.where(*map(operand, (condition, x, y))))


def nonzero(a):
    counts.syncs += 1
    return launched(np.nonzero(unwrap(a)))


def _joiner(function):
    def join(tup, axis=0):
        if not all(isinstance(a, ndarray) for a in tup):
            raise TypeError("Only cupy arrays can be concatenated")
        return launched(function(unwrap(tup), axis))

    return join


def from_dlpack(array):
    return ndarray(np.from_dlpack(array), current())


def _silent(function):
    """cuSOLVER's failures raise nothing."""

    def call(a, *args, **options):
        try:
            return function(a, *args, **options)
        except np.linalg.LinAlgError:
            plain = function(np.broadcast_to(np.eye(*a.shape[-2:]), a.shape), *args, **options)
            return tuple(np.nan * b for b in plain) if isinstance(plain, tuple) else np.nan * plain

    return call


def _cholesky(a):
    """On an indefinite matrix this is finite, and wrong."""
    return np.ascontiguousarray(scipy.linalg.lapack.dpotrf(a, lower=True)[0]) if a.size else a


def cho_solve(c_and_lower, b, overwrite_b=False, check_finite=True):
    counts.syncs += 2 * check_finite
    counts.uploads += check_finite
    return launched(scipy.linalg.cho_solve(unwrap(c_and_lower), unwrap(b), check_finite=False))


def _fft(name, parameters):
    def transform(x, *args, overwrite_x=False, **options):
        counts.ffts += 1
        out = getattr(scipy.fft, name)(x, *args, **options)
        if overwrite_x:
            x[...] = np.nan
        return out

    return on_device(transform, parameters, finish=allocated)


def _never(*args):
    raise NotImplementedError("array-api-compat imports this, but the backend must not call it")


MEMBERS = {
    "cupy": {
        "ndarray": ndarray,
        **{name: getattr(np, name) for name in TYPES.split()},
        **{name: _ufunc(getattr(np, name)) for name in UFUNCS.split()},
        **{name: on_device(getattr(np, name), text) for name, text in KERNELS.items()},
        **{
            name: on_device(getattr(np, name), text, needs_array=False)
            for name, text in CREATORS.items()
        },
        **{name: _view(getattr(np, name), text) for name, text in VIEWS.items()},
        **{f.__name__: f for f in (asarray, empty, where, nonzero, from_dlpack)},
        "ascontiguousarray": _view(np.ascontiguousarray, "a"),
        "concatenate": _joiner(np.concatenate),
        "stack": _joiner(np.stack),
    },
    "cupy.linalg": {
        "cholesky": on_device(_cholesky, "a"),
        "inv": on_device(_silent(np.linalg.inv), "a"),
        "qr": on_device(np.linalg.qr, "a, mode='reduced'"),
        "solve": on_device(_silent(np.linalg.solve), "a, b"),
        "svd": on_device(_silent(np.linalg.svd), "a, full_matrices=True"),
        "lstsq": _never,
    },
    "cupy.fft": {
        **{name: _fft(name, "a, n=None, axis=-1, norm=None") for name in ("fft", "ifft")},
        **{
            name: _fft(name, "a, s=None, axes=None, norm=None")
            for name in ("fftn", "ifftn", "rfftn", "irfftn")
        },
    },
    "cupyx.linalg": {"cho_solve": cho_solve},
    "cupyx.scipy.fft": {
        name: _fft(name, "x, s=None, axes=None, norm=None, overwrite_x=False")
        for name in ("rfftn", "irfftn")
    },
}
