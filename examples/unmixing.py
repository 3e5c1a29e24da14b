"""Unmix every pixel of a synthetic scene into shares of four materials, in one call."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls

rng = np.random.default_rng(0)
bands = np.linspace(0, 1, 120)[:, None]
spectra = 0.3 + np.exp(-((bands - [0.2, 0.4, 0.55, 0.8]) ** 2) / 0.02)
v, u = np.mgrid[0:6:100j, 0:6:100j]
shares = np.exp(4 * np.stack([np.sin(u), np.cos(v), np.sin(u * v / 4), np.cos(u + v)]))
shares = (shares / shares.sum(axis=0)).reshape(4, -1)
pixels = spectra @ shares + 0.02 * rng.standard_normal((120, 100 * 100))

result = gpuls.solve_lsq(spectra, pixels, A_eq=np.ones((1, 4)), b_eq=[1], lb=0, device="auto")
print(result, f"error {np.linalg.norm(result.x - shares) / np.linalg.norm(shares):.4f}", sep="\n")

_, axes = plt.subplots(1, 5, figsize=(9, 2.1), layout="constrained")
axes[0].plot(bands, spectra)
axes[0].set_title("spectra")
for i, share in enumerate(result.x, start=1):
    axes[i].imshow(share.reshape(100, 100), vmin=0, vmax=1)
    axes[i].set(title=f"share of {i}", xticks=[], yticks=[])
plt.savefig("unmixing.png", dpi=80)
