"""Four slices of MRI in one call, each with coil maps of its own."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls
from gpuls.operators import FFT, Diagonal, Wavelet, vstack

n, rng = 90, np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
head = 0.9 * (np.hypot(u / 0.75, v / 0.9) < 1) - 0.5 * (np.hypot(u / 0.68, v / 0.83) < 1)
head += 0.4 * (np.hypot(u - 0.2, v + 0.3) < 0.2) - 0.3 * (np.hypot(2 * u + 0.5, v - 0.2) < 0.35)
volume = np.stack([np.rot90(head, turns) for turns in range(4)])

k = np.fft.fftshift(np.fft.fftfreq(n))
mask = (rng.random((n, n)) < 0.2) | (np.hypot(k, k[:, None]) < 0.06)
F = FFT((4, n, n), np.broadcast_to(mask, (4, n, n)), axes=(1, 2), centered=True)


def coil_maps(angle):
    places = 1.6 * np.exp(1j * (angle + np.pi / 2 * np.arange(4)))
    maps = 1 / (u + 1j * v - places[:, None, None])
    return maps / np.linalg.norm(maps, axis=0)


A = [F @ vstack([Diagonal(coil) for coil in coil_maps(0.3 * i)]) for i in range(4)]
d = np.stack([M @ x.ravel() for M, x in zip(A, volume, strict=True)])
d += 0.005 * rng.standard_normal(d.shape)

result = gpuls.solve_l1(A, d, 0.002, transform=Wavelet((n, n), "haar", 4, pad=False), tol=1e-3)
restored = np.abs(result.x).reshape(volume.shape)
print(result, f"error {np.linalg.norm(restored - volume) / np.linalg.norm(volume):.4f}", sep="\n")

panels = {"zero-filled": np.abs(A[0].H @ d[0]).reshape(n, n)}
panels |= {f"slice {i}": pixels for i, pixels in enumerate(restored)}
_, axes = plt.subplots(1, 5, figsize=(13, 2.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("slices.png", dpi=80)
