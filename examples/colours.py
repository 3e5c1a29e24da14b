"""Denoising colours that share their edges, from the noise level and with no lam to choose."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls

n, rng = 150, np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
centres = 0.35 * np.exp(2j * np.pi * np.arange(3) / 3)
discs = np.abs((u + 1j * v)[..., None] - centres) < 0.55
inks = np.array([[0.1, 0.35, 0.3], [0.35, 0.15, 0.3], [0.35, 0.3, 0.1]])
picture = 0.95 - discs @ inks
noisy = picture + 0.2 * rng.standard_normal(picture.shape)

# Most 2 x 2 blocks of a picture are flat, so their chequered part is noise. The median of its size
# is 0.6745 standard deviations, and sigma is the length of the noise as a whole.
chequers = (noisy[::2, ::2] - noisy[1::2, ::2] - noisy[::2, 1::2] + noisy[1::2, 1::2]) / 2
deviation = np.median(np.abs(chequers)) / 0.6745
# Edges raise that estimate a little, and too large a sigma costs contrast, so it is shaded down.
sigma = 0.98 * deviation * np.sqrt(noisy.size)

apart = gpuls.solve_tv(None, noisy, None, noisy.shape, axes=(0, 1), sigma=sigma)
result = gpuls.solve_tv(None, noisy, None, noisy.shape, channel_axis=-1, sigma=sigma)
print(f"deviation {deviation:.3f}, which lam = {result.lams:.3f} matches")
print(result, f"error {np.linalg.norm(result.x - picture) / np.linalg.norm(picture):.4f}", sep="\n")

panels = {"noisy": noisy, "each colour apart": apart.x, "colours joined": result.x}
_, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels.clip(0, 1))
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("colours.png", dpi=80)
