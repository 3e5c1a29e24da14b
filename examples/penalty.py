"""Learn a lasso's weights from examples, by gradient descent through the solver."""

import matplotlib.pyplot as plt
import torch

import gpuls.torch

torch.manual_seed(0)
p, n, count = 24, 60, 400
A = torch.randn(p, n, dtype=torch.float64) / p**0.5
chance = 0.02 + 0.6 * torch.exp(-(((torch.arange(n) - 20) / 6) ** 2))  # unknown to the learner
X = torch.randn(n, 2 * count, dtype=A.dtype) * (torch.rand(n, 2 * count) < chance[:, None])
D = A @ X + 0.01 * torch.randn(p, 2 * count)
seen, held_out = slice(0, count), slice(count, None)
log_weights = torch.zeros(n, dtype=A.dtype, requires_grad=True)


def error(signals):
    x = gpuls.torch.solve_l1(A, D[:, signals], 0.02, weights=log_weights.exp())
    return (x - X[:, signals]).square().sum() / X[:, signals].square().sum()


optimizer, errors = torch.optim.Adam([log_weights], lr=0.1), []
for _ in range(25):
    errors.append(error(held_out).item())
    optimizer.zero_grad()
    error(seen).backward()
    optimizer.step()
print(f"the squared error on held-out signals falls from {errors[0]:.4f} to {errors[-1]:.4f}")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(errors)
left.set(xlabel="step", ylabel="held-out squared error", ylim=0)
right.plot(log_weights.detach().exp(), ".", label="learned weight")
right.plot(chance, label="chance of a non-zero")
right.set(xlabel="variable")
right.legend()
plt.savefig("penalty.png", dpi=80)
