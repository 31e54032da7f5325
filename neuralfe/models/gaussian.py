"""Mixtures of Gaussians."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from neuralfe.models.base import Model
from neuralfe.models.charts import Chart
from neuralfe.models.field import Field
from neuralfe.runtime.noise import normal, uniform
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.problem import Problem

_LOG_TURN = math.log(2 * math.pi)
_FREEDOM = 4  # Of the heavy tails.
_PACE = 4.0  # The weights of the components have farther to move than anything else.


class Gaussian(Model):
    """Σ aₘ N(centreₘ, rootₘ·rootₘᵀ) in a `Chart`, and uniform in its angles.

    A fraction `tails` of each component is Student's distribution instead, so that the weights stay bounded far out.
    """

    name, nudges = "Gaussian", True
    centres: Tensor
    unmixings: Tensor

    def __init__(self, system: Problem, end: int, components: int = 1, tails: float = 0.002) -> None:
        super().__init__(system, end, components=components, tails=tails)
        self.chart, self.tails, self.flexible = Chart(system), tails, components > 1
        self.periodic = bool(self.chart.angular.any())
        size = self.size = 0 if self.periodic else self.chart.size
        self.register_buffer("centres", torch.zeros(components, size, dtype=system.dtype))
        self.register_buffer("unmixings", torch.eye(size, dtype=system.dtype).repeat(components, 1, 1))
        # Corrections in the whitened coordinates, in which all are of one size.
        self.logits = nn.Parameter(torch.zeros(components, dtype=system.dtype))
        self.shifts = nn.Parameter(torch.zeros(components, size, dtype=system.dtype))
        self.mixings = nn.Parameter(torch.zeros(components, size, size, dtype=system.dtype))

    @classmethod
    def suits_state(cls, system: Problem, end: int, x: Tensor) -> bool:
        return not Field.suits_state(system, end, x)

    @classmethod
    @torch.no_grad()
    def fitted(cls, system: Problem, end: int, x: Tensor, **layout: Any) -> Self:
        """By the samples' moments, or by their forces, which give a Gaussian state exactly: whichever fits better."""
        model = cls(system, end, **layout).to(x.device)
        if model.periodic:
            return model
        y = model.encode(x)[0]
        centre, root = moments(y)
        if not system.has_forces:
            return model.placed(centre[None], root[None])
        energy, gradient = value_and_gradient(model.chart.energy(system, end), y, through=False)
        z = torch.linalg.solve_triangular(root, (y - centre).T, upper=False).T
        gradient = gradient.double().nan_to_num(0.0, 0.0, 0.0) @ root
        hessian = torch.linalg.lstsq(z.cpu(), (gradient - gradient.mean(0)).cpu()).solution.to(z)
        values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
        if values[0] > 0.05:
            shift = -(vectors / values) @ vectors.T @ gradient.mean(0)
            by_forces = ((z - shift) @ vectors).square() @ values / 2
            if (energy - by_forces).var() < (energy - z.square().sum(-1) / 2).var() / 2:
                centre, root = centre + root @ shift, root @ (vectors * values.rsqrt())
        return model.placed(centre[None], root[None])

    def adopt(self, x: Tensor, much: bool) -> bool:
        """Training adds no component."""
        return False

    @torch.no_grad()
    def placed(self, centres: Tensor, roots: Tensor) -> Self:
        """With y = centre + root·z in each component; (components, size) and (components, size, size)."""
        self.centres.copy_(centres)
        self.unmixings.copy_(torch.linalg.inv(torch.linalg.qr(roots.double().mT)[1].mT).tril())
        return self

    @torch.no_grad()
    def reweight(self, x: Tensor, log_weights: Tensor) -> None:
        """One step of expectation–maximisation for the aₘ, on weighted samples."""
        fractions = self._each(self.encode(x)[0]).softmax(0).double() @ log_weights.softmax(0)
        self.logits.copy_((fractions.nan_to_num() + 3e-3 / len(fractions)).log() / _PACE)

    @torch.no_grad()
    def distances(self, x: Tensor) -> Tensor:
        """Mahalanobis's, squared, from each component as it was placed: (components, count)."""
        return ((self.encode(x)[0] - self.centres[:, None]) @ self.unmixings.mT).square().sum(-1)

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.chart.encode(x)

    def log_density(self, y: Tensor) -> Tensor:
        if self.periodic:
            return y.new_full((len(y),), -self.chart.size * _LOG_TURN)
        if not (self.flexible or self.tails or self.mixings.requires_grad):  # Annealing's reference, at every force.
            z = (y - self.centres) @ self.unmixings[0].T
            return (self.unmixings[0].diagonal().abs().log().sum() - self.size * _LOG_TURN / 2) - (z * z).sum(-1) / 2
        return self._parts(y)[1].logsumexp((0, 1))

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if self.periodic:
            y = (uniform((count, self.chart.size), self.centres, generator) - 0.5) * (2 * math.pi)
            return self.chart.draw(y, self.log_density(y), generator)
        y = normal((count, self.size), self.centres, generator)
        pick, heavy = uniform((2, count, 1), y, generator)
        y = torch.where(
            heavy < self.tails, y * normal((count, _FREEDOM), y, generator).square().mean(-1, True).rsqrt(), y
        )
        which = (pick > (_PACE * self.logits).softmax(0).cumsum(0)[:-1]).sum(-1)
        return self._from_noise(y, which, generator)

    @torch.no_grad()
    def nudged(self, x: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A Crank–Nicolson step within a component, and at a Student's scale, that are drawn from their posterior."""
        y, steps = self.encode(x)[0], steps.to(x)[:, None]
        if self.periodic:
            y = y + math.pi * steps * normal(y.shape, y, generator)
            return self.chart.draw(y, self.log_density(y), generator)
        (z, parts), rows = self._parts(y), torch.arange(len(y), device=y.device)
        picks = (uniform(rows.shape, y, generator) > parts.flatten(0, 1).softmax(0).cumsum(0)[:-1]).sum(0)
        which, heavy = picks % len(z), picks[:, None] >= len(z)
        z, spread = z[which, rows], normal((len(y), _FREEDOM + self.size), y, generator).square().sum(-1, True)
        scale = torch.where(heavy, (_FREEDOM + z.square().sum(-1, True)) / spread, 1.0).sqrt()
        z = (1 - steps * steps).sqrt() * z + steps * scale * normal(z.shape, z, generator)
        return self._from_noise(z, which, generator)

    def _from_noise(self, y: Tensor, which: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        for index, whitening in enumerate(self._whitenings()):
            rows = slice(None) if len(self.logits) == 1 else which == index
            offsets = torch.linalg.solve_triangular(whitening.T, y[rows] + self.shifts[index], upper=True, left=False)
            y[rows] = self.centres[index] + offsets
        return self.chart.draw(y, self.log_density(y), generator)

    def _whitenings(self) -> Tensor:
        scales = self.mixings.diagonal(dim1=1, dim2=2).exp().diag_embed()
        return (scales + self.mixings.tril(-1) / math.sqrt(self.size)) @ self.unmixings

    def _each(self, y: Tensor) -> Tensor:
        """ln(aₘ·qₘ(y)), (components, count)."""
        return self._parts(y)[1].logsumexp(0)

    def _parts(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """y in each component's whitened coordinates; and `_each`, for the Gaussians and then for any heavy tails."""
        whitenings, size = self._whitenings(), self.size
        z = (y - self.centres[:, None]) @ whitenings.mT - self.shifts[:, None]
        squares = z.square().sum(-1)
        parts = [math.log1p(-self.tails) - size * _LOG_TURN / 2 - squares / 2]
        if self.tails:
            power = (_FREEDOM + size) / 2
            constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM * math.pi)
            parts.append(math.log(self.tails) + constant - power * (squares / _FREEDOM).log1p())
        volumes = whitenings.diagonal(dim1=1, dim2=2).abs().log().sum(-1)
        return z, torch.stack(parts) + ((_PACE * self.logits).log_softmax(0) + volumes)[:, None]


def moments(y: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and a lower triangular root of the covariance, which few samples shrink to its diagonal; in float64."""
    y = y.double()
    spread = y.std(0).clamp(min=1e-30)
    standard, ridge = (y - y.mean(0)) / spread, min((y.shape[1] / len(y)) ** 4 * 16, 1.0) + 1e-10
    correlation = (standard.T @ standard / len(y)).lerp(torch.eye(y.shape[1]).to(y), min(ridge, 1.0))
    return y.mean(0), spread[:, None] * torch.linalg.cholesky(correlation)
