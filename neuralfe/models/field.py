"""A Gaussian of many coordinates, whose precision is as sparse as the energy's couplings."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.geometry.roots import Root, damped_root
from neuralfe.models.base import Model
from neuralfe.models.charts import Chart
from neuralfe.runtime.noise import normal
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.graph import LARGE, find_graph, thermal_widths
from neuralfe.systems.problem import Problem

_FORCES = 8  # For each sample that it is fitted to.


class Field(Model):
    """y = centre + widths·L⁻ᵀz in a `Chart`, with white noise z: a Gaussian Markov random field (Rue and Held, 2005).

    LLᵀ is the mean Hessian, and the centre is where that makes the mean force vanish. So it is exact for a Gaussian
    state, whether or not the samples are in equilibrium.
    """

    name, nudges, flexible = "sparse Gaussian", True, False
    centre: Tensor
    widths: Tensor

    def __init__(self, system: Problem, end: int, entries: int = 0) -> None:
        super().__init__(system, end, entries=entries)
        self.chart = Chart(system)
        size = self.chart.size
        starts, columns = torch.zeros(size + 1, dtype=torch.long), torch.zeros(entries, dtype=torch.int32)
        root = Root(torch.arange(size), starts, columns, torch.zeros(entries).float(), torch.ones(size).float())
        own = {"centre": torch.zeros(size, dtype=system.dtype), "widths": torch.ones(size, dtype=system.dtype)}
        for name, value in (own | root._asdict()).items():
            self.register_buffer(name, value)
        self.register_load_state_dict_post_hook(_check_rows)

    @property
    def root(self) -> Root:
        return Root(*map(self.get_buffer, Root._fields))

    @classmethod
    def suits_state(cls, system: Problem, end: int, x: Tensor) -> bool:
        return system.dim > LARGE and system.has_forces and system.particles.box is None

    @classmethod
    @torch.no_grad()
    def fitted(cls, system: Problem, end: int, x: Tensor) -> Self:
        chart = Chart(system)
        energy, y = chart.energy(system, end), chart.encode(x)[0]
        gradient = value_and_gradient(energy, y[:512], through=False)[1].nan_to_num(0.0, 0.0, 0.0)
        widths = thermal_widths(y, gradient)
        graph = find_graph(energy, y, widths, _FORCES * len(x))
        generator = torch.Generator(x.device).manual_seed(0)
        root = damped_root(graph.mean_hessians(energy, y, widths, _FORCES * len(x), generator))
        model = cls(system, end, 0 if root is None else len(root.values)).to(x.device)
        for own, found in zip(model.root, root or (), strict=False):
            own.copy_(found)
        model.widths.copy_(widths)
        model.centre.copy_(y[:512].mean(0) - widths * model.root.stretch(model.root.pull(widths * gradient.mean(0))))
        return model

    @torch.no_grad()
    def by_moments(self, x: Tensor) -> tuple[Self, Self]:
        """Two others, for a state that is far wider than its curvature says. Both have the mean of the samples `x`.

        One is this, at their size. The other has independent coordinates, at their spreads.
        """
        y, scaled, plain = (
            self.encode(x)[0],
            copy.deepcopy(self, {id(self.system): self.system}),
            type(self)(self.system, self.end),
        )
        for model in (scaled, plain.to(x.device)):
            model.centre.copy_(y.mean(0))
        scaled.widths *= scaled._noise_of(y).square().mean(1).median().sqrt()
        plain.widths.copy_(y.std(0).clamp(min=1e-30))
        return scaled, plain

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.chart.encode(x)

    def log_density(self, y: Tensor) -> Tensor:
        return self._log_density_of(self._noise_of(y))

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._from_noise(normal((count, len(self.centre)), self.root.values, generator), generator)

    @torch.no_grad()
    def nudged(self, x: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A Crank–Nicolson step."""
        z, steps = self._noise_of(self.encode(x)[0]), steps.to(x)[:, None]
        return self._from_noise((1 - steps * steps).sqrt() * z + steps * normal(z.shape, z, generator), generator)

    def _noise_of(self, y: Tensor) -> Tensor:
        return self.root.shrink((y - self.centre) / self.widths)

    def _from_noise(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        y = torch.addcmul(self.centre, self.widths, self.root.stretch(z).to(self.centre))
        return self.chart.draw(y, self._log_density_of(z), generator)

    def _log_density_of(self, z: Tensor) -> Tensor:
        volume = (self.root.diagonal.double() / self.widths).log().sum() - z.shape[1] * math.log(2 * math.pi) / 2
        return volume - z.square().sum(-1).double() / 2


def _check_rows(model: Field, _: object) -> None:
    if not model.root.is_sound():
        raise InputError("The saved model refers to a coordinate that it lacks, so it is damaged. Train again.")
