"""Pictures. Each side stops at the loosest setting that comes within a share of the minimum."""

import tracemalloc

import numpy as np
import pylops
import pywt
import scipy.fft
import sigpy
import sigpy.mri
from skimage.restoration import denoise_tv_chambolle

import gpuls
from bench import pictures
from bench.race import Row, loosest, once
from gpuls.operators import DCT, Wavelet

N = 256
LEVELS = 4
SHAPE = (N, N)
STEPS = sorted({round(1.15**k) for k in range(5, 65)})


def variation(x):
    steps = [np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim)]
    return np.sqrt(sum(np.abs(step) ** 2 for step in steps)).sum()


def wavelet_norm(x):
    return np.abs(pywt.coeffs_to_array(pywt.wavedecn(x, "db4", "periodization", LEVELS))[0]).sum()


def race(name, ours, peers, value, least, share, speedup):
    """Every side takes a number of iterations, and returns a picture."""

    def is_close(x):
        return value(x) <= (1 + share) * least

    once(lambda: ours(1))
    times = {peer: loosest(solve, is_close, STEPS) for peer, solve in peers.items()}
    return Row(f"{name}, to {share:g}", loosest(ours, is_close, STEPS), times, speedup)


def denoising(device):
    d = pictures.noisy(pictures.camera(512), 0.1)
    lam = 0.1

    def ours(steps):
        return gpuls.solve_tv(None, d, lam, d.shape, tol=1e-7, max_iter=steps, device=device).x

    def value(x):
        return np.sum((x - d) ** 2) / 2 + lam * variation(x)

    peers = {"scikit-image": lambda steps: denoise_tv_chambolle(d, lam, 0, steps)}
    least = value(once(lambda: ours(None))[1])
    for share, speedup in ((1e-4, 15), (1e-2, 2)):
        yield race("TV denoising, 512²", ours, peers, value, least, share, speedup)


def fit(A, d, lam, penalty):
    return lambda x: np.linalg.norm(A @ x.ravel() - d) ** 2 / 2 + lam * penalty(x.reshape(SHAPE))


def wavelet_race(name, A, d, lam, peers, device):
    def ours(steps):
        W = Wavelet(SHAPE, "db4", LEVELS)
        return gpuls.solve_l1(A, d, lam, transform=W, max_iter=steps, device=device).x

    value = fit(A, d, lam, wavelet_norm)
    return race(name, ours, peers, value, value(once(lambda: ours(600))[1]), 1e-3, 3)


def pylops_fista(B, d, lam):
    W = pylops.signalprocessing.DWT2D(SHAPE, wavelet="db4", level=LEVELS, dtype=B.dtype)
    fista = pylops.optimization.sparsity.fista
    return lambda steps: (
        W.H @ fista(B @ W.H, d, niter=steps, eps=2 * lam, alpha=1, tol=0)[0].ravel()
    )


def sigpy_model(d, mask, maps):
    """With SigPy's uncentred FFT, so that the problem is ours."""
    y = np.zeros(maps.shape, complex)
    y[:, mask] = d.reshape(len(maps), -1)
    F = sigpy.linop.FFT(maps.shape, axes=(1, 2), center=False)
    return sigpy.linop.Multiply(maps.shape, mask) * F * sigpy.linop.Multiply(SHAPE, maps), y


def sigpy_wavelet(d, mask, maps, lam):
    """As its L1WaveletRecon, but with periodic edges."""
    A, y = sigpy_model(d, mask, maps)
    layout = ("db4", "periodization")

    def prox(step, x):
        c, places = pywt.coeffs_to_array(pywt.wavedecn(x, *layout, LEVELS))
        return pywt.waverecn(
            pywt.array_to_coeffs(sigpy.soft_thresh(step * lam, c), places), *layout
        )

    solver = sigpy.app.LinearLeastSquares
    return lambda steps: solver(A, y, proxg=prox, alpha=1, max_iter=steps, show_pbar=False).run()


def sigpy_tv(d, mask, maps, lam):
    """As its TotalVariationRecon, which is anisotropic, but with no difference across the edges."""
    A, y = sigpy_model(d, mask, maps)
    inner = np.ones((2, *SHAPE))
    inner[0, 0] = 0
    inner[1, :, 0] = 0
    G = sigpy.linop.Multiply(inner.shape, inner) * sigpy.linop.FiniteDifference(SHAPE)
    options = {"G": G, "proxg": sigpy.prox.L1Reg(G.oshape, lam), "show_pbar": False}
    return lambda steps: sigpy.app.LinearLeastSquares(A, y, max_iter=steps, **options).run()


def wavelets(device):
    A, d, mask, _ = pictures.mri()
    F = pylops.signalprocessing.FFT2D(SHAPE, engine="scipy")
    B = pylops.Restriction(N * N, np.flatnonzero(mask), dtype=complex) @ F
    yield wavelet_race("wavelet MRI", A, d, 5e-3, {"PyLops": pylops_fista(B, d, 5e-3)}, device)
    A, d, kernel = pictures.blur()
    gain = scipy.fft.rfft2(np.roll(np.pad(kernel, (0, N - 9)), (-4, -4), (0, 1))).real

    def blurred(x):
        return scipy.fft.irfft2(gain * scipy.fft.rfft2(x.reshape(SHAPE))).ravel()

    B = pylops.FunctionOperator(blurred, blurred, N * N, N * N)
    yield wavelet_race(
        "wavelet deblurring", A, d, 5e-4, {"PyLops": pylops_fista(B, d, 5e-4)}, device
    )
    A, d, mask, maps = pictures.mri(coils=8)
    peers = {"SigPy": sigpy_wavelet(d, mask, maps, 5e-3)}
    yield wavelet_race("8-coil wavelet MRI", A, d, 5e-3, peers, device)


def total_variation(device):
    A, d, mask, maps = pictures.mri()

    def ours(steps):
        return gpuls.solve_tv(A, d, 5e-3, SHAPE, False, tol=1e-5, max_iter=steps, device=device).x

    value = fit(A, d, 5e-3, lambda x: sum(np.abs(np.diff(x, axis=a)).sum() for a in (0, 1)))
    peers = {"SigPy": sigpy_tv(d, mask, maps, 5e-3)}
    least = value(once(lambda: ours(300))[1])
    yield race("TV MRI", ours, peers, value, least, 1e-3, 3)


def memory(device):
    shape = (128,) * 3
    rng = np.random.default_rng(0)
    A = DCT(shape, rng.random(shape) < 0.25)
    d = rng.standard_normal(A.shape[0])
    options = {"max_iter": 10, "device": device}
    for name, solve in {
        "wavelet": lambda: gpuls.solve_l1(A, d, 0.3, transform=Wavelet(shape), **options),
        "TV": lambda: gpuls.solve_tv(A, d, 0.1, shape, **options),
    }.items():
        tracemalloc.start()
        once(solve)
        vectors = tracemalloc.get_traced_memory()[1] / (8 * A.shape[1])
        tracemalloc.stop()
        yield Row(
            f"128³ volume, {name}", note=f"{vectors:.0f} vectors (at most 30)", holds=vectors <= 30
        )


def run(device):
    for part in (denoising, wavelets, total_variation, memory):
        yield from part(device)
