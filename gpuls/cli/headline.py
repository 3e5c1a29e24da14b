"""The headline solves at full size, timed on a GPU against the CPU and the card's own bandwidth."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import gpuls
from gpuls import Result, generators
from gpuls.backends.placement import cuda_backend
from gpuls.operators import FFT, Diagonal, Operator, Wavelet, vstack

Solve = Callable[..., Result]

COPIED_BYTES = 1 << 28  # This is far more than any cache holds, and fits on any card.
COPIES = 20


def _phantom(side: int) -> np.ndarray:
    i, j = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    head = np.hypot(i, 1.2 * j) < 0.9
    return head * (1 + 0.3 * np.sin(5 * i * j)) - 0.6 * (np.hypot(i - 0.2, j) < 0.3)


def _k_space_mask(side: int) -> np.ndarray:
    """A quarter of the frequencies, most of them low."""
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    keys = np.random.default_rng(0).random((side, side)) * (0.02 + radius) ** 2
    return keys < np.quantile(keys, 0.25)


def _scan(A: Operator, side: int) -> np.ndarray:
    return A @ _phantom(side).ravel() + 0.01 * np.random.default_rng(1).standard_normal(A.shape[0])


def dct(n: int = 2**20) -> Solve:
    return partial(gpuls.solve_l1, *generators.spikes(n)[:3])


def lassos(count: int = 10_000) -> Solve:
    return partial(gpuls.solve_l1, *generators.batch(256, 1024, count)[:3])


def unmixing(count: int = 50_000) -> Solve:
    rng = np.random.default_rng(0)
    A = rng.random((224, 20))
    D = A @ rng.dirichlet(np.full(20, 0.2), count).T + 0.01 * rng.standard_normal((224, count))
    return partial(gpuls.solve_nnls, A, D)


def denoising(side: int = 512) -> Solve:
    d = _phantom(side) + 0.1 * np.random.default_rng(0).standard_normal((side, side))
    return partial(gpuls.solve_tv, None, d, 0.1, d.shape)


def tv_mri(side: int = 256) -> Solve:
    A = FFT((side, side), _k_space_mask(side))
    return partial(gpuls.solve_tv, A, _scan(A, side), 0.005, (side, side))


def coil_mri(side: int = 128) -> Solve:
    line = np.linspace(-1, 1, side)
    plane = line[:, None] + 1j * line
    places = np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]
    coils = np.exp(1j * (places.conj() * plane).real - np.abs(plane - places) ** 2)
    coils /= np.linalg.norm(coils, axis=0)
    mask = np.broadcast_to(_k_space_mask(side), coils.shape)
    A = FFT(coils.shape, mask, axes=(1, 2)) @ vstack([Diagonal(coil) for coil in coils])
    W = Wavelet((side, side))
    return partial(gpuls.solve_l1, A, _scan(A, side), 0.005, transform=W, tol=1e-3)


SOLVES: dict[str, Callable[[], Solve]] = {
    "DCT of 2^20": dct,
    "10,000 lassos, 256 x 1024": lassos,
    "50,000 NNLS, 224 x 20": unmixing,
    "TV denoising, 512 x 512": denoising,
    "TV MRI, 256 x 256": tv_mri,
    "8-coil wavelet MRI, 128 x 128": coil_mri,
}


def copy_bandwidth(device: str) -> float:
    """In bytes a second, read and written together."""
    backend = cuda_backend(int(device.partition(":")[2]))
    with backend.active():
        source = backend.zeros(min(COPIED_BYTES, backend.free_bytes() // 4) // 8)
        target = backend.copy(source)
        backend.read(target[0])
        start = time.perf_counter()
        for _ in range(COPIES):
            target[...] = source
        backend.read(target[0])
        return 2 * COPIES * source.nbytes / (time.perf_counter() - start)


def _warm_result(solve: Solve, device: str) -> Result:
    solve(device=device)
    return solve(device=device)


def report(device: str) -> int:
    """Print the table, and return how many solves failed."""
    bandwidth = copy_bandwidth(device)
    print(f"\nThe card copies {bandwidth / 1e9:.0f} GB/s. `GB` is what it could move in each time.")
    print(f"{'':39}{device + ' s':>9} {'cpu s':>9} {'speed-up':>9} {'GB':>7}  iterations")
    failures = 0
    for name, make in SOLVES.items():
        try:
            solve = make()
            result = _warm_result(solve, device)
            on_cpu = _warm_result(solve, "cpu")
        except ImportError as error:
            print(f"{'':7}{name:32}{error}")
            continue
        except Exception as error:  # The report should list every failure.
            failures += 1
            print(f"{'FAILED':7}{name:32}{type(error).__name__}: {error}")
            continue
        seconds = result.seconds
        is_right = result.success and np.allclose(result.objective, on_cpu.objective, 2e-3, 0)
        failures += not is_right
        times = f"{seconds:9.4f} {on_cpu.seconds:9.4f} {on_cpu.seconds / seconds:9.1f}"
        work = f"{seconds * bandwidth / 1e9:7.1f}  {np.max(result.iterations)}"
        print(f"{'ok' if is_right else 'FAILED':7}{name:32}{times} {work}", flush=True)
    return failures
