"""Thermodynamic integration, and the mean work of ever slower switches, which tends to it as 1/T."""

import math

import torch

import neuralfe as nfe


def energy(x, lam):
    return ((1 + lam) * (x - 2 * lam) ** 2 / 2).sum(-1)


def well(duration):
    return nfe.System(energy, beta=1.0, start=torch.zeros(1), duration=duration)


exact = math.log(2) / 2
result = nfe.thermodynamic_integration(well(1.0), points=7, seed=0)
print(result, f"exact: {exact:.4f}", sep="\n")

for duration in (5, 20):
    work = nfe.jarzynski(well(duration), paths=4000, steps=20 * duration, seed=0).mean_work
    print(f"T = {duration}: mean work {work:.3f}, T × dissipation {duration * (work - exact):.2f}")
