"""Reweighted l1 and then debiasing, for 500 signals with their own weights and supports."""

import matplotlib.pyplot as plt
import numpy as np

import gpuls

rng = np.random.default_rng(0)
A = rng.standard_normal((64, 256)) / 8
X = (
    rng.choice([-1, 1], (256, 500))
    * (0.5 + rng.random((256, 500)))
    * (rng.random((256, 500)) < 0.04)
)
D = A @ X + 0.02 * rng.standard_normal((64, 500))

answers = {"lasso": gpuls.solve_l1(A, D, 0.05).x}
x = answers["lasso"]
for _ in range(3):
    x = gpuls.solve_l1(A, D, 0.02, weights=1 / (np.abs(x) + 0.1), x0=x).x
answers["reweighted"] = x

# Least squares on each signal's own support undoes the shrinkage.
reach = np.where(x != 0, np.inf, 0)
result = gpuls.solve_lsq(A, D, lb=-reach, ub=reach)
answers["debiased"] = result.x

errors = {
    name: np.linalg.norm(x - X, axis=0) / np.linalg.norm(X, axis=0) for name, x in answers.items()
}
print(result, f"median error {np.median(errors['debiased']):.4f}", sep="\n")

_, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
for name, error in errors.items():
    ax.hist(error, np.geomspace(0.003, 1, 50), alpha=0.6, label=name)
ax.set(xscale="log", xlabel="relative error", ylabel="signals")
ax.legend()
plt.savefig("reweighting.png", dpi=80)
