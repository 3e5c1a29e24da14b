"""Imaging problems on scikit-image's pictures."""

import numpy as np
import skimage.data
import skimage.transform

from gpuls.operators import FFT, Convolution, Diagonal, vstack


def camera(n):
    return skimage.transform.resize(skimage.data.camera() / 255, (n, n))


def phantom(n):
    return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (n, n))


def spokes(n, count):
    """Radial points at the golden angle, two to a grid step."""
    radii = np.pi * np.arange(-n, n) / n
    turns = np.exp(1j * np.pi * (np.sqrt(5) - 1) / 2 * np.arange(count))
    points = (turns[:, None] * radii).ravel()
    return np.stack([points.real, points.imag], axis=1)


def noisy(v, size):
    noise = size * np.random.default_rng(1).standard_normal((2, *v.shape))
    return v + (noise[0] + 1j * noise[1] if np.iscomplexobj(v) else noise[0])


def k_space(n, share):
    """A mask that is denser at low frequencies."""
    k = np.abs(np.fft.fftfreq(n))
    keys = np.random.default_rng(0).random((n, n)) * (0.02 + np.hypot(k, k[:, None])) ** 2
    return keys <= np.quantile(keys, share)


def coil_maps(n, count):
    """Smooth sensitivities around the picture, whose squares sum to one."""
    t = np.linspace(-1, 1, n)
    offsets = (
        t + 1j * t[:, None] - 1.5 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    )
    return 1 / offsets / np.linalg.norm(1 / offsets, axis=0)


def mri(n=256, share=0.16, coils=1):
    """A, d, the mask and the coils' maps."""
    mask = k_space(n, share)
    if coils == 1:
        A = FFT((n, n), mask)
        maps = np.ones((1, n, n), complex)
    else:
        maps = coil_maps(n, coils)
        F = FFT(maps.shape, np.broadcast_to(mask, maps.shape), axes=(1, 2))
        A = F @ vstack([Diagonal(s) for s in maps])
    return A, noisy(A @ camera(n).ravel(), 0.005), mask, maps


def blur(n=256):
    """A, d and the kernel."""
    bell = np.exp(-(np.arange(-4, 5) ** 2) / 8)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    A = Convolution((n, n), kernel, mode="circular")
    return A, noisy(A @ camera(n).ravel(), 0.005), kernel
