"""MRI from 32 spokes of k-space, with density compensation as the weights of the samples."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls
from gpuls.operators import NUFFT

n, rng = 128, np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
head = 0.9 * (np.hypot(u / 0.75, v / 0.9) < 1) - 0.5 * (np.hypot(u / 0.68, v / 0.83) < 1)
head += 0.4 * (np.hypot(u - 0.2, v + 0.3) < 0.2) - 0.3 * (np.hypot(2 * u + 0.5, v - 0.2) < 0.35)

spokes = np.exp(1j * np.pi * np.arange(32) / 32)[:, None] * np.linspace(-np.pi, np.pi, 2 * n)
A = NUFFT((n, n), np.stack([spokes.real.ravel(), spokes.imag.ravel()], axis=1))
d = A @ head.ravel() + 0.02 * rng.standard_normal(A.shape[0])
area = np.abs(spokes).ravel() * n / (4 * 32)  # of k-space for each sample, in grid cells

result = gpuls.solve_tv(A, d, 0.01, (n, n), sample_weight=area, tol=1e-3)
restored = np.abs(result.x).reshape(n, n)
print(result, f"error {np.linalg.norm(restored - head) / np.linalg.norm(head):.4f}", sep="\n")

panels = {
    "head": head,
    "gridding": np.abs(A.H @ (area * d)).reshape(n, n),
    "total variation": restored,
}
_, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("radial.png", dpi=80)
