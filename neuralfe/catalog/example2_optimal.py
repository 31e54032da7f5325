"""The optimal sampler of Example 2 (the paper's §3.4), from the PDE of its one radial dimension."""

import torch
from torch import Tensor, nn

from neuralfe.catalog.example2 import LENGTH
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.exact.feynman_kac import FeynmanKac
from neuralfe.samplers.maps import StartMap
from neuralfe.samplers.optimal import OptimalControl, OptimalStart
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.coordinate import CoordinateSystem


def along_bond(y: Tensor) -> tuple[Tensor, Tensor]:
    """The length of BC, (paths, 1), and the unit vector that stretches it, (paths, 3)."""
    bond = y * y.new_tensor([1.0, 1.0, 0.0])
    length = bond.norm(dim=-1, keepdim=True)
    return length, bond / length


def stretches(y: Tensor, t: Tensor) -> Tensor:
    """Eight ansatz functions: a force along BC, constant or linear in its length, times a cubic in time."""
    length, direction = along_bond(y)
    powers = (2 * t - 1) ** torch.arange(4, device=y.device)
    return torch.cat([powers.expand(len(y), -1), powers * (length - LENGTH)], 1)[..., None] * direction[:, None]


class _RadialControl(nn.Module):
    def __init__(self, solution: FeynmanKac) -> None:
        super().__init__()
        self.radial = OptimalControl(solution)

    def forward(self, y: Tensor, t: Tensor) -> Tensor:
        length, direction = along_bond(y)
        return self.radial(length.double(), t.double()).to(y) * direction


class _RadialStart(StartMap):
    def __init__(self, solution: FeynmanKac) -> None:
        super().__init__(solution.system)
        self.radial = OptimalStart(solution)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._stretch(z, inverse=False)

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._stretch(x, inverse=True)

    def _stretch(self, y: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        length, direction = along_bond(y)
        moved, log_det = self.radial.inverse(length) if inverse else self.radial(length)
        # On a level set of the angle, δ(θ − θ₀)dy is r dr dy₃.
        return torch.addcmul(y, moved - length, direction), log_det + (moved / length).log()[:, 0]


def optimal_sampler(system: CoordinateSystem, solution: FeynmanKac, steps: int) -> Sampler:
    """Paths of `example2(κ, τ)` from μ₀* under u*. `solution` is that of `radial_system(κ, τ)`."""
    return Sampler(physical_kernel(system, steps, _RadialControl(solution)), _RadialStart(solution))
