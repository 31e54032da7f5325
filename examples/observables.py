"""The generalised equality: paths that lag behind a moving well still give the end state's averages and samples."""

import torch

import neuralfe as nfe


def energy(x, lam):  # The end state has mean 1 and variance 1/2.
    return ((1 + lam) * (x - lam) ** 2 / 2).sum(-1)


def moments(x):
    return torch.cat([x, (x - 1) ** 2], -1)


system = nfe.System(energy, beta=1.0, start=torch.zeros(1))
result = nfe.jarzynski(system, paths=20_000, steps=64, weight="paper", observable=moments, seed=0)
print("mean and variance:", result.average.value, "±", result.average.stderr)

x, weights = result.samples.x[:, 0], result.samples.weights
print(f"share beyond 1: {weights[x > 1].sum():.3f} with the weights, {(x > 1).float().mean():.3f} without")
