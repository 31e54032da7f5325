"""Posteriors, mixtures and valleys whose normalising constant is known."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from neuralfe.catalog.entry import Entry
from neuralfe.catalog.target import LOG_ROOT_2PI, Target, normal_energy
from neuralfe.exact.quadrature import log_partition
from neuralfe.systems.alchemical import System


@dataclass(frozen=True)
class GaussianMixture(Target):
    """Far-apart Gaussians with weights 1 : 2 : …, and axes of their own with SDs from 0.3 to 1.2."""

    components: int = 10
    dim: int = 16
    spread: float = 3.0  # The SD of the means.

    @cached_property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        """Means (k, dim), matrices that whiten (k, dim, dim), and the log-density at each mean (k,)."""
        rng = np.random.default_rng(0)
        means = self.spread * rng.normal(size=(self.components, self.dim))
        axes = np.linalg.qr(rng.normal(size=(self.components, self.dim, self.dim)))[0]
        log_sds = rng.uniform(math.log(0.3), math.log(1.2), means.shape)
        weights = np.arange(1, self.components + 1)
        peaks = np.log(weights / weights.sum()) - (log_sds + LOG_ROOT_2PI).sum(-1)
        return torch.tensor(means), torch.tensor(axes * np.exp(-log_sds)[:, None]), torch.tensor(peaks)

    def energy(self, x: Tensor) -> Tensor:
        means, whiten, peaks = (part.to(x) for part in self.parameters)
        return -(peaks[:, None] - ((x - means[:, None]) @ whiten).square().sum(-1) / 2).logsumexp(0)

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.dim)

    @property
    def reference(self) -> Normal:
        return Normal(self.start, self.spread + 1)

    @property
    def log_z(self) -> float:
        return 0.0


@dataclass(frozen=True)
class Regression(Target):
    """y ~ N(Xb, v), b ~ N(0, gv), v ~ InvGamma(shape, scale). x is (b, v), and neighbouring columns correlate."""

    columns: int = 11
    rows: int = 40
    correlation: float = 0.9
    g: float = 10.0
    shape: float = 2.0
    scale: float = 1.0

    @cached_property
    def data(self) -> tuple[Tensor, Tensor]:
        rng, index = np.random.default_rng(1), np.arange(self.columns)
        root = np.linalg.cholesky(self.correlation ** np.abs(index[:, None] - index))
        design = rng.normal(size=(self.rows, self.columns)) @ root.T
        response = design @ rng.normal(size=self.columns) + 0.5 * rng.normal(size=self.rows)
        return torch.tensor(design), torch.tensor(response)

    def reference_energy(self, x: Tensor) -> Tensor:
        log_v = x[:, -1].log()
        constant = math.lgamma(self.shape) - self.shape * math.log(self.scale)
        coefficients = normal_energy(x[:, :-1], (log_v[:, None] + math.log(self.g)) / 2).sum(-1)
        return coefficients + (self.shape + 1) * log_v + self.scale / x[:, -1] + constant

    def energy(self, x: Tensor) -> Tensor:
        design, response = (part.to(x) for part in self.data)
        return self.reference_energy(x) + normal_energy(response - x[:, :-1] @ design.T, x[:, -1:].log() / 2).sum(-1)

    @property
    def start(self) -> Tensor:
        return torch.tensor([0.0] * self.columns + [1.0])

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        return torch.tensor([-math.inf] * self.columns + [0.0]), torch.full((self.columns + 1,), math.inf)

    def path_energy(self, x: Tensor, lam: Tensor) -> Tensor:
        """In (b, ln v), which needs no wall. The clamp keeps v finite where the density has long vanished."""
        log_v = x[:, -1:].clamp(-40, 40)
        point = torch.cat([x[:, :-1], log_v.exp()], -1)
        beyond = (x[:, -1:] - log_v).abs()
        return (1 - lam) * self.reference_energy(point) + lam * self.energy(point) + (beyond - log_v)[:, 0]

    def system(self) -> Entry:
        return Entry(System(self.path_energy, beta=1.0, start=torch.zeros(self.columns + 1)), -self.log_z)

    @cached_property
    def log_z(self) -> float:
        """y is Student's t, with 2·shape degrees of freedom."""
        design, response = self.data
        covariance = torch.eye(self.rows, dtype=torch.float64) + self.g * design @ design.T
        shape = self.shape + self.rows / 2
        scale = self.scale + float(response @ torch.linalg.solve(covariance, response)) / 2
        gammas = math.lgamma(shape) - math.lgamma(self.shape) + self.shape * math.log(self.scale)
        return gammas - shape * math.log(scale) - float(covariance.logdet()) / 2 - self.rows * LOG_ROOT_2PI


