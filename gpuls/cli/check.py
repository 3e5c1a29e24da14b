"""`gpuls check`: every solver and kernel on a device, against the CPU."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import platform
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gpuls
from gpuls import Result, generators
from gpuls.cli import headline
from gpuls.operators import DCT, FFT, Convolution, Wavelet

PACKAGES = re.compile(r"gpuls|numpy|scipy|numba|array.api.compat|cupy.*|nvmath.*|nvidia.cudss.*")
Solve = Callable[..., Result]


def _has_wavelets() -> bool:
    return importlib.util.find_spec("pywt") is not None


def cases() -> Iterator[tuple[str, Solve]]:
    rng = np.random.default_rng(0)
    A, d, lam, _ = generators.spikes(2**14)
    # Units this far from 1 are iterated in float64, and all others in float32.
    for precision, unit in (("float32", 1.0), ("float64", 1e-12)):
        for method in ("amp", "fista"):
            solve = partial(gpuls.solve_l1, method=method)
            yield f"l1 {method}, {precision} steps", partial(solve, A, unit * d, unit * lam)
            F = FFT(1024, rng.choice(1024, 400, replace=False))
            waves = unit * (F @ (1j * (rng.random(1024) < 0.02)))
            yield f"l1 {method}, complex, {precision} steps", partial(solve, F, waves, unit / 100)
    for shape in ((999,), (30, 33), (9, 10, 11)):
        B = DCT(shape, rng.choice(990, 400, replace=False))
        batch = B @ (rng.random((B.shape[1], 3)) < 0.02)
        yield f"l1 on a {len(shape)}-D DCT, batch", partial(gpuls.solve_l1, B, batch, 0.01)
    yield "l1 ipm, matrix-free", partial(gpuls.solve_l1, *generators.spikes(1024)[:3], method="ipm")
    yield (
        "l1 sparse",
        partial(gpuls.solve_l1, *generators.sparse(500, 2000, density=0.02, count=20)[:3]),
    )
    A, D, lam, _ = generators.batch(32, 100, 50)
    yield "l1 batch, pivoting", partial(gpuls.solve_l1, A, D, lam)
    yield "l1 float32 data", partial(gpuls.solve_l1, A.astype("f"), D.astype("f"), lam)
    yield "l1_path", partial(gpuls.l1_path, A, D[:, 0], n_lams=10)
    yield "bp", partial(gpuls.solve_bp, A, D[:, 0], 0.05)
    yield "l1 groups", partial(gpuls.solve_l1, A, D[:, 0], np.max(lam), groups=np.arange(100) // 4)
    yield "l1, small", partial(gpuls.solve_l1, A, D[:, 0], np.max(lam) / 2)
    picture = rng.random((16, 16))
    W = Wavelet((16, 16), "haar") if _has_wavelets() else DCT((16, 16))
    blur = Convolution((16, 16), np.ones((2, 2)) / 4)
    yield "l1 transform", partial(gpuls.solve_l1, blur, picture.ravel(), 0.1, transform=W)
    yield "tv, denoising", partial(gpuls.solve_tv, None, picture, 0.1, (16, 16), tol=5e-7)
    yield "tv, deblurring", partial(gpuls.solve_tv, blur, picture.ravel(), 0.3, (16, 16), tol=5e-7)
    yield "lad batch", partial(gpuls.solve_lad, A[:, :4], D[:, :4])
    simplex: dict[str, Any] = {"A_eq": np.ones((1, 12)), "b_eq": [1], "lb": 0}
    yield "nnls, small", partial(gpuls.solve_nnls, A[:, :12], D[:, 0])
    yield "nnls stack", partial(gpuls.solve_nnls, rng.random((50, 32, 12)), np.abs(D.T))
    yield "lsq on the simplex", partial(gpuls.solve_lsq, A[:, :12], D, **simplex)
    yield "lsq by QR", partial(gpuls.solve_lsq, np.vander(np.linspace(0, 1, 32), 10), D)
    G, d, lb, ub, x = generators.bounded(generators.grid(20))
    yield "lsq block3, sparse", partial(gpuls.solve_lsq, G, d, lb=lb, ub=ub)
    yield "lp, sparse", partial(gpuls.solve_lp, -np.ones(400), A_ub=G, b_ub=G @ x, lb=0)
    yield "qp, dense", partial(gpuls.solve_qp, A.T @ A, -A.T @ D[:, 0], lb=0.01, ub=1)
    rows: dict[str, Any] = {"A_ub": A[:, 12:24], "b_ub": 0.1}
    yield "qp, small", partial(gpuls.solve_qp, A[:, :12].T @ A[:, :12], D[:12, 0], **rows)
    yield "convex", partial(gpuls.solve_convex, gpuls.objectives.entropy, **simplex)
    A, d, _, _ = generators.tall(500, 8)
    yield "lad", partial(gpuls.solve_lad, A, d)
    yield "lad affine-scaling", partial(gpuls.solve_lad, A, d, method="affine-scaling")
    yield "quantile ipm", partial(gpuls.solve_quantile, A, d, 0.8, method="ipm")
    t = np.linspace(0, 4, 50)
    decay = 2 * np.exp(-t) + (t > 3.8)
    yield (
        "nonlinear l1",
        partial(gpuls.solve_nonlinear_l1, lambda x: x[0] * np.exp(-x[1] * t) - decay, [1.0, 0.5]),
    )


def _compare(solve: Solve, device: str) -> tuple[bool, str]:
    try:
        solve(device=device)  # The first solve compiles the kernels.
        result = solve(device=device)
        expected = solve(device="cpu")
    except Exception as error:  # The report should list every failure.
        return False, f"{type(error).__name__}: {error}"
    difference = np.max(np.abs(result.objective / expected.objective - 1))
    agrees = result.success and difference < (1e-3 if result.x.dtype == np.float32 else 1e-6)
    figures = f"{difference:10.1e} {result.seconds:9.3f} {expected.seconds:9.3f}  {result.method}"
    return bool(agrees), figures


def run(args: Namespace) -> bool:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    installed = {d.name: d.version for d in importlib.metadata.distributions() if d.name}
    print(
        ", ".join(
            f"{name} {v}" for name, v in sorted(installed.items()) if PACKAGES.fullmatch(name)
        )
    )
    device = gpuls.solve_lsq([[1.0]], [1.0], device=args.device).device
    if device.startswith("cuda"):
        from gpuls.backends.cuda.probe import describe

        print(describe(int(device.partition(":")[2])))
    print(f"\n{'':43}difference {device + ' s':>9} {'cpu s':>9}  method")
    failures = 0
    for name, solve in cases():
        agrees, figures = _compare(solve, device)
        failures += not agrees
        print(f"{'ok' if agrees else 'FAILED':7}{name:36}{figures}", flush=True)
    if device.startswith("cuda") and not args.quick:
        failures += headline.report(device)
    print(
        f"\n{failures} failed."
        if failures
        else f"\nAll objectives on {device} agree with the CPU's."
    )
    return not failures
