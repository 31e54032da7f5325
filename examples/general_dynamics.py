"""Jarzynski's equality with an irreversible flux, a non-square noise matrix that depends on x, and a vector λ."""

import math

import torch

import neuralfe as nfe

MIXING = torch.tensor([[1.0, 0.5, 0.0], [0.0, 0.8, 0.6]])
TURN = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])


def energy(x, lam):  # λ holds the two stiffnesses.
    return (lam * x**2 / 2).sum(-1)


def sigma(x, lam):  # (paths, 2, 3). The drift ∇·a/β is added for you.
    return MIXING * (1 + 0.5 * torch.tanh(x))[..., None]


def flux(x, lam):  # An antisymmetric matrix times ∇V keeps the equilibrium.
    return (lam * x) @ TURN


system = nfe.System(energy, beta=1.0, start=torch.zeros(2), between=([1, 1], [2, 3]), sigma=sigma, flux=flux)
result = nfe.jarzynski(system, paths=2000, steps=64, seed=0)
exact = math.log(2 * 3) / 2
print(result, f"exact: {exact:.4f}", sep="\n")
