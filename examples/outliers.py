"""Fit a line through data with gross outliers, and bracket it with quantiles."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls

rng = np.random.default_rng(0)
t, line = np.linspace(0, 10, 300), np.array([1.0, 0.5])
A = np.column_stack([np.ones_like(t), t])
d = A @ line + 0.3 * rng.standard_normal(t.size)
d[rng.choice(np.arange(150, 300), 25, replace=False)] += 12

result = gpuls.solve_lad(A, d)
band = A @ gpuls.solve_quantile(A, d, [0.1, 0.75]).x
print(result, f"error {np.linalg.norm(result.x - line) / np.linalg.norm(line):.4f}", sep="\n")

plt.figure(figsize=(8, 3), layout="constrained")
plt.plot(t, d, ".", color="grey")
plt.plot(t, A @ gpuls.solve_lsq(A, d).x, label="least squares")
plt.plot(t, A @ result.x, label="least absolute deviations")
plt.fill_between(t, *band.T, alpha=0.3, color="C1", label="quantiles 0.1 to 0.75")
plt.legend()
plt.savefig("outliers.png", dpi=80)
