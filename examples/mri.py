"""A head phantom from 15% of its k-space, by wavelets and by total variation."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls
from gpuls.operators import FFT, Wavelet

n, rng = 192, np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
ellipses = [  # brightness, centre and half-axes
    (1.0, 0, 0, 0.72, 0.92), (-0.7, 0, 0.02, 0.67, 0.85), (-0.25, -0.24, 0, 0.13, 0.36),
    (-0.25, 0.24, 0, 0.11, 0.3), (0.3, 0, -0.45, 0.2, 0.2), (0.4, -0.1, 0.58, 0.05, 0.04),
    (0.4, 0.08, 0.58, 0.03, 0.05), (0.2, 0, 0.1, 0.05, 0.05),
]  # fmt: skip
head = sum(level * (np.hypot((u - x) / a, (v - y) / b) < 1) for level, x, y, a, b in ellipses)

k = np.fft.fftfreq(n)
keys = rng.random((n, n)) * (0.02 + np.hypot(k, k[:, None])) ** 2
mask = keys <= np.quantile(keys, 0.15)
A = FFT((n, n), mask)
d = A @ (head + 0.02 * rng.standard_normal((n, n))).ravel()

by_wavelets = gpuls.solve_l1(
    A, d, 0.01, transform=Wavelet((n, n), "haar", pad=False), real=True, tol=1e-3
)
result = gpuls.solve_tv(A, d, 0.005, (n, n), real=True, lb=0, tol=1e-3, device="auto")
restored = result.x.reshape(n, n)
print(result, f"error {np.linalg.norm(restored - head) / np.linalg.norm(head):.4f}", sep="\n")

panels = {
    "measured k-space": np.fft.fftshift(mask),
    "zero-filled": np.abs(A.H @ d).reshape(n, n),
    "wavelets": by_wavelets.x.reshape(n, n),
    "total variation": restored,
}
_, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=0.8)
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("mri.png", dpi=80)
