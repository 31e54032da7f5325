"""The way from a model to its state."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.models.base import Model
from neuralfe.systems.problem import Problem


class _Draws(Distribution):
    support = torch.distributions.constraints.real

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        super().__init__(event_shape=torch.Size(shape), validate_args=False)
        self.model, self.device = model, next(iter(model.state_dict().values())).device

    def sample(self, sample_shape: Any = ()) -> Tensor:
        generator = torch.Generator(self.device).manual_seed(int(torch.randint(2**62, ())))
        return self.model.sample(sample_shape[0], generator)[0].reshape(-1, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.model.log_prob(value.reshape(len(value), -1).to(self.device)).detach()


class GeometricPath(Problem):
    """q^{1−λ}·π^λ, from a model q to its state π, in the state's flat coordinates. As Z₀ = 1, ΔF is the state's F."""

    def __init__(self, model: Model) -> None:
        state, particles = model.system, model.system.particles
        super().__init__(
            state.energy,
            beta=state.beta,
            start=_Draws(model, state.shape),
            box=particles.box,
            masses=particles.masses,
            species=particles.species,
            symmetries=particles.symmetries,
            max_heat=state.max_heat,
        )
        self.source, self.state, self.meter = model, state, state.meter
        self.has_forces = state.has_forces

    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        return self.potential(self.flatten(positions), lam)

    def potential(self, x: Tensor, lam: Tensor) -> Tensor:
        if not (self.has_forces or lam.any()):  # Such an energy is dear.
            return -self.source.log_prob(x) / self.beta
        energy = self.state.potential(x, self.state.end(self.source.end, x))
        # A model reaches behind walls, and to where the energy overflows.
        allowed = energy < math.inf
        blend = lam * torch.where(allowed, energy, 0.0) - (1 - lam) * self.source.log_prob(x) / self.beta
        return torch.where(allowed | (lam == 0), blend, torch.where(lam == 1, energy, math.inf))
