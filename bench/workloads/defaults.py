"""Imaging as users call it: at the default tol, at any size, and to the verdict `optimal`."""

import time
import tracemalloc
from functools import partial

import condat_tv
import numpy as np
from oasis.oasis_methods import oasisAR1

import gpuls
from bench import pictures
from bench.race import Row, once, ours, timed
from gpuls.operators import FFT, Convolution, Gradient, Radon, Sampling, Wavelet, vstack


def proved(name, solve):
    """The time of the proof, beside that of first being within its tolerance."""
    once(lambda: solve(max_iter=60))
    seconds, result = ours(solve)
    log = []
    start = time.perf_counter()
    solve(callback=lambda state: log.append((time.perf_counter() - start, state.objective)))
    near = next(when for when, objective in log if objective <= result.objective * (1 + 1e-4))
    lag = log[-1][0] / near
    note = f"{result.iterations} iterations; proved at {lag:.1f} times the time to tol (at most 3)"
    return Row(name, seconds, note=note, holds=lag <= 3)


def against(name, solve, plain, most, base="the plain problem"):
    seconds = ours(solve)[0]
    note = f"{seconds / plain:.1f} times {base} (at most {most})"
    return Row(name, seconds, note=note, holds=seconds <= most * plain)


def total_variation(device):
    rng = np.random.default_rng(0)
    n = 256
    tv = partial(gpuls.solve_tv, device=device)
    shape = (n, n)
    x = pictures.camera(n)
    holes = np.kron(rng.random((n // 8, n // 8)) < 0.8, np.ones((8, 8), bool))
    deblurring = partial(tv, *pictures.blur(n)[:2], 5e-4, shape)
    ct = Radon(shape, np.arange(0, 180, 3))
    yield proved("TV deblurring", deblurring)
    yield proved("TV deblurring, 230²", partial(tv, *pictures.blur(230)[:2], 5e-4, (230, 230)))
    yield proved(
        "TV inpainting of holes",
        partial(tv, Sampling(shape, holes), pictures.noisy(x[holes], 0.05), 0.05, shape),
    )
    yield proved("TV MRI", partial(tv, *pictures.mri(n)[:2], 5e-3, shape))
    yield proved(
        "TV CT, 60 views, x ≥ 0",
        partial(tv, ct, pictures.noisy(ct @ pictures.phantom(n).ravel(), 0.5), 3.0, shape, lb=0),
    )

    noisy = pictures.noisy(x, 0.1)
    denoising = partial(tv, None, noisy, 0.1, shape)
    plain, result = ours(denoising)
    yield Row("TV denoising", plain, note=f"{result.iterations} iterations")
    yield against(
        "TV with half masked",
        partial(denoising, sample_weight=rng.random(shape) < 0.5),
        plain,
        8,
        "denoising",
    )
    yield against("TV deblurring, again", deblurring, plain, 20, "denoising")
    matched = partial(tv, None, noisy, None, shape, sigma=0.1 * n)
    fixed = ours(partial(tv, None, noisy, float(matched().lams), shape))[0]
    yield against("TV denoising from sigma", matched, fixed, 4, "one lam")
    matched = partial(tv, *pictures.blur(n)[:2], None, shape, sigma=0.005 * n)
    fixed = ours(partial(tv, *pictures.blur(n)[:2], float(matched().lams), shape))[0]
    yield against("TV deblurring from sigma", matched, fixed, 4, "one lam")


def variants(device):
    """The time of an iteration, on a volume of three channels or slices."""
    d = pictures.noisy(np.stack([pictures.camera(256)] * 3), 0.1)

    def iteration(d, **options):
        solve = partial(
            gpuls.solve_tv, None, d, 0.1, d.shape, tol=1e-12, max_iter=100, device=device
        )
        return timed(partial(solve, **options))[0] / 100

    for name, (data, options) in {
        "axes": (d, {"axes": (1, 2)}),
        "spacing": (d, {"spacing": (3, 1, 1)}),
        "weights": (d, {"weights": 0.5 + d.clip(0, 1)}),
        "channel_axis=0": (d, {"channel_axis": 0}),
        "channel_axis=-1": (np.moveaxis(d, 0, -1).copy(), {"channel_axis": -1}),
    }.items():
        cost = iteration(data, **options) / iteration(data)
        yield Row(
            f"TV with {name}",
            note=f"{cost:.2f} times plain TV an iteration (at most 1.5)",
            holds=cost <= 1.5,
        )


def wavelets(device):
    def problem(n, transform=Wavelet, **options):
        A = FFT((n, n), pictures.k_space(n, 0.25))
        d = pictures.noisy(A @ pictures.camera(n).ravel(), 0.005)
        return partial(
            gpuls.solve_l1, A, d, 0.005, transform=transform((n, n)), device=device, **options
        )

    for tol, most in ((1e-4, 4), (1e-8, 20)):
        plain = ours(problem(128, tol=tol))[0]
        yield Row(f"wavelet MRI, 128², tol {tol:g}", plain)
        yield against("the same at 126², padded", problem(126, tol=tol), plain, most)
        yield against("the same with x ≥ 0", problem(128, tol=tol, real=True, lb=0), plain, most)
        yield against(
            "the same at 125², pad=False",
            problem(125, partial(Wavelet, pad=False), tol=tol),
            plain,
            2,
        )
        if tol == 1e-4:
            both = problem(128, lambda shape: vstack([Wavelet(shape), Gradient(shape)]), tol=tol)
            yield against("the same plus a gradient", both, plain, 8)


def one_axis(device):
    rng = np.random.default_rng(0)
    for k, n in ((1000, 1000), (1, 1_000_000)):
        D = np.repeat(rng.standard_normal((k, n // 100)), 100, axis=1) + 0.3 * rng.standard_normal(
            (k, n)
        )
        theirs, x = timed(lambda D=D: np.array([condat_tv.tv_denoise(d, 3.0) for d in D]))
        solve = partial(gpuls.solve_tv, None, D.T, 3.0, n, device=device)
        seconds, _ = ours(solve, lambda result, x=x: np.abs(result.x.T - x).max() < 1e-8)
        yield Row(f"1-D TV, {k:,} x {n:,}", seconds, {"condat-tv": theirs}, 0.3)

    A = Convolution(3000, 0.95 ** np.arange(3000), mode="causal")
    D = (A @ (rng.random((3000, 50)) < 0.02)).T + 0.3 * rng.standard_normal((50, 3000))
    theirs, c = timed(lambda: np.array([oasisAR1(d.copy(), 0.95, lam=1.0)[0] for d in D]))
    solve = partial(gpuls.solve_l1, A, D.T, 1.0, lb=0, device=device)
    seconds, _ = ours(solve, lambda result: np.abs((A @ result.x).T - c).max() < 1e-8)
    yield Row("calcium, 50 x 3,000", seconds, {"OASIS": theirs}, 0.3)


def memory(device):
    d = np.random.default_rng(0).random((128,) * 3, np.float32)
    solve = partial(gpuls.solve_tv, None, d, 0.1, d.shape, device=device)
    solve()
    tracemalloc.start()
    seconds, _ = once(solve)
    each = tracemalloc.get_traced_memory()[1] / d.size
    tracemalloc.stop()
    yield Row(
        "TV on a float32 volume, 128³",
        seconds,
        note=f"{each:.0f} bytes a voxel (at most 48)",
        holds=each <= 48.5,
    )


def run(device):
    for part in (total_variation, variants, wavelets, one_axis, memory):
        yield from part(device)
