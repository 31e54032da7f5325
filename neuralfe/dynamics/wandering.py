"""Steps of x and λ together, under a noisy or a feedback protocol."""

import torch
from torch import Tensor

from neuralfe.dynamics.general import Escort, GeneralKernel
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.geometry.matrices import times
from neuralfe.runtime.noise import normal
from neuralfe.systems.alchemical import System
from neuralfe.systems.calculus import divergence, watching
from neuralfe.systems.problem import Problem
from neuralfe.systems.random_protocols import RandomProtocol


class NoisyKernel(GeneralKernel):
    """Each path has its own "lam", which takes Euler steps of dλ = f dt + √(2ε) α dw.

    A step's work, V(x, λ′) − V(x, λ), holds the second order in λ′ − λ, so its sum tends to Stratonovich's integral.
    """

    has_profile = False

    def __init__(self, system: System, steps: int, escort: Escort | None = None) -> None:
        super().__init__(system, steps, escort=escort)
        assert isinstance(system.protocol, RandomProtocol)
        self.protocol = system.protocol
        self.shares_sigma = False
        if system.sigma is not None:  # A σ that follows a rough λ spoils the exact weight, as one that follows x does.
            self.default_weight = "paper"
        x = system.examples[:1]
        self.noise_dim += self.protocol.noise(system.unflatten(x), self.lams[:1].to(x), x.new_zeros(())).shape[-1]

    @staticmethod
    def schedule(system: Problem, times: Tensor) -> Tensor:
        return system.route(times / system.duration)

    def first_lams(self, count: int, node: Node, generator: torch.Generator | None, reverse: bool) -> Tensor:
        return node["lam"].expand(count, *node["lam"].shape).clone()

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        own = {"lam": self.first_lams(len(x), node, generator, reverse)}
        return super().begin(x, node | own, generator, reverse) | own

    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        noise, jolt = noise.tensor_split([self.system.dim], -1)
        lam, length = state["lam"], (there["t"] - here["t"]).abs()
        drift, alpha, work_rate = self.motion(self.system.unflatten(state["x"]), lam, here["t"], reverse)
        own = {"lam": lam + (length * drift + (2 * length).sqrt() * times(alpha, jolt)).reshape(lam.shape)}
        reached = super().step(state, noise, here | {"lam": lam}, there | own, reverse)
        return reached | own | {"work": reached["work"] + length * work_rate}

    def motion(self, x: Tensor, lam: Tensor, t: Tensor, reverse: bool) -> tuple[Tensor, Tensor, Tensor | float]:
        """λ's drift, (paths, m); √ε·α, (paths, m, d); and what is added to the work in unit time."""
        assert not reverse, "Only the fluctuation theorem has a reverse of a random protocol."
        return self.protocol.drift(x, lam, t), self.protocol.noise(x, lam, t), 0.0


class SpreadStart(PhysicalKernel):
    """λ starts at random in both directions, from the Gaussians with `centres` and `spreads`, each (2, *λ's shape): the
    fluctuation theorem is one of densities in λ too.
    """

    has_profile = False
    centres: Tensor
    spreads: Tensor

    def __init__(self, system: Problem, steps: int, centres: Tensor, spreads: Tensor) -> None:
        super().__init__(system, steps)
        self.default_weight = "paper"
        self.register_buffer("centres", centres.to(system.dtype))
        self.register_buffer("spreads", spreads.to(system.dtype))

    def first_lams(self, count: int, node: Node, generator: torch.Generator | None, reverse: bool) -> Tensor:
        end = int(reverse)
        return self.centres[end] + self.spreads[end] * normal((count, *node["lam"].shape), self.centres, generator)

    def log_start_density(self, lam: Tensor, end: int) -> Tensor:
        """Of the λ that paths start with at that end, (paths,), without the powers of 2π."""
        residual = ((lam - self.centres[end]) / self.spreads[end]).double().reshape(len(lam), -1)
        return -residual.square().sum(-1) / 2 - self.spreads[end].double().log().sum()

    def switch_work(self, state: PathState, end: int) -> Tensor:
        """β times the work of taking each path from its own λ to that of an end, at once."""
        return self.system.reduced(state["x"], self.system.end(end, state["x"])) - state["energy"]


class FluctuationKernel(SpreadStart, NoisyKernel):
    """The two processes of the fluctuation theorem. With A = εααᵀ, the reversed λ has the drift −f + 2∇_λ·A.

    The work is the theorem's, 𝒲 = ∫∇_λV∘dλ − ∫div_λ(f − ∇_λ·A) dt/β.
    """

    def motion(self, x: Tensor, lam: Tensor, t: Tensor, reverse: bool) -> tuple[Tensor, Tensor, Tensor | float]:
        with watching(lam.reshape(len(lam), -1)) as point:
            drift, alpha, _ = super().motion(x, point.reshape(lam.shape), t, False)
            spreading = divergence(alpha @ alpha.mT, point, through=True)
            drift = 2 * spreading - drift if reverse else drift
            work_rate = -divergence(drift - spreading, point) / self.system.beta
        return drift.detach(), alpha.detach(), work_rate
