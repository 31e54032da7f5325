"""Coordinates y in which a state has a proper density, and a simple one: free motions and labels are taken out."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.models.bonds import Bonds, are_hinged, find_bonds
from neuralfe.runtime.noise import normal, uniform
from neuralfe.systems.graph import LARGE
from neuralfe.systems.problem import Problem

_TURN = 2 * math.pi
_APART = 1.6  # The mean gap between neighbours over its SD, which is 1 for particles that ignore each other.
_MOST_PARTICLES = 256  # Among which bonds are looked for.


def wrap(angle: Tensor) -> Tensor:
    return angle - _TURN * (angle / _TURN).round()


def has_chart(system: Problem) -> bool:
    turns = "rotation" in system.particles.symmetries
    return not system.geometry().constrained and (not turns or system.shape[1] in (2, 3))


@dataclass(frozen=True)
class Structure:
    """What has been found in a state's samples. x is read as particles of `width` coordinates."""

    width: int = 1
    alike: tuple[tuple[int, ...], ...] = ()  # Sets of particles that are listed in a fixed order.
    bonds: tuple[tuple[int, int], ...] = ()  # Each particle and its partner, partners first. −1 is the origin.
    hinged: bool = False  # As in `Bonds`.

    def plain(self) -> dict[str, Any]:
        return asdict(self)


