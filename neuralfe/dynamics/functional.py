"""Euler's chain of a `PathFunctional`, with a control."""

import torch
from torch import Tensor, nn

from neuralfe.dynamics.gaussians import Gaussian
from neuralfe.dynamics.physical import InformedControl, PhysicalKernel
from neuralfe.geometry.euclidean import Geometry, Node, PathState
from neuralfe.systems.functional import PathFunctional


class Free(Geometry):
    """No equilibrium enters the weights."""

    def log_density(self, state: PathState) -> Tensor:
        return torch.zeros_like(state["energy"])


class FunctionalKernel(PhysicalKernel):
    """ln w = ln dP/dP̄ − cost, and the cost over β is kept as the "work". "moving" is 0 once a path has stopped.

    The chain defines Z, so its force is not capped, and there are no steps back. Near a barrier the optimal step
    is also narrower than the chain's, which no force makes up for. So if it `scales_noise`, a control may change that.
    """

    system: PathFunctional
    has_profile = False

    def __init__(self, system: PathFunctional, control: nn.Module | None = None, scales_noise: bool = False) -> None:
        super().__init__(system, system.steps, control)
        self.energy_calls, self.scales_noise = 1, scales_noise

    @property
    def geometry(self) -> Free:
        return Free(self.system)

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        state = super().begin(x, node, generator, reverse)
        return state | {"girsanov": torch.zeros_like(state["energy"]), "moving": torch.ones_like(x[:, :1])}

    def distribution(self, state: PathState, node: Node, reverse: bool) -> Gaussian:
        drift = state["force"] / self.system.beta
        return Gaussian(node["ahead"] * (drift if self.control is None else drift + state["control"]), node["sd_ahead"])

    def shift(self, state: PathState, node: Node) -> Tensor:
        return super().shift(state, node) * state["moving"] if "control" in state else torch.zeros_like(state["x"])

    def log_ratio(self, state: PathState, node: Node) -> Tensor:
        if (informed := self._scaling) is None:
            return super().log_ratio(state, node)
        surprise, log_gain = state["surprise"], state["log_gain"]
        noise = informed.turned(surprise - self.shift(state, node)) * (-log_gain).exp()
        return state["moving"][:, 0] * ((noise.square() - surprise.square()) / 2 + log_gain).sum(-1)

    @property
    def _scaling(self) -> InformedControl | None:
        return self._informed if self.scales_noise else None

    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        system, moving = self.system, state["moving"] > 0
        if (informed := self._scaling) is not None:
            noise = informed.turned(noise * state["log_gain"].exp(), back=True)
        x = torch.where(moving, state["x"] + self.distribution(state, here, False).draw(noise), state["x"])
        reached = self.geometry.evaluate(x, there)
        reached |= self.annotate(reached, there) | {"moving": (moving & ~system.stops(x)[:, None]).to(x.dtype)}
        shift, work = self.shift(state, here), state["work"]
        if system.running_cost is not None:
            work = work + torch.where(moving[:, 0], system.running(state["x"], here["t"]), 0.0) * (
                here["ahead"] / system.beta
            )
        girsanov = state["girsanov"] + self.log_ratio(state | {"surprise": shift + noise}, here)
        return reached | {"work": work, "girsanov": girsanov, "log_ratio": girsanov - system.beta * work}

    def finish(self, state: PathState) -> PathState:
        work = state["work"] + self.system.terminal(state["x"]) / self.system.beta
        # A path that has paid +∞ weighs nothing, wherever it has gone since. Any other that has overflowed is NaN.
        work = torch.where(state["work"].isposinf(), state["work"], work + 0 * state["x"].sum(-1))
        log_ratio = (state["girsanov"] - self.system.beta * work).masked_fill(work.isposinf(), -torch.inf)
        return state | {"work": work, "log_ratio": log_ratio}
