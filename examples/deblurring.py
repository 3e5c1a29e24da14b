"""Undo a blur, with a penalty on the picture's total variation."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls
from gpuls.operators import Convolution

v, u = np.mgrid[-1:1:128j, -1:1:128j]
spokes = (np.sin(12 * np.arctan2(v, u)) > 0) & (np.hypot(u, v) < 0.8)
picture = 0.35 + 0.1 * u + 0.5 * spokes

bell = np.exp(-(np.arange(-6, 7) ** 2) / 10)
A = Convolution(picture.shape, np.outer(bell, bell) / bell.sum() ** 2, mode="circular")
d = A @ picture.ravel() + 1e-3 * np.random.default_rng(0).standard_normal(picture.size)

result = gpuls.solve_tv(A, d, 5e-5, picture.shape, tol=1e-2, device="auto")
print(result, f"error {np.linalg.norm(result.x - picture.ravel()) / np.linalg.norm(picture):.4f}")

titles, pictures = ("picture", "blurred", "restored"), (picture, d, result.x)
for ax, title, pixels in zip(plt.subplots(1, 3, figsize=(8, 3))[1], titles, pictures, strict=True):
    ax.matshow(pixels.reshape(picture.shape), cmap="gray", vmin=0.2, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.tight_layout()
plt.savefig("deblurring.png", dpi=80)