class Chart:
    """x ↔ y. Those of y's components that are `angular` have the period 2π.

    A box turns into angles. A free translation is removed by holding the first particle, and a free rotation by laying
    the next along the first axis, and the one after it in the first plane. A bond has polar coordinates. Like particles
    are sorted, so that y need only cover one of their orders.
    """

    def __init__(self, system: Problem, structure: Structure | None = None) -> None:
        if not has_chart(system):
            raise InputError("A model with a density needs free x, and rotations in two or three dimensions only.")
        self.structure = structure = structure or Structure()
        self.box, symmetries = system.particles.box, system.particles.symmetries
        self.slides, self.turns = "translation" in symmetries, "rotation" in symmetries
        self.width = system.shape[-1] if system.geometry().symmetric and system.shape else structure.width
        self.particles = system.dim // self.width
        free = self.particles - self.slides
        self.framing = min(free, self.width - 1) if self.turns else 0  # The particles that fix the axes.
        self.size = free * self.width - sum(self.width - 1 - index for index in range(self.framing))
        self.angular = torch.full((self.size,), self.box is not None)
        for particle, _ in structure.bonds:
            self.angular[(particle - self.slides + 1) * self.width - 1] = True
        self.bonds = Bonds(structure.bonds, self.particles, structure.hinged) if structure.bonds else None
        self.log_orders = sum(math.lgamma(len(members) + 1) for members in structure.alike)

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y, (count, size), and ln of y's volume over that of all the x that it stands for."""
        points = self._sorted(x.reshape(len(x), self.particles, self.width))
        points = points - points[:, :1] if self.slides else points
        if self.box is not None:
            points = wrap(points * (_TURN / self.box.to(x)))
        points = points if self.bonds is None else self.bonds.polar(points)
        points = points[:, int(self.slides) :]
        y = self._in_own_axes(points) if self.turns else points.flatten(1)
        return y, self.log_det(y)

    def log_det(self, y: Tensor) -> Tensor:
        log_volume = y.new_full((len(y),), self.log_orders, dtype=torch.float64)
        if self.box is not None:
            log_volume = log_volume + self.particles * float(self.box.log().sum()) - self.size * math.log(_TURN)
        if self.structure.bonds:
            polar = y.unflatten(1, (-1, self.width))[:, [end - self.slides for end, _ in self.structure.bonds]]
            log_volume = log_volume + self.width * polar[..., 0].double().sum(-1)
            if self.width == 3:
                log_volume = log_volume - 2 * polar[..., 1].double().cosh().log().sum(-1)
        if self.framing:
            log_volume = log_volume + self.width * y[:, 0] + math.log(_TURN * (self.width - 1))
        if self.framing == 2:
            log_volume = log_volume + 2 * y[:, 2] + math.log(_TURN)
        return -log_volume

    def decode(self, y: Tensor) -> Tensor:
        """One of the x that y stands for, flat."""
        if self.framing:
            zero, used = torch.zeros_like(y[:, :1]), 1 if self.framing == 1 else 3
            first = [y[:, :1].exp(), *[zero] * (self.width - 1)]
            y = torch.cat([*first, *([y[:, 1:2], y[:, 2:3].exp(), zero] if used == 3 else []), y[:, used:]], 1)
        points = y.reshape(len(y), -1, self.width)
        points = torch.nn.functional.pad(points, (0, 0, 1, 0)) if self.slides else points
        if self.box is not None:
            points = points * (self.box.to(y) / _TURN)
        return (points if self.bonds is None else self.bonds.placed(points)).flatten(1)

    def energy(self, system: Problem, end: int) -> Callable[[Tensor], Tensor]:
        """−ln of the density of y at that `end` of the system, up to Z."""
        return lambda y: system.reduced(self.decode(y), system.end(end, y)) + self.log_det(y)

    def draw(self, y: Tensor, log_density: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Any of the x that y stands for, and its log-density, which is +∞ where y is out of order."""
        points = self.decode(y).reshape(len(y), self.particles, self.width)
        log_density = log_density.double() + self.log_det(y)
        log_density = log_density.masked_fill(~self.is_sorted(y), math.inf)
        points = shuffled(points, self.structure.alike, generator)
        if self.turns:
            axes, triangle = torch.linalg.qr(normal((len(y), self.width, self.width), y, generator))
            # Not `sign`: once in millions of draws, a float32 normal number is exactly 0.
            axes = torch.where(triangle.diagonal(dim1=1, dim2=2)[:, None] < 0, -axes, axes)
            points = points @ torch.cat([axes[..., :1] * torch.linalg.det(axes)[:, None, None], axes[..., 1:]], -1)
        if self.slides and self.box is not None:
            points = points + uniform((len(y), 1, self.width), y, generator) * self.box.to(y)
        return points.flatten(1), log_density

    def is_sorted(self, y: Tensor) -> Tensor:
        """Whether the like particles of each y are in order. If not, it stands for no x."""
        sorted_ = y.new_ones(len(y), dtype=torch.bool)
        for members in map(list, self.structure.alike):
            ranks = self._rank(self.decode(y).reshape(len(y), self.particles, self.width))
            sorted_ &= ~(ranks[:, members].diff(dim=1) < 0).any(1)
        return sorted_

    def _rank(self, points: Tensor) -> Tensor:
        """What like particles are sorted by, (count, particles). No free motion changes it."""
        if self.box is not None:
            return wrap(points[..., 0] * (_TURN / float(self.box[0])))
        if self.turns:
            return (points - points.mean(1, keepdim=True) * self.slides).square().sum(-1)
        return points[..., 0]

    def _sorted(self, points: Tensor) -> Tensor:
        for members in self.structure.alike:
            index = torch.tensor(members, device=points.device)
            order = self._rank(points)[:, index].argsort(1)
            points = points.index_copy(1, index, points[:, index].take_along_dim(order[..., None], 1))
        return points

    def _in_own_axes(self, points: Tensor) -> Tensor:
        length = points[:, 0].norm(dim=-1, keepdim=True)
        first = points[:, 0] / length
        if self.framing == 2:
            along = (points[:, 1] * first).sum(-1, keepdim=True)
            across = points[:, 1] - along * first
            second = across / across.norm(dim=-1, keepdim=True)
            head = [length.log(), along, across.norm(dim=-1, keepdim=True).log()]
            axes = [first, second, torch.linalg.cross(first, second)]
        else:
            head, axes = [length.log()], [first, torch.stack([-first[:, 1], first[:, 0], *first.T[2:]], -1)]
        return torch.cat([*head, (points[:, self.framing :] @ torch.stack(axes, -1)).flatten(1)], 1)


def shuffled(points: Tensor, alike: tuple[tuple[int, ...], ...], generator: torch.Generator) -> Tensor:
    """`points`, (count, particles, width), with the particles of each set in a random order."""
    for members in alike:
        index = torch.tensor(members, device=points.device)
        order = uniform((len(points), len(members)), points, generator).argsort(1)
        points = points.index_copy(1, index, points[:, index].take_along_dim(order[..., None], 1))
    return points


@torch.no_grad()
def like_particles(system: Problem, end: int, x: Tensor) -> Structure:
    """The sets of interacting particles whose exchange leaves the energy of the samples `x` as it is."""
    width = system.shape[-1] if len(system.shape) == 2 and (system.shape[-1] <= 3 or system.geometry().symmetric) else 1
    points, lam = x[:: len(x) // 4 + 1].reshape(-1, system.dim // width, width), system.end(end, x)

    def energies(each: Tensor) -> Tensor:
        return system.reduced(each.reshape(-1, system.dim), lam).reshape(-1, len(points))

    base, left, found = energies(points), torch.arange(points.shape[1], device=x.device), []
    slack = 1e-4 + 30 * torch.finfo(x.dtype).eps * (base.abs() + system.dim)
    for _ in range(8):
        if len(left) < 2 or points.shape[1] > _MOST_PARTICLES:
            break
        first, others, each = left[0], left[1:], torch.arange(len(left) - 1)
        swapped = points.repeat(len(others), 1, 1, 1)
        swapped[each, :, first], swapped[each, :, others] = points[:, others].transpose(0, 1), points[:, first]
        # One sample rules most pairs out.
        same = (system.reduced(swapped[:, 0].flatten(1), lam) - base[0, 0]).abs() <= slack[0, 0]
        if same.any():
            same[same.clone()] = ((energies(swapped[same]) - base).abs() <= slack).all(1)
        members, left = [int(first), *others[same].tolist()], others[~same]
        if len(members) > 1:
            # Were two halves of them independent, moving both would change the energy by the sum of moving each.
            moved, goal, halves = (
                points.repeat(3, 1, 1, 1),
                points.lerp(points.roll(1, 0), 0.5),
                (members[::2], members[1::2]),
            )
            moved[::2, :, halves[0]], moved[1:, :, halves[1]] = goal[:, halves[0]], goal[:, halves[1]]
            one, other, both = energies(moved)
            found += [] if ((both + base - one - other).abs() <= slack).all() else [tuple(members)]
    return Structure(width, tuple(found))


def in_any_order(system: Problem, end: int, x: Tensor, generator: torch.Generator) -> Tensor:
    """Samples with their like particles shuffled. Chains may keep to one order, and Z counts them all."""
    structure = like_particles(system, end, x)
    return shuffled(x.unflatten(1, (-1, structure.width)), structure.alike, generator).flatten(1)


@torch.no_grad()
def find_structure(system: Problem, end: int, x: Tensor) -> Structure:
    """Like particles, or else stiff bonds that swing freely, in the samples `x` of the state at `end`."""
    particles, structure = system.particles, like_particles(system, end, x)
    if structure.width == 1:  # On a line, an order helps only where the particles keep apart.
        gaps = {members: x[:, members].sort(1).values.diff(dim=1) for members in structure.alike}
        apart = (members for members, gap in gaps.items() if (gap.mean(0) / gap.std(0)).median() > _APART)
        structure = replace(structure, alike=tuple(apart))
    if particles.box is not None:  # Without a fixed origin, a box has no first particle.
        return replace(structure, alike=()) if particles.symmetries else structure
    if len(set(particles.symmetries)) == 2 == system.shape[0]:  # A rotation exchanges the two atoms already.
        return replace(structure, alike=())
    if structure.alike or "rotation" in particles.symmetries:
        return structure
    widths = system.shape[-1:] if len(system.shape) == 2 else (3, 2)
    for width in (width for width in widths if width in (2, 3) and system.dim % width == 0):
        points = x[:: len(x) // 256 + 1].reshape(-1, system.dim // width, width)
        # Among the many pairs of a large x that may not be particles at all, a few look like bonds by chance.
        fewest = points.shape[1] / 3 if len(system.shape) != 2 and system.dim > LARGE else 0
        bonds = find_bonds(points, bool(particles.symmetries)) if points.shape[1] <= _MOST_PARTICLES else ()
        if len(bonds) > fewest:
            return Structure(width, bonds=bonds, hinged=width == 3 and are_hinged(points, bonds))
    return structure
