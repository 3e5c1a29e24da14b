"""Inpainting patch by patch: one dictionary, and a mask of its own for each of 3,249 patches."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import gpuls

n, rng = 120, np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
picture = 0.5 + 0.25 * np.cos(14 * np.hypot(u, v) ** 2) + 0.15 * np.sin(9 * u)
damaged = np.where(rng.random((n, n)) < 0.5, picture, np.nan)

# The atoms are 8 x 8 cosines at 11 frequencies along each axis. The flat one is not penalised.
waves = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(11)) / 11)
atoms = np.kron(waves, waves)
atoms /= np.linalg.norm(atoms, axis=0)
patches = sliding_window_view(damaged, (8, 8))[::2, ::2].reshape(-1, 64).T

result = gpuls.solve_l1(
    atoms, patches, 0.01, weights=np.arange(121) > 0, sample_weight=~np.isnan(patches)
)

places = sliding_window_view(np.arange(n * n).reshape(n, n), (8, 8))[::2, ::2].ravel()
restored = (np.bincount(places, (atoms @ result.x).T.ravel()) / np.bincount(places)).reshape(n, n)
print(result, f"error {np.linalg.norm(restored - picture) / np.linalg.norm(picture):.4f}", sep="\n")

panels = {"picture": picture, "half of it lost": damaged, "restored": restored}
_, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("patches.png", dpi=80)
