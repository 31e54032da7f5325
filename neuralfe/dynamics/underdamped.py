"""Underdamped Langevin steps for particles, under a learned escort."""

import torch
from torch import Tensor

from neuralfe.dynamics.transport import GuidedKernel, Steering
from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.systems.problem import Problem

# In thermal velocities. A cap that ordinary collisions felt would spoil the leapfrog's conservation of energy.
_LARGEST_KICK = 8.0


class Escorting(Steering):
    """Steering in the system's own units, so that it means the same at any step size."""

    def escort(self, x: Tensor, motion: Tensor | None, node: Node) -> Tensor:
        """What one step adds to flat `x`, (paths, dim).

        On a level set, `motion` is how far the constraint moves each coordinate in one step.
        """
        raise NotImplementedError

    def fields(self, x: Tensor, motion: Tensor | None, node: Node) -> tuple[Tensor | None, Tensor]:
        """An extra force that both directions feel, in kT a length, if there is one; and the escort."""
        return None, self.escort(x, motion, node)


class UnderdampedKernel(GuidedKernel):
    """Leapfrog steps with mean = sd²/2·force ± escort. Backward steps undo the escort.

    Its divergence needs no computing: where it expands the fluid the velocities shrink, and the weight sees that.
    Fluids learn no force: with little friction it acts by changing the paths, which a loss on given paths hardly sees.
    Molecules do, to lower their torsional barriers.
    """

    steering: Escorting

    def __init__(self, system: Problem, steps: int, persistence: float, steering: Steering) -> None:
        super().__init__(system, steps, persistence, steering)
        self.cost += system.dim * system.shape[0] // 2  # The energy's own pairs, which must fit the cache too.

    def nodes(self) -> Node:
        return super().nodes() | {"pace": torch.gradient(self.lams, dim=0)[0]}

    def annotate(self, state: PathState, node: Node) -> PathState:
        motion = self.scale * (node["pace"].reshape(-1, 1) * state["dual"]).sum(1) if "dual" in state else None
        extra, escort = self.steering.fields(state["x"], motion, node)
        force, escort = state["force"] if extra is None else state["force"] + self.scale * extra, escort / self.scale
        sd = torch.stack([node["ahead"], node["behind"]])
        kick = (sd / 2 * force[:, None]).clamp(-_LARGEST_KICK, _LARGEST_KICK)
        return {"mean": sd * kick + torch.stack([escort, -escort], 1), "sd": sd.expand(len(kick), -1, -1)}
