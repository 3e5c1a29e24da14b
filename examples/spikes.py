"""Recover 160 spikes among 4096 points from a quarter of their DCT."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls

A, d, lam, signal = gpuls.generators.spikes(4096)
result = gpuls.solve_l1(A, d, lam, device="auto")

# The penalty shrinks the spikes. Least squares on the clear ones undoes that.
limit = np.where(np.abs(result.x) > 0.3, np.inf, 0)
refitted = gpuls.solve_lsq(A, d, lb=-limit, ub=limit).x
error = np.linalg.norm(refitted - signal) / np.linalg.norm(signal)
print(result, f"error {error:.4f}", sep="\n")

panels = {"signal": signal, "least-norm solution": A.T @ d, "l1, then refitted": refitted}
_, axes = plt.subplots(3, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
for ax, (title, x) in zip(axes, panels.items(), strict=True):
    ax.plot(x, linewidth=0.5)
    ax.set_title(title)
plt.savefig("spikes.png", dpi=80)
