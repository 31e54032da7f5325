"""The constrained process under a driving field f(y, z, s), where each path finds its own level set."""

import math

import torch
from torch import Tensor

from neuralfe.dynamics.constrained import ConstrainedKernel
from neuralfe.dynamics.kernel import kill
from neuralfe.dynamics.wandering import SpreadStart
from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.systems.calculus import divergence, watching
from neuralfe.systems.problem import Problem
from neuralfe.systems.random_protocols import FeedbackProtocol

_FEWEST_SLIDES = 8


class DrivenKernel(SpreadStart, ConstrainedKernel):
    """Each path has its own "lam", z = ξ(y), with dz = f ds, or −f ds in reverse.

    The work is the fluctuation theorem's, 𝒲 = ∫ (bf·∇V − ∇·(bf)/β) ds with b = a∇ξΨ⁻¹. Between an end's level set and
    its own, a path slides along b without noise; the local mean force then gives the work, Jacobian included.
    """

    @staticmethod
    def schedule(system: Problem, times: Tensor) -> Tensor:
        return system.route(times / system.duration)

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        own = {"lam": self.first_lams(len(x), node, generator, reverse).reshape(len(x), -1)}
        moved, work = self._slide(self.geometry.evaluate(x, node), node["lam"], own["lam"])
        state = super().begin(moved, own, generator, reverse)
        return state | self._own(own["lam"]) | {"log_ratio": kill(state["log_ratio"], ~work.isfinite())}

    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        z, elapsed = state["lam"].reshape(len(noise), -1), there["t"] - here["t"]
        rate, spreading = self._drive(state, z, here["t"])
        ahead = z + elapsed * rate
        reached = super().step(state, noise, here | {"lam": z}, there | {"lam": ahead}, reverse)
        return reached | self._own(ahead) | {"work": reached["work"] - elapsed * spreading / self.system.beta}

    def switch_work(self, state: PathState, end: int) -> Tensor:
        z = state["lam"].reshape(len(state["x"]), -1)
        return self.system.beta * self._slide(state, z, self.system.end(end, z))[1]

    def _own(self, z: Tensor) -> PathState:
        return {"lam": z.reshape(len(z), *self.lams.shape[1:])}

    def _drive(self, state: PathState, z: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """f, (paths, d), and Σ b_γ·∇f_γ, (paths,), in which f depends on y through z too."""
        system, protocol = self.system, self.system.protocol
        assert isinstance(protocol, FeedbackProtocol)
        normals = self.geometry.frame(state).stretch(state["dual"])
        with watching(torch.zeros_like(z)) as shift:
            moved = state["x"] + (normals * shift[..., None]).sum(1)
            rate = protocol.drift(system.unflatten(moved), self._own(z + shift)["lam"], t)
            spreading = divergence(rate, shift)
        return rate.detach(), spreading

    def _slide(self, state: PathState, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Where paths end that slide from z = `first` to `last`, and their work, which is infinite if they fail."""
        slides = max(self.steps // 8, _FEWEST_SLIDES)
        work, here = torch.zeros_like(state["energy"]), {"lam": first}
        for done in range(1, slides + 1):
            there = {"lam": first + (last - first) * (done / slides)}
            reached, _, failed = self.geometry.move(state, torch.zeros_like(state["x"]), here, there)
            assert failed is not None
            work = (work + self.step_work(state, reached, here, there)).masked_fill(failed, math.inf)
            state, here = reached, there
        return state["x"], work.nan_to_num(math.inf, math.inf, math.inf)