@dataclass(frozen=True)
class NoisyWalk(Target):
    """sₜ ~ N(sₜ₋₁, q²) from s₀ = 0, and yₜ ~ N(sₜ, r²). x is (ln q, ln r, s), and both logarithms are N(0, 1)."""

    steps: int = 30

    @cached_property
    def data(self) -> Tensor:
        moves, noise = np.random.default_rng(2).normal(size=(2, self.steps))
        return torch.tensor(0.5 * moves.cumsum() + 0.7 * noise)

    def reference_energy(self, x: Tensor) -> Tensor:
        moves = torch.cat([x[:, 2:3], x[:, 2:].diff(dim=-1)], -1)
        return normal_energy(x[:, :2], 0.0).sum(-1) + normal_energy(moves, x[:, :1].clamp(min=-30)).sum(-1)

    def energy(self, x: Tensor) -> Tensor:
        return self.reference_energy(x) + normal_energy(self.data.to(x) - x[:, 2:], x[:, 1:2].clamp(min=-30)).sum(-1)

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.steps + 2)

    @cached_property
    def log_z(self) -> float:
        """The Kalman filter's likelihood, summed over a grid of both scales."""
        grid = torch.linspace(-8, 8, 401, dtype=torch.float64)
        drift, noise = (2 * grid[:, None]).exp(), (2 * grid).exp()
        energy = normal_energy(grid[:, None], 0.0) + normal_energy(grid, 0.0)
        mean = variance = torch.zeros_like(energy)
        for seen in self.data:
            total = variance + drift + noise
            energy = energy + normal_energy(seen - mean, total.log() / 2)
            gain = (variance + drift) / total
            mean, variance = mean + gain * (seen - mean), gain * noise
        return float((-energy).logsumexp((0, 1)) + 2 * (grid[1] - grid[0]).log())


@dataclass(frozen=True)
class GroupMeans(Target):
    """θᵢ ~ N(0, τ²) and yᵢ ~ N(θᵢ, noise²). x is (ln τ, θ). The data allow τ → 0, so the posterior is a funnel."""

    groups: int = 10
    noise: float = 2.5
    prior_sd: float = 1.5  # Of ln τ.

    @cached_property
    def data(self) -> Tensor:
        values = np.random.default_rng(3).normal(size=self.groups)
        return torch.tensor(0.95 * self.noise * values / np.sqrt(np.mean(values**2)))

    def reference_energy(self, x: Tensor) -> Tensor:
        means = normal_energy(x[:, 1:], x[:, :1].clamp(min=-30)).sum(-1)
        return normal_energy(x[:, 0], math.log(self.prior_sd)) + means

    def energy(self, x: Tensor) -> Tensor:
        return self.reference_energy(x) + normal_energy(self.data.to(x) - x[:, 1:], math.log(self.noise)).sum(-1)

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.groups + 1)

    @cached_property
    def log_z(self) -> float:
        def marginal(log_tau: Tensor) -> Tensor:
            log_sd = ((2 * log_tau).exp() + self.noise**2).log() / 2
            return normal_energy(log_tau, math.log(self.prior_sd)) + normal_energy(self.data, log_sd[:, None]).sum(-1)

        return log_partition(marginal, -10 * self.prior_sd, 10 * self.prior_sd, 2000)


@dataclass(frozen=True)
class BentChain(Target):
    """a(x₁ − m)² + b Σ (xᵢ₊₁ − xᵢ²)²: a curved valley, whose last coordinate has a very long tail."""

    length: int = 4
    head: float = 1.5
    centre: float = 0.6
    stiffness: float = 8.0

    def energy(self, x: Tensor) -> Tensor:
        bends = (x[:, 1:] - x[:, :-1].square()).square().sum(-1)
        return self.head * (x[:, 0] - self.centre).square() + self.stiffness * bends

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.length)

    @property
    def reference(self) -> Normal:
        return Normal(self.start, 1.0)

    @property
    def log_z(self) -> float:
        return (
            self.length * math.log(math.pi) - math.log(self.head) - (self.length - 1) * math.log(self.stiffness)
        ) / 2


@dataclass(frozen=True)
class Shells(Target):
    """Two Gaussian shells of radius 2 and width 0.1 about ±3.5 on the first axis, under a uniform prior on [−6, 6]."""

    dim: int = 10

    def energy(self, x: Tensor) -> Tensor:
        across = x[:, 1:].square().sum(-1)
        left, right = (normal_energy(((x[:, 0] - c).square() + across).sqrt() - 2, math.log(0.1)) for c in (-3.5, 3.5))
        return self.dim * math.log(12) - torch.logaddexp(-left, -right)

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.dim)

    @property
    def bounds(self) -> tuple[float, float]:
        return -6.0, 6.0

    @property
    def reference(self) -> Uniform:
        return Uniform(self.start - 6, 6.0, validate_args=False)

    @cached_property
    def log_z(self) -> float:
        """The walls are five widths beyond a shell's nearest point, and cut off less than 10⁻⁸ of it."""
        radial = log_partition(lambda r: normal_energy(r - 2, math.log(0.1)) - (self.dim - 1) * r.log(), 0, 5, 2000)
        sphere = math.log(2) + self.dim / 2 * math.log(math.pi) - math.lgamma(self.dim / 2)
        return math.log(2) + sphere + radial - self.dim * math.log(12)


@dataclass(frozen=True)
class EggBox(Target):
    """ln L = (2 + cos(x/2) cos(y/2))⁵ under a uniform prior on [0, 10π]²: 18 peaks, ten of them cut by the walls."""

    def energy(self, x: Tensor) -> Tensor:
        return 2 * math.log(10 * math.pi) - (2 + (x[:, 0] / 2).cos() * (x[:, 1] / 2).cos()).pow(5)

    @property
    def start(self) -> Tensor:
        return torch.full((2,), 15.0)

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 10 * math.pi

    @property
    def reference(self) -> Uniform:
        return Uniform(torch.zeros(2), 10 * math.pi, validate_args=False)

    @cached_property
    def log_z(self) -> float:
        width = 10 * math.pi / 600
        grid = width * (torch.arange(600, dtype=torch.float64) + 0.5)
        return float((-self.energy(torch.cartesian_prod(grid, grid))).logsumexp(0)) + 2 * math.log(width)
