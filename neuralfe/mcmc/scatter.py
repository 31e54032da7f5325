"""Points to descend from, in search of wells that no chain has met."""

from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from neuralfe.geometry.matrices import axis_widths
from neuralfe.mcmc.chains import Chains
from neuralfe.runtime.noise import integers, normal, uniform


def scattered(chains: Chains, starts: Tensor, centres: Sequence[Tensor], count: int) -> Tensor:
    """Some `starts`; some rearranged; and the rest around them, or around the known `centres`, at many scales."""
    generator, dim = chains.generator, starts.shape[1]
    x, noise = starts[integers(len(starts), (count,), generator)], normal((count, dim), starts, generator)
    pick, within = uniform((2, count, 1), x, generator)
    assert chains.geometry.scale is not None
    width = torch.maximum(starts.std(0), axis_widths(chains.geometry.scale) / 4)
    around = x + (pick > 1 / 3) * 0.5 * 60 ** within.square() * width * noise
    x = torch.where(pick < 0.12, _rearranged(x, generator), around)
    if len(centres) < 2:
        return x
    # A few wells span only a few directions, so the cloud about them goes in all: by the metric, or by x's own units.
    middle = torch.stack(list(centres)).mean(0)
    offsets = torch.stack(list(centres)) - middle
    by_metric = chains.geometry.stretch(chains.geometry.shrink(offsets).square().mean().sqrt() * noise)
    cloud = torch.where(pick > 0.8, by_metric, offsets.square().mean(0).sqrt() * noise)
    return torch.where(pick > 0.6, middle + 0.8 * 4**within * cloud, x)


def _rearranged(x: Tensor, generator: torch.Generator) -> Tensor:
    """With two coordinates exchanged, or one or all of opposite sign: the commonest symmetries, however far they go."""
    pair, kind = integers(x.shape[1], (len(x), 2), generator), uniform((len(x), 1), x, generator)
    exchanged = x.scatter(1, pair, x.gather(1, pair.flip(1)))
    flipped = x.scatter(1, pair[:, :1], -x.gather(1, pair[:, :1]))
    return torch.where(kind < 0.6, exchanged, torch.where(kind < 0.8, flipped, -x))


def images(centres: Tensor, widths: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Where a well has a copy, if the exchange of coordinates that best takes a second well to a third is a symmetry.

    That is so for the labels of a mixture, and for like particles. Signs may change too. The wells' `centres` and
    `widths` are (wells, dim).
    """
    found = centres.new_empty(count, centres.shape[1])
    for index, (one, other, third) in enumerate(integers(len(centres), (count, 3), generator).tolist()):
        scales = widths[other, :, None] * widths[one]
        gaps = torch.stack([(centres[other, :, None] - sign * centres[one]).square() / scales for sign in (1, -1)])
        costs = gaps.min(0).values.log1p() + (widths[other, :, None] / widths[one]).log().square()
        rows, columns = linear_sum_assignment(costs.nan_to_num(1e9, 1e9).cpu().numpy())
        flips = gaps[1, rows, columns] + 3**2 < gaps[0, rows, columns]  # Only where it is clear, by three widths.
        found[index] = centres[third, columns] * (1 - 2 * flips)
    return found
