"""A few Markov chains in a costly state. They take short Hamiltonian paths, and jump to a model's draws."""

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import Geometry, Node, PathState
from neuralfe.mcmc.hamiltonian import leapfrog
from neuralfe.runtime.noise import normal, uniform
from neuralfe.systems.costly import CostlyEnergy

STEPS = 4  # Of one path.
_ACCEPTANCE = 0.7


class _Costly(Geometry):
    """Rⁿ, with every evaluation made through the costly energy, which keeps it."""

    def __init__(self, energy: CostlyEnergy, root: Tensor) -> None:
        super().__init__(energy.system, root)
        self.energy = energy

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        return self.state_of(x, *self.energy(x))

    def state_of(self, x: Tensor, value: Tensor, gradient: Tensor) -> PathState:
        return {"x": x, "energy": value, "gradient": gradient, "force": self.pull(-gradient)}


class FewChains:
    """Each has its own step, since a neck and a mouth need different ones. A unit velocity moves x by `root`."""

    def __init__(self, energy: CostlyEnergy, x: Tensor, root: Tensor, generator: torch.Generator) -> None:
        self.energy, self.root, self.generator = energy, root, generator
        self.x, (self.value, self.gradient) = x, energy(x)
        self.step = torch.full_like(self.value, 0.5)

    def move(self, adapt: float) -> tuple[Tensor, Tensor]:
        """Returns the points on the paths that Metropolis's rule would mostly take, with their energies.

        They are near enough to samples of the state to train on, and have been paid for.
        """
        pick, within, test = uniform((3, len(self.x)), self.x, self.generator)
        size = (self.step * torch.where(pick < 0.15, 0.1**within, 0.6 + 0.8 * within))[:, None]
        geometry, velocity = _Costly(self.energy, self.root), normal(self.x.shape, self.x, self.generator)
        state = geometry.state_of(self.x, self.value, self.gradient)
        before, points, values = self.value + velocity.square().sum(-1) / 2, [], []
        for _ in range(STEPS):
            state, velocity, _ = leapfrog(geometry, state, velocity, size, 1.0, {}, {})
            chance = (before - state["energy"] - velocity.square().sum(-1) / 2).clamp(max=0.0).exp().nan_to_num(0.0)
            points.append(torch.where((test < chance)[:, None], state["x"], self.x))
            values.append(torch.where(test < chance, state["energy"], self.value))
        self._take(test < chance, state["x"], state["energy"], state["gradient"])
        self.step = self.step * (adapt * (pick >= 0.15) * (chance - _ACCEPTANCE)).exp()
        return torch.cat(points), torch.cat(values)

    def jump(self, x: Tensor, value: Tensor, gradient: Tensor, log_ratio: Tensor) -> Tensor:
        """Metropolis's test of one offer to each chain. Returns which were taken."""
        taken = uniform(log_ratio.shape, x, self.generator).log() < log_ratio
        self._take(taken, x, value, gradient)
        return taken

    def _take(self, which: Tensor, x: Tensor, value: Tensor, gradient: Tensor) -> None:
        self.x, self.value = torch.where(which[:, None], x, self.x), torch.where(which, value, self.value)
        self.gradient = torch.where(which[:, None], gradient, self.gradient)

    def retune(self, gradients: Tensor) -> None:
        """Takes the metric from the mean Hessian, ⟨∇V∇Vᵀ⟩. Each gradient counts alike, so that no neck rules it."""
        slopes = gradients @ self.root
        sizes = slopes.square().mean(-1, keepdim=True)
        if not sizes.median() > 0:
            return
        slopes, dim = slopes / sizes.clamp(min=sizes.median()).sqrt(), slopes.shape[1]
        values, axes = torch.linalg.eigh((slopes.T @ slopes + dim * torch.eye(dim).to(slopes)) / (len(slopes) + dim))
        self.root = self.root @ (axes * (values / values.mean()).rsqrt())
