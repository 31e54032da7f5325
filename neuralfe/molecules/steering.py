"""A learned control on a molecule's torsions, which are its slow motions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from neuralfe.controls.networks import Clock, Trunk
from neuralfe.dynamics.space import Node, State
from neuralfe.dynamics.transport import Steering
from neuralfe.molecules.layout import cross, dot
from neuralfe.molecules.rotors import Rotor
from neuralfe.systems.problem import Problem

_WIDTH = 32
_TORQUE, _TURN = 5.0, 2.0  # What an output of 1 means: kT a radian, and radians over the whole path.


class TorsionSteering(Steering):
    """From the sine and cosine of each rotor's dihedral φ_k, and the time, a network gives a torque τ_k and a rate ω_k.

    Both directions feel the force Σ τ_k ∇φ_k. The escort turns each rotor rigidly at the rate ω_k, which strains no
    bond and no angle, and backward steps undo it. Both turn with the molecule, and ignore where it is.
    """

    chains: Tensor
    leads: Tensor
    ends: Tensor
    step: Tensor

    def __init__(self, system: Problem, rotors: Sequence[Rotor]) -> None:
        super().__init__()
        atoms, shape = system.shape[0], system.coordinate_scales().float()
        self.cost = system.dim + _WIDTH
        self.clock = Clock(2 * _WIDTH)
        self.trunk = Trunk(2 * len(rotors), _WIDTH, 2 * len(rotors), depth=3)
        chains = torch.tensor([rotor.dihedral for rotor in rotors]).T
        sides = torch.tensor([[float(atom in rotor.side) for rotor in rotors] for atom in range(atoms)])
        masses = shape[::3, None] ** -2
        constants = {
            "chains": chains,
            "ends": nn.functional.one_hot(chains.flatten(), atoms).T.float(),
            # The two sides turn against each other, and the lighter one the more.
            "leads": sides - (masses * sides).sum(0) / masses.sum(),
            # About the kernel's step along each coordinate, in nm. The network learns what that misses.
            "step": shape * (system.widths.float() / shape).median() / 4,
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def nodes(self, shares: Tensor) -> Node:
        evenly = torch.linspace(0, 1, len(shares), device=shares.device)
        return {"timing": self.clock(evenly), "turn": torch.full_like(evenly, _TURN / (len(shares) - 1))}

    def forward(self, state: State, node: Node) -> tuple[Tensor, Tensor, Tensor]:
        x = state["x"].float().T.unflatten(0, (-1, 3)).transpose(0, 1).contiguous()  # (3, atoms, paths)
        points = [x.index_select(1, atoms) for atoms in self.chains]
        a, b, c = ((points[k + 1] - points[k]).unbind() for k in range(3))
        near, far, squared = cross(a, b), cross(b, c), dot(b, b)
        length, near_area, far_area = squared.sqrt(), dot(near, near) + 1e-10, dot(far, far) + 1e-10
        features = torch.stack([dot(near, far), dot(a, far) * length]) * (near_area * far_area).rsqrt()
        torque, rate = self.trunk(features.flatten(0, 1).T, node["timing"]).T.chunk(2)

        # ∇φ at its four atoms, by the formulas of Blondel and Karplus (1996).
        first = torch.stack(tuple(near)) * (-_TORQUE * torque * length / near_area)
        last = torch.stack(tuple(far)) * (_TORQUE * torque * length / far_area)
        inner = last * (dot(c, b) / squared) - first * (dot(a, b) / squared)
        force = self.ends @ torch.cat([first, inner - first, -inner - last, last], 1)

        spin = torch.stack(b) * (node["turn"] * rate / length)
        spins, offsets = (self.leads @ torch.cat([spin, torch.stack(tuple(cross(spin.unbind(), points[2].unbind())))])).chunk(2)
        escort = torch.stack(tuple(cross(spins.unbind(), x.unbind()))) - offsets

        force, escort = (field.permute(2, 1, 0).flatten(1) for field in (force, escort))
        force, escort = force * (self.step / 2), escort / self.step
        nothing = state["x"].new_zeros(1, 2, 1)
        return torch.stack([force + escort, force - escort], 1).to(nothing), nothing, nothing
