"""The necks of hierarchical funnels, which chains neither enter nor leave in time for a first fit.

In a funnel one hub, such as a group-level SD, sets the widths of many children. Their regressions must be exact where
they are narrowest, so they need samples there. Those only start a model, so their law need not be exact.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from neuralfe.runtime.noise import normal
from neuralfe.systems.calculus import value_and_gradient

if TYPE_CHECKING:
    from neuralfe.models.autoregressive import Autoregressive

_CHILDREN, _MOST_HUBS = 4, 8  # The fewest whose width a hub sets; and the hubs that are tried.
_POINTS, _STRIDES = 32, 20  # The most that follow a funnel, and their most steps in each direction.
_DEPTH = 9.0  # Of the hub's log-density, down to which it is followed.
_FAR = 4.5  # In SDs of the samples. A Gaussian has fallen by more than that depth there.
_ALIKE = 0.95  # The fraction of children that must reach the same mode from another sample's place.
_ADDED = 0.25  # Over the number of samples.

Energy = Callable[[Tensor], Tensor]


class Necks(NamedTuple):
    y: Tensor  # The samples with those of the necks, (count, size), in a random order.
    narrowing: Tensor  # The same shape: the factor by which a coordinate is narrower there than usual.
    marginals: dict[int, Tensor]  # Of each hub: rising values, and roughly its log-density at them, (2, sections).

    @property
    def hold_the_samples(self) -> bool:
        """Whether those lie deep in a neck, at whose height the log-density is 0."""
        return any(heights.max() > _DEPTH / 3 for _, heights in self.marginals.values())


class _Section(NamedTuple):
    """The Laplace approximation of the children, given all other coordinates."""

    y: Tensor  # With the children at their modes, (points, size).
    widths: Tensor  # (points, children)
    log_mass: Tensor  # (points,); NaN where Newton's method has not settled, as for children far from Gaussian.


def with_necks(energy: Energy, y: Tensor, strength: sparse.csr_array) -> Necks | None:
    """Adds to the samples `y` points along each funnel that holds mass far beyond them, if there is one.

    The hub is moved in steps, and Newton's method keeps the children at their modes.
    """
    generator, spread = torch.Generator(y.device).manual_seed(0), y.std(0)
    degrees = torch.as_tensor((strength > 0).sum(1))
    fewest = max(_CHILDREN, 2 * int(degrees.median()))
    hubs = degrees.topk(min(_MOST_HUBS, int((degrees >= fewest).sum()))).indices.tolist()
    found, factors, marginals = y, torch.ones_like(y), dict[int, Tensor]()
    added = math.ceil(_ADDED * len(y))
    for hub in hubs:
        middle = y[:, hub].median()
        start = y[(y[:, hub] - middle).abs().argsort()[: len(y) // 4 + 48 : max(len(y) // 4 // _POINTS, 16)]]
        start[:, hub] = middle
        near = [axis for axis in strength[[hub]].indices.tolist() if axis not in hubs]
        children = _narrowed(energy, start[:4], hub, torch.tensor(near, device=y.device).long(), spread)
        sections = _follow(energy, start, hub, children, spread) if len(children) >= _CHILDREN else []
        if any((one.y[0, hub] - middle).abs() > _FAR * spread[hub] for _, one in sections):
            marginals[hub] = y.new_tensor(sorted((float(one.y[0, hub]), height) for height, one in sections)).T
            points, widths, log_masses = map(torch.cat, zip(*(one for _, one in sections), strict=True))
            rows = torch.multinomial(log_masses.isfinite().float(), added, True, generator=generator)
            points, widths, usual = points[rows], widths[rows], spread[children]
            found = torch.cat([found, points.index_add(1, children, widths * normal(widths.shape, y, generator))])
            factors = torch.cat([factors, torch.ones_like(points).index_copy(1, children, usual / widths)])
    if not marginals:
        return None
    rows = torch.randperm(len(found), generator=generator, device=y.device)
    return Necks(found[rows], factors[rows], marginals)


def start_hubs(model: "Autoregressive", marginals: dict[int, Tensor]) -> dict[int, tuple[float, float]]:
    """Lays each hub's components along its marginal, since training cannot move one that far.

    Returns the range of each, with its row and in the model's coordinates.
    """
    ranges, count = {}, model.components
    for hub, (values, heights) in marginals.items():
        row = int(model.order.argsort()[hub])
        values = ((values - model.centre[row]) / model.spread[row]).cpu()
        u = torch.linspace(float(values[0]), float(values[-1]), 64 * count, dtype=torch.float64)
        chances = torch.as_tensor(np.interp(u, values, heights.cpu())).softmax(0)
        # The cube root gives the tail as many components as the bulk.
        parts = (count * (chances.log() / 3).softmax(0).cumsum(0)).long().clamp(max=count - 1)
        masses, sums, squares = (torch.bincount(parts, chances * u**power, count) + 1e-30 for power in range(3))
        means = sums / masses
        sds = 1.5 * (squares / masses - means**2).clamp(min=(u[1] - u[0]) ** 2).sqrt()
        centre, unit = chances @ u, (chances @ (u - chances @ u) ** 2).sqrt()
        model.skip[row], model.skip_bias[row], model.unit[row], model.pace[row] = 0.0, 0.0, float(unit), 1.0
        model.skip_bias[row, 0] = float(centre / unit)
        model.last_bias[row, 2:, 0] = torch.cat([masses.log(), (means - centre) / unit, (sds / unit).log()])
        ranges[row] = float(u[0]), float(u[-1])
    return ranges


def _curvatures(energy: Energy, y: Tensor, children: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The energy, and its first and second derivative in each child. They do not act on each other, so all move."""
    value, gradient = value_and_gradient(energy, y, through=False)
    moved = value_and_gradient(energy, y.index_add(1, children, steps.expand(len(y), -1)), through=False)[1]
    return value, gradient[:, children], (moved - gradient)[:, children] / steps


