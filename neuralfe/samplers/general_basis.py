"""A linear ansatz that needs no knowledge of the system."""

import torch
from torch import Tensor

from neuralfe.samplers.ansatz import Basis
from neuralfe.systems.problem import Problem

_TIMES, _POWERS = 4, 5
_FEW = 2  # Coordinates, each of which then has polynomials of its own.


class Polynomials(Basis):
    """Cubics in time, times each of: the powers of a coordinate up to the fourth, the present force, and the `pull`.

    `x` are flat points that paths pass, which set the origin and the unit of the powers.
    """

    is_uniform = False

    def __init__(self, system: Problem, x: Tensor) -> None:
        self.system, self.centre, self.spread = system, x.mean(0), 2 * x.std(0) + 1e-30

    def evaluate(self, x: Tensor, t: Tensor, duration: float) -> tuple[Tensor | None, Tensor]:
        system, x = self.system, self.system.flatten(x)
        y = ((x - self.centre.to(x)) / self.spread.to(x)).clamp(-2, 2)
        fields = torch.stack([y**power for power in range(1 if system.geometry().drifts else _POWERS)], 1)
        if system.dim <= _FEW:
            fields = torch.diag_embed(fields).flatten(1, 2)
        if not system.geometry().constrained:
            node = {"lam": system.schedule(t.detach().double().cpu()[None])[0].to(x)}
            forces = system.geometry().evaluate(x, node)["force"] / system.beta, system.pull(x, t)
            fields = torch.cat([fields, torch.stack(forces, 1)], 1)
        return None, torch.cat([fields * (2 * t / duration - 1) ** power for power in range(_TIMES)], 1)
