"""Polar coordinates for stiff bonds."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

_STIFF = 0.1  # A distance whose spread is below this fraction of its mean is a bond.
_HINGED = 0.4  # The SD of the cosine between two bonds, which is 0.58 at a free joint.
_POLE = 1e-7  # The least sin θ.

Pairs = tuple[tuple[int, int], ...]  # Each particle and its partner, partners first. −1 is the origin.


class Bonds:
    """Points, (count, particles, width), in which a bond's end has ln r, in space artanh(cos θ), and an azimuth.

    If they are `hinged`, θ is measured from the bond before, and the azimuth is a dihedral. That turns each bond
    rigidly, so it leaves the volume as it is.
    """

    def __init__(self, pairs: Pairs, particles: int, hinged: bool) -> None:
        self.hinged, place = hinged, {end: index for index, (end, _) in enumerate(pairs)}
        self.ends, self.partners = torch.tensor(pairs).T
        self.before = torch.tensor([place.get(partner, len(pairs)) for _, partner in pairs])
        self.sums = torch.eye(particles + 1, particles).double()  # The bonds that lead to each particle.
        for end, partner in pairs:
            self.sums[end] += self.sums[partner]

    def vectors(self, points: Tensor) -> Tensor:
        return points[:, self.ends] - pad(points, (0, 0, 0, 1))[:, self.partners]

    def polar(self, points: Tensor) -> Tensor:
        bonds = self.vectors(points)
        lengths = bonds.norm(dim=-1)
        if self.hinged:
            fixed = torch.eye(3).to(bonds).expand(len(bonds), 1, 3, 3)
            along = normalize(bonds, dim=-1)
            across = normalize(torch.linalg.cross(along, torch.cat([along, fixed[:, :, 0]], 1)[:, self.before]), dim=-1)
            axes = torch.cat([torch.stack([along, torch.linalg.cross(across, along), across], 2), fixed], 1)
            bonds = (axes[:, self.before] * bonds[:, :, None]).sum(-1)
        parts = [lengths.log(), torch.atan2(bonds[..., -1], bonds[..., -2])]
        if bonds.shape[-1] == 3:  # A straight chain, as a start or a minimum is, lies at the pole.
            parts.insert(1, (bonds[..., 0] / torch.maximum(bonds[..., 1:].norm(dim=-1), _POLE * lengths)).asinh())
        return points.index_copy(1, self.ends.to(points.device), torch.stack(parts, -1))

    def placed(self, points: Tensor) -> Tensor:
        """The inverse of `polar`."""
        polar = points[:, self.ends].permute(2, 1, 0).contiguous()
        directions = torch.stack([polar[-1].cos(), polar[-1].sin()])
        if len(polar) == 3:
            cosine, sine, ring = polar[1:2].tanh(), 1 / polar[1:2].cosh(), directions
            directions = torch.cat([cosine, sine * ring])
        if self.hinged:
            inwards, across = torch.cat([sine, -cosine * ring]), torch.cat([0 * sine, ring[1:], -ring[:1]])
            directions = self._in_space(torch.stack([directions, inwards, across]))
        bonds = (polar[0].exp() * directions).permute(2, 1, 0)
        return self.sums[:-1].to(points) @ points.index_copy(1, self.ends.to(points.device), bonds)

    def _in_space(self, axes: Tensor) -> Tensor:
        """Each bond's direction, from its `axes` in those of the bond before, (3, 3, bonds, count).

        Each pass doubles the number of bonds whose turns have been multiplied.
        """
        count = len(self.before)
        axes = torch.cat([axes, torch.eye(3).to(axes)[..., None, None].expand(-1, -1, 1, axes.shape[-1])], 2)
        before = pad(self.before, (0, 1), value=count).to(axes.device)
        while (before < count).any():
            axes, before = (axes[:, :, None] * axes.index_select(2, before)).sum(1), before[before]
        return axes[0, :, :-1]


def find_bonds(points: Tensor, slides: bool) -> Pairs:
    """A spanning forest of the stiffest distances, by Prim's rule, grown from the origin or from the held particle."""
    points = pad(points.double(), (0, 0, 0, 1))
    distances = torch.cdist(points, points)
    spread, mean = torch.std_mean(distances, 0)
    # A pair that keeps its direction too is served as well by Cartesian coordinates.
    swing = mean - torch.cdist(points.mean(0), points.mean(0))
    spread = spread.masked_fill(~(spread < torch.minimum(swing, _STIFF * mean)), math.inf).cpu()
    root = 0 if slides else len(spread) - 1
    placed, bonds = [root], []
    left = [particle for particle in range(len(spread) - 1) if particle != root]
    while left:
        block = spread[placed][:, left]
        row, column = divmod(int(block.argmin()), len(left))
        if found := bool(block[row, column] < math.inf):
            bonds.append((left[column], -1 if placed[row] == len(spread) - 1 else placed[row]))
        placed.append(left.pop(column * found))
    return tuple(bonds)


def are_hinged(points: Tensor, pairs: Pairs) -> bool:
    """Whether most bonds keep their angle to the one before, and point in no fixed direction."""
    bonds = Bonds(pairs, points.shape[1], hinged=False)
    along, inner = normalize(bonds.vectors(points), dim=-1), bonds.before < len(pairs)
    if not inner.any():
        return False
    spread = (along[:, inner] * along[:, bonds.before[inner]]).sum(-1).std(0).median()
    return bool(spread < _HINGED and along.mean(0).norm(dim=-1).median() < 0.5)
