"""The paper's process on the level sets of a reaction coordinate, by projected Euler steps."""

import torch
from torch import Tensor, nn

from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.mean_force import Diffusive, VaryingDiffusive, diffusive_geometry
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.geometry.matrices import times
from neuralfe.systems.coordinate import CoordinateSystem


class ConstrainedKernel(PhysicalKernel):
    """dy = (−Pa∇V + ∇·(Pa)/β) ds + a∇ξΨ⁻¹ż ds + Pσ(u ds + √(2/β) dw), with σ = sigma(y)/√τ and a = σσᵀ.

    Ψ = ∇ξᵀa∇ξ and P = 1 − a∇ξΨ⁻¹∇ξᵀ. The work is ∫ (local mean force)·dz, by the trapezoid rule, so that a path and
    its reverse do opposite work. Only the part σ⁻¹Pσu of a control counts in the Girsanov log-ratio.
    """

    system: CoordinateSystem
    energy_calls = 1

    def __init__(self, system: CoordinateSystem, steps: int, control: nn.Module | None = None) -> None:
        super().__init__(system, steps, control)
        self.control_size = system.noise_matrix(system.examples[:1]).shape[-1]
        self.default_weight = "paper" if system.sigma_varies else "exact"
        self.cost += system.dim * (system.dim if system.sigma_varies else system.constraints) * 4
        self._geometries: dict[torch.device, Diffusive] = {}

    @property
    def geometry(self) -> Diffusive:
        if self.times.device not in self._geometries:
            self._geometries[self.times.device] = diffusive_geometry(self.system, self.times)
        return self._geometries[self.times.device]

    def adopt(self, state: PathState, u: Tensor) -> Tensor:
        if self.system.sigma is None:
            return u
        return self.geometry.frame(state).shrink(times(self.system.noise_matrix(state["x"]), u))

    def step_work(self, state: PathState, reached: PathState, here: Node, there: Node) -> Tensor:
        return ((state["mean_force"] + reached["mean_force"]) * (there["lam"] - here["lam"])).sum(-1) / 2

    def tally(
        self, state: PathState, reached: PathState, residual: Tensor, here: Node, there: Node, reverse: bool
    ) -> PathState:
        sums = super().tally(state, reached, residual, here, there, reverse)
        if isinstance(self.geometry, VaryingDiffusive):
            slant = self.geometry.log_slant(reached, state) - self.geometry.log_slant(state, reached)
            sums["log_ratio"] = sums["log_ratio"] + slant.nan_to_num(0.0, 0.0, 0.0)
        return sums

    def log_densities(self, trajectory: PathState) -> tuple[Tensor, Tensor]:
        forward, backward = super().log_densities(trajectory)
        if not isinstance(self.geometry, VaryingDiffusive):
            return forward, backward
        early, late = rows(trajectory, slice(None, -1)), rows(trajectory, slice(1, None))
        return forward + self.geometry.log_slant(early, late), backward + self.geometry.log_slant(late, early)
