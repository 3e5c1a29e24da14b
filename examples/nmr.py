"""Find the T2 spectrum of a synthetic NMR decay by regularized NNLS."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls

times, T2 = np.arange(1, 4001) * 5e-4, np.geomspace(1e-3, 10, 120)
kernel = np.exp(-times[:, None] / T2)
spectrum = np.exp(-(np.log(T2 / 0.015) ** 2) / 0.3) + 2 * np.exp(-(np.log(T2 / 0.3) ** 2) / 0.2)
spectrum /= spectrum.sum()
decay = kernel @ spectrum + 1e-4 * np.random.default_rng(0).standard_normal(times.size)

result = gpuls.solve_nnls(kernel, decay, l2=1e-4)
error = np.linalg.norm(result.x - spectrum) / np.linalg.norm(spectrum)
print(result, f"error {error:.4f}", sep="\n")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(times, decay)
left.set(xlabel="time, s", title="decay")
right.semilogx(T2, spectrum, label="true")
right.semilogx(T2, result.x, ".", label="found")
right.set(xlabel="T2, s", title="spectrum")
right.legend()
plt.savefig("nmr.png", dpi=80)
