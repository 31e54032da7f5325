"""An escort carries the system along with a moving, stiffening well, so that no work is dissipated."""

import math

import torch

import neuralfe as nfe


def energy(x, lam):
    return ((1 + 3 * lam) * (x - 2 * lam) ** 2 / 2).sum(-1)


def perfect(x, lam, t):  # It moves with the well's centre, and contracts as its width does.
    return 2 - 1.5 * (x - 2 * lam) / (1 + 3 * lam)


system = nfe.System(energy, beta=1.0, start=torch.zeros(1))
exact = math.log(4) / 2
result = nfe.jarzynski(system, escort=perfect, paths=1000, steps=256, seed=0)
print(result, f"exact: {exact:.4f}", sep="\n")
print(f"escorted work: from {result.record.work.min():.3f} to {result.record.work.max():.3f}")

if __name__ == "__main__":
    print(nfe.estimate(nfe.train(system, kind="escort", steps=32, seconds=20, seed=0), paths=10_000, seed=1))
