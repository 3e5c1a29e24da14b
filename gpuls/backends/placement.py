"""Choosing the backend for a call, and moving arrays between it and the caller's own type."""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.cpu import CpuBackend
from gpuls.backends.generic import Backend
from gpuls.errors import DeviceError
from gpuls.typing import Array

CPU = CpuBackend()

# A plain launch costs the host about 25 microseconds. A CPU does this many multiplications in that.
LAUNCH_WORK = 600_000


class Load(NamedTuple):
    """What an iteration takes, and the memory that the data needs."""

    work: float = 0.0
    launches: int = 1
    size: float = 0.0

    def repays_launches(self, problems: int = 1) -> bool:
        """Whether a GPU is the faster, for one of so many problems that share the work."""
        return self.work >= problems * LAUNCH_WORK * self.launches


def cuda_backend(index: int | None) -> Backend:
    from gpuls.backends.cuda.probe import open_device

    return open_device(index)


@functools.cache
def _generic_backend(xp: Any, device: Any) -> Backend:
    try:
        has_double = "float64" in xp.__array_namespace_info__().dtypes(device=device)
    except AttributeError:
        has_double = True
    return Backend(xp, device, f"{xp.__name__}:{device}", has_double)


def _library(a: Any) -> str:
    names = {cls.__module__.partition(".")[0] for cls in type(a).__mro__}
    return "cupy" if names & {"cupy", "cupyx"} else "torch" if "torch" in names else ""


def is_device_sparse(a: Any) -> bool:
    return _library(a) == "cupy" and hasattr(a, "tocsr")


class Home:
    """The caller's kind of array and its place. This one is NumPy's, on the host."""

    def backend(self) -> Backend:
        """The backend that computes where the data lives."""
        return CPU

    def give(self, backend: Backend, a: Array) -> Array:
        """A backend's array as the caller's."""
        return backend.download(a)

    def take(self, backend: Backend, a: Any) -> Array:
        """The caller's array as a backend's, without a copy where that can be."""
        return backend.upload(to_numpy(a))

    @property
    def xp(self) -> Any:
        return np

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return np.zeros(shape, like.dtype)

    def concat(self, pieces: list[Array]) -> Array:
        return self.xp.concat(pieces)


class NamespaceHome(Home):
    """Arrays of some other array API library."""

    def __init__(self, example: Any) -> None:
        import array_api_compat

        self._xp = array_api_compat.array_namespace(example)
        self.device = array_api_compat.device(example)

    @property
    def xp(self) -> Any:
        return self._xp

    def backend(self) -> Backend:
        return _generic_backend(self.xp, self.device)

    def _is_on(self, backend: Backend) -> bool:
        return backend.xp is self.xp and backend.device == self.device

    def give(self, backend: Backend, a: Array) -> Array:
        if self._is_on(backend):
            return a
        return self.xp.asarray(np.array(backend.download(a)), device=self.device)

    def take(self, backend: Backend, a: Any) -> Array:
        return a if self._is_on(backend) else super().take(backend, a)

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return self.xp.zeros(shape, dtype=like.dtype, device=self.device)


class CupyHome(NamespaceHome):
    def __init__(self, example: Any) -> None:
        self.device = (example.data if is_device_sparse(example) else example).device

    @property
    def xp(self) -> Any:
        return self.backend().xp

    def backend(self) -> Backend:
        return cuda_backend(self.device.id)

    def give(self, backend: Backend, a: Array) -> Array:
        if self._is_on(backend):
            return a
        with self.backend().active():
            return self.backend().upload(backend.download(a))

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        with self.backend().active():
            return self.backend().zeros(shape, like.dtype)

    def concat(self, pieces: list[Array]) -> Array:
        with self.backend().active():
            return super().concat(pieces)


class TorchHome(NamespaceHome):
    """Tensors share their memory with NumPy on the CPU, and with CuPy, by DLPack, on CUDA."""

    def backend(self) -> Backend:
        return cuda_backend(self.device.index) if self.device.type == "cuda" else CPU

    def _shares(self, backend: Backend) -> bool:
        return self.device.type == "cuda" and backend.name == f"cuda:{self.device.index}"

    def give(self, backend: Backend, a: Array) -> Array:
        torch = sys.modules["torch"]
        if self._shares(backend):
            return torch.from_dlpack(a)
        return torch.from_numpy(np.require(backend.download(a), requirements="W")).to(self.device)

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return like.new_zeros(shape)

    def take(self, backend: Backend, a: Any) -> Array:
        a = a.detach().resolve_conj().resolve_neg()
        if a.is_floating_point() and a.element_size() < 4:
            a = a.float()
        return backend.xp.from_dlpack(a) if self._shares(backend) else Home.take(self, backend, a)


HOST = Home()


def home_of(a: Any) -> Home:
    """Where an argument lives. Lists, pandas objects, SciPy matrices and operators: the host."""
    if a is None or isinstance(a, np.ndarray | np.generic | int | float | list):
        return HOST
    if (library := _library(a)) == "torch":
        return TorchHome(a)
    if library == "cupy" and not hasattr(a, "matvec"):
        return CupyHome(a)
    if hasattr(a, "__array_namespace__") and hasattr(a, "device"):
        return NamespaceHome(a)
    return HOST


def common_home(data: Iterable[Any]) -> Home:
    """The home of the first argument that is not on the host."""
    return next((home for a in data if (home := home_of(a)) is not HOST), HOST)


def choose_backend(device: object, home: Home, load: Load) -> Backend:
    if device is None:
        return home.backend()
    name = str(device)
    if name == "cpu":
        return CPU
    if name == "auto":
        if (local := home.backend()) is not CPU or not load.repays_launches():
            return local
        try:
            with (gpu := cuda_backend(None)).active():
                return gpu if load.size <= gpu.free_bytes() else CPU
        except DeviceError:
            return CPU
    if match := re.fullmatch(r"cuda(?::(\d+))?", name):
        if match[1] is None and home.backend().name.startswith("cuda"):
            return home.backend()
        return cuda_backend(None if match[1] is None else int(match[1]))
    raise ValueError(f"device must be None, 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")


def cupy_home() -> Home:
    """CuPy arrays on the current device."""
    return CupyHome(cuda_backend(None).zeros(0))