def _narrowed(energy: Energy, y: Tensor, hub: int, near: Tensor, spread: Tensor) -> Tensor:
    """Those of `near` that are several times as stiff with the hub far to one side as with it far to the other.

    One that its own data hold tightly shows that only farther out, and would block the neck if it were left behind.
    """
    sides = y.repeat(4, 1)
    sides[:, hub] += _FAR * spread[hub] * torch.tensor([1, 4, -1, -4]).repeat_interleave(len(y)).to(y)
    one, other = _curvatures(energy, sides, near, spread[near] / 100)[2].unflatten(0, (2, 2, -1)).median(2).values
    return near[((torch.minimum(one, other) > 0) & ((one / other).log().abs() > 1)).any(0)]


def _section(energy: Energy, y: Tensor, children: Tensor, widths: Tensor) -> _Section:
    for _ in range(3):
        value, slopes, curvatures = _curvatures(energy, y, children, widths / 10)
        convex = (curvatures > 0) & (slopes / curvatures + curvatures).isfinite()
        y = y.index_add(1, children, torch.where(convex, -slopes / curvatures, 0.0))
        widths = torch.where(convex, curvatures.rsqrt(), widths)
    # A sample far up a tail may have an energy in whose rounding every difference is lost.
    settled = (convex & ((slopes * widths).abs() < 1)).all(1) & (value.abs() * torch.finfo(y.dtype).eps < 0.1)
    return _Section(y, widths, torch.where(settled, widths.log().sum(1) - value, math.nan))


def _follow(energy: Energy, y: Tensor, hub: int, children: Tensor, spread: Tensor) -> list[tuple[float, _Section]]:
    """Sections on both sides of `y`, up to a factor of e apart in width, with their log-mass over that at `y`.

    There are none if the children have several modes.
    """
    first = _section(energy, y, children, spread[children])
    other = _section(energy, y.index_copy(1, children, y[:, children].roll(1, 0)), children, spread[children])
    if not (((other.y - first.y)[:, children].abs() < first.widths).double().mean() > _ALIKE):
        return []
    sections, highest = [(0.0, first)], 0.0
    for sign in (1, -1):
        last, last_height, stride = first, 0.0, float(spread[hub])
        for _ in range(_STRIDES):
            moved = last.y.clone()
            moved[:, hub] += sign * stride
            new = _section(energy, moved, children, last.widths)
            # The ratio of the marginals is the mean of these ratios, which lies above their median.
            height = float((new.log_mass - first.log_mass).nan_to_num(-1e9, -1e9, -1e9).quantile(0.8))
            if height < highest - _DEPTH:
                if last_height < highest - _DEPTH / 2 or stride < float(spread[hub]) / 2:
                    break
                stride /= 2  # It has stepped over the end.
                continue
            stride /= max(float((new.widths / last.widths).log().nanmedian().abs()), 0.5)
            sections, highest, last, last_height = [*sections, (height, new)], max(highest, height), new, height
    return [(height, one) for height, one in sections if height > highest - _DEPTH]
