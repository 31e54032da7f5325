"""Which particles are alike, where a system does not say."""

import torch
from torch import Tensor

from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.problem import Problem


@torch.no_grad()
def species_of(system: Problem, most: int) -> Tensor | None:
    """A label from 0 up for each particle, or None if there are more than `most` species, or no particles.

    Without a declaration, two particles are alike if swapping them changes neither the energy, at several λ, nor the
    coordinate. A wrong guess costs a control some of its power, but no weight depends on it.
    """
    particles = system.particles
    if particles.species is not None:
        return particles.species if int(particles.species.max()) < most else None
    if len(system.shape) != 2 or not system.geometry().symmetric:
        return None
    shake = torch.randn(4, system.dim, generator=torch.Generator().manual_seed(0)).to(system.examples)
    x = system.unflatten(system.examples[:1] + shake * system.widths.nan_to_num(posinf=0.0).median().to(shake))
    original = _fingerprint(system, x)
    rounding = 100 * torch.finfo(x.dtype).eps * original.abs()
    labels: list[int] = []
    firsts: list[int] = []
    for particle in range(system.shape[0]):
        for first in firsts:
            swapped = x.clone()
            swapped[:, [first, particle]] = x[:, [particle, first]]
            if ((_fingerprint(system, swapped) - original).abs() <= 1e-4 + rounding).all():
                labels.append(labels[first])
                break
        else:
            if len(firsts) == most:
                return None
            labels.append(len(firsts))
            firsts.append(particle)
    return torch.tensor(labels)


def _fingerprint(system: Problem, x: Tensor) -> Tensor:
    """βV along the route, or βV and ξ as a fraction of its range."""
    x = x.flatten(1)
    lams = system.route(torch.tensor([0.0, 0.4, 1.0], dtype=torch.float64)).to(x)
    if not isinstance(system, CoordinateSystem):
        return torch.cat([system.reduced(x, lam) for lam in lams])
    span = (lams - lams[0]).abs().max().item() or 1.0
    return torch.cat([system.reduced(x, lams[0]), system.values(x).flatten().double() / span])
