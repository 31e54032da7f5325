"""Example 2 of Hartmann, Schütte and Zhang: three particles in a plane, along the angle between their two bonds."""

import math

import torch
from torch import Tensor

from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem

BETA, EPSILON, LENGTH = 5.0, 0.1, 5.0
ANGLES = (math.pi / 6, math.pi / 2)


def rest_length(theta: Tensor, kappa: float) -> Tensor:
    """Of the bond BC. It grows with the angle, so a fast turn leaves the bond behind."""
    return LENGTH * (1 - kappa / 2) + LENGTH * kappa * theta.sin()


def bending_energy(theta: Tensor) -> Tensor:
    bend = theta - math.pi / 3
    return 10 * (bend.square() - (math.pi / 6) ** 2).square() - 0.3 * bend


def angle(y: Tensor) -> Tensor:
    return torch.atan2(y[:, 1], y[:, 0])


def example2(kappa: float = 0.6, tau: float = 1.0) -> CoordinateSystem:
    """B sits at the origin, C at (y₁, y₂) and A at (y₃, 0). The angle ABC turns from π/6 to π/2."""

    def energy(y: Tensor) -> Tensor:
        across, up, other_bond = y.unbind(-1)
        theta = torch.atan2(up, across)
        stretch = torch.hypot(across, up) - rest_length(theta, kappa)
        return (stretch.square() + (other_bond - LENGTH).square()) / (2 * EPSILON) + bending_energy(theta)

    start = LENGTH * torch.tensor([math.cos(ANGLES[0]), math.sin(ANGLES[0]), 1.0])
    return CoordinateSystem(energy, angle, beta=BETA, start=start, between=ANGLES, tau=tau, period=2 * math.pi)


def exact_profile(theta: Tensor, kappa: float = 0.6) -> Tensor:
    """F(θ) − F(π/6). The Gaussian integral over r dr gives Q(θ) ∝ rest length × e^{−β·bending energy}."""
    angles = torch.cat([theta.new_tensor(ANGLES[:1]), theta.reshape(-1)])
    free_energy = bending_energy(angles) - rest_length(angles, kappa).log() / BETA
    return (free_energy[1:] - free_energy[0]).reshape(theta.shape)


def radial_system(kappa: float = 0.6, tau: float = 1.0) -> System:
    """The same process and the same work for the length r of BC alone, with the angle as λ.

    The other bond does no work, and the geometric drift 1/βr becomes the term −ln(r)/β of the energy.
    """

    def energy(x: Tensor, theta: Tensor) -> Tensor:
        r = x[:, 0]
        stretch = r - rest_length(theta, kappa)
        return stretch.square() / (2 * EPSILON) + bending_energy(theta) - r.clamp(min=1e-30).log() / BETA

    def sigma(x: Tensor, theta: Tensor) -> Tensor:
        return x.new_full((len(x), 1, 1), tau**-0.5)

    start = torch.tensor([LENGTH], dtype=torch.float64)
    return System(energy, beta=BETA, start=start, between=ANGLES, sigma=None if tau == 1 else sigma)
