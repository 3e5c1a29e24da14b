"""Fill in an image from 40% of its pixels, as a sparse sum of 2-D cosines."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls
from gpuls.operators import DCT, Sampling

v, u = np.mgrid[-1:1:96j, -1:1:96j]
image = np.cos(14 * np.hypot(u - 0.2, v)) * np.exp(-(u**2) - v**2) + 0.5 * np.tanh(8 * (u + v))
seen = np.random.default_rng(0).random(image.shape) < 0.4
seen[30:38, 20:60] = False

synthesis = DCT(image.shape).T
A = Sampling(image.shape, seen) @ synthesis
result = gpuls.solve_l1(A, image[seen], 0.01, tol=1e-4, device="auto")
restored = (synthesis @ result.x).reshape(image.shape)
print(result, f"error {np.linalg.norm(restored - image) / np.linalg.norm(image):.4f}", sep="\n")

panels = {"image": image, "seen": np.where(seen, image, np.nan), "restored": restored}
_, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, vmin=image.min(), vmax=image.max())
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("inpainting.png", dpi=80)
