"""Opening a GPU, or saying what is missing."""

from __future__ import annotations

import functools
import importlib
from typing import Any

from gpuls.backends.generic import Backend
from gpuls.errors import DeviceError

INSTALL = (
    'Install the CUDA extra from a clone of gpuls: pip install ".[cuda13]", or ".[cuda12]" for a '
    "driver older than 580 or a Volta or older card. Or pass device='cpu'."
)
LIBRARIES = {"cuBLAS": "cupy.cublas", "cuSOLVER": "cupyx.cusolver", "cuSPARSE": "cupyx.cusparse"}


def open_device(index: int | None) -> Backend:
    """The backend of GPU `index`, or of CuPy's current one."""
    cupy, problem = _load()
    if problem:
        raise DeviceError(problem if index is None else f"cuda:{index} cannot be used. {problem}")
    count = cupy.cuda.runtime.getDeviceCount()
    index = cupy.cuda.runtime.getDevice() if index is None else index
    if index >= count:
        raise DeviceError(f"there is no cuda:{index}: this machine has {count} GPU(s), from cuda:0")
    return _open(index)


@functools.cache
def _load() -> tuple[Any, str]:
    """CuPy, and every reason why it cannot compute. A broken install may raise anything."""
    try:
        import cupy
    except Exception as error:
        state = "not installed" if getattr(error, "name", "") == "cupy" else f"broken ({error})"
        return None, f"CUDA needs CuPy, which is {state}. {INSTALL}"
    return cupy, " ".join(filter(None, [_driver_problem(cupy), _library_problem()]))


def _driver_problem(cupy: Any) -> str:
    try:
        if cupy.cuda.runtime.driverGetVersion() == 0:
            return "No NVIDIA driver was found: install one, or pass device='cpu'."
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return ""
        cause = "there is none"
    except Exception as error:
        cause = str(error)
    return (
        f"CUDA cannot reach a GPU ({cause}). Check nvidia-smi and CUDA_VISIBLE_DEVICES, and that "
        "the driver is as new as the CuPy wheel."
    )


def _library_problem() -> str:
    missing = []
    for name, module in LIBRARIES.items():
        try:
            importlib.import_module(module)
        except Exception:
            missing.append(name)
    return f"CuPy cannot load {', '.join(missing)}. {INSTALL}" if missing else ""


@functools.cache
def _open(index: int) -> Backend:
    try:
        from gpuls.backends.cuda.backend import CudaBackend

        backend = CudaBackend(index)
        with backend.active():
            # This needs a context, cuFFT, and an NVRTC that knows the card.
            backend.download(backend.xp.fft.rfftn(backend.full(2, 1.0)))
    except MemoryError:
        raise DeviceError(f"cuda:{index} has no free memory") from None
    except Exception as error:
        raise DeviceError(f"cuda:{index} failed a first computation: {error}. {INSTALL}") from error
    return backend


def describe(index: int) -> str:
    """The card, its driver and its libraries, for a bug report."""
    backend = open_device(index)
    runtime = _load()[0].cuda.runtime
    card = runtime.getDeviceProperties(index)
    with backend.active():
        return (
            f"{backend.name}: {card['name'].decode()}, sm_{card['major']}{card['minor']}, "
            f"{backend.free_bytes() / 2**30:.1f} GiB free, driver {runtime.driverGetVersion()}, "
            f"runtime {runtime.runtimeGetVersion()}, cuDSS works: {backend.has_ldl}"
        )


def count_devices() -> int:
    """How many GPUs could be opened."""
    cupy, problem = _load()
    return 0 if problem else cupy.cuda.runtime.getDeviceCount()
