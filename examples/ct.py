"""CT from 20 views, by total variation with x >= 0."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls
from gpuls.operators import Radon

n, rng = 128, np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
head = 0.9 * (np.hypot(u / 0.75, v / 0.9) < 1) - 0.5 * (np.hypot(u / 0.68, v / 0.83) < 1)
head += 0.4 * (np.hypot(u - 0.2, v + 0.3) < 0.2) - 0.3 * (np.hypot(2 * u + 0.5, v - 0.2) < 0.35)

A = Radon((n, n), np.arange(0, 180, 9))
sinogram = (A @ head.ravel()).reshape(-1, 20)
sinogram += 0.3 * rng.standard_normal(sinogram.shape)

result = gpuls.solve_tv(A, sinogram, 1.0, (n, n), lb=0, tol=1e-3)
restored = result.x.reshape(n, n)
print(result, f"error {np.linalg.norm(restored - head) / np.linalg.norm(head):.4f}", sep="\n")

panels = {"head": head, "sinogram": sinogram / sinogram.max(), "restored": restored}
_, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1, aspect="auto")
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("ct.png", dpi=80)
