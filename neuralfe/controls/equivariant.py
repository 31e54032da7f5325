"""Controls for particles, built from pair forces, so that they share the symmetries of a fluid or a cluster."""

import math

import torch
from torch import Tensor, nn

from neuralfe.dynamics.space import Node, State
from neuralfe.dynamics.transport import Steering
from neuralfe.systems.problem import Problem

_REACH = 2.25  # In distances between nearest neighbours.
_KNOTS, _RADIAL_BUMPS, _TIME_BUMPS = 48, 12, 6
ALL = False


def _bumps(shares: Tensor, count: int) -> Tensor:
    """(..., count): overlapping Gaussians across [0, 1], which sum to 1."""
    offsets = shares.float()[..., None] * (count - 1) - torch.arange(count, device=shares.device)
    return (-offsets.square()).softmax(-1)


class PairField(nn.Module):
    """v_i = Σ_j φ_{s(i), s(j)}(r_ij, t)·(x_i − x_j)/r_ij, over nearest images, for each of `channels` fields.

    It is a gradient, as the optimal control is. It is unchanged by translation and turns with the configuration, and
    like particles exchange their rows. No parameter depends on the number of particles. Each φ is smooth, ends at a few
    neighbour distances, and is tabulated once for each time, so that a pair costs one look-up.

    Where one species is a solvent, with most of the particles, pairs within it are left out. The cost is then linear
    in its size.
    """

    length: Tensor
    box: Tensor | None
    solutes: Tensor
    rows: Tensor
    radial: Tensor

    def __init__(self, system: Problem, species: Tensor, channels: int) -> None:
        super().__init__()
        self.shape = system.shape
        sizes = species.bincount()
        is_solvent = (len(species) / 2 < sizes[species]) & (sizes[species] < len(species))
        if ALL:
            is_solvent &= False
        solutes = (~is_solvent).nonzero()[:, 0]
        box = system.particles.box
        knots = torch.linspace(0, 1, _KNOTS + 1)
        fixed = {
            "box": None if box is None else box.to(system.dtype)[:, None, None],
            "solutes": solutes,
            "rows": (species[solutes, None] * len(sizes) + species)[..., None] * _KNOTS,
            "radial": _bumps(knots, _RADIAL_BUMPS) * (8 * (1 - knots)).clamp(max=1)[:, None],
        }
        for name, value in fixed.items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("length", torch.ones((), dtype=system.dtype))
        self.adapt(system.examples.cpu())
        self.cost = system.dim * len(solutes)
        self.weights = nn.Parameter(torch.zeros(_TIME_BUMPS, len(sizes) ** 2, _RADIAL_BUMPS, channels))

    def adapt(self, x: Tensor) -> None:
        """Takes the unit of length from flat samples."""
        distances = self._gaps(x[:64], torch.arange(self.shape[0], device=x.device)).norm(dim=0)
        nearest = distances.masked_fill(distances == 0, math.inf).amin(1).median()
        self.length.copy_(nearest if nearest.isfinite() else 1.0)

    def table(self, shares: Tensor) -> Tensor:
        """Each φ and its slope at the knots, for times in [0, 1]: (..., channels, 2, pairs of species × knots)."""
        values = (self.radial @ torch.tensordot(_bumps(shares, _TIME_BUMPS), self.weights, 1)).movedim(-1, -3)
        return torch.stack([values[..., :-1], values.diff()], -3).flatten(-2)

    def forward(self, x: Tensor, table: Tensor) -> Tensor:
        """From flat x to (paths, channels, dim)."""
        gaps = (self._gaps(x, self.solutes) / self.length).float()
        # Softened, so that the field is smooth where two particles coincide.
        distances = (gaps.square().sum(0) + 0.01).sqrt()
        place = (distances * (_KNOTS / _REACH)).nan_to_num(_KNOTS).clamp(max=_KNOTS)
        knot = place.detach().floor().clamp(max=_KNOTS - 1)
        index = (self.rows + knot.long()).flatten().expand(*table.shape[:2], -1)
        value, slope = table.gather(-1, index).unflatten(-1, knot.shape).unbind(1)
        pulls = (torch.addcmul(value, slope, place - knot) / distances)[:, None] * gaps
        field = pulls.sum(2).index_add(2, self.solutes, -pulls.sum(3))
        return field.permute(3, 0, 2, 1).flatten(2).to(x.dtype)

    def _gaps(self, x: Tensor, origins: Tensor) -> Tensor:
        """From each of `origins` to every particle: (d, origins, particles, paths)."""
        y = x.unflatten(-1, self.shape).permute(2, 1, 0).contiguous()
        gaps = y[:, None] - y.index_select(1, origins)[:, :, None]
        if self.box is None:
            return gaps
        return gaps - self.box[..., None] * (gaps.detach() / self.box[..., None]).round()


class EquivariantControl(nn.Module):
    """The control u(x, t) of the physical process: (paths, particles, d) and a 0-d time, to (paths, dim)."""

    def __init__(self, system: Problem, species: Tensor) -> None:
        super().__init__()
        self.duration, self.beta = system.duration, system.beta
        self.field = PairField(system, species, channels=1)
        self.cost = self.field.cost

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        table = self.field.table(torch.as_tensor(t, device=x.device) / self.duration)
        return 10 / (self.beta * self.field.length) * self.field(x.flatten(1), table)[:, 0]


class EquivariantSteering(Steering):
    """Two pair fields: a force, which both directions feel, and an escort, which the backward steps undo."""

    def __init__(self, system: Problem, species: Tensor) -> None:
        super().__init__()
        self.field = PairField(system, species, channels=2)
        self.cost = self.field.cost

    def nodes(self, shares: Tensor) -> Node:
        force, escort = self.field.table(shares).unbind(1)
        force = force * FS * (math.pi * shares.float()).sin().clamp(min=0).sqrt()[:, None, None]
        return {"table": torch.stack([force, escort * (ES / (len(shares) - 1))], 1)}

    def forward(self, state: State, node: Node) -> tuple[Tensor, Tensor, Tensor]:
        force, escort = self.field(state["x"], node["table"]).split(1, 1)
        sizes = torch.stack([node["ahead"], node["behind"]])
        signed = torch.stack([node["ahead"], -node["behind"]])
        nothing = force.new_zeros(1, 2, 1)
        return torch.addcmul(force * sizes, escort, signed if MOB else 1 / signed), nothing, nothing


FS, ES, MOB = 0.5, 32.0, False
