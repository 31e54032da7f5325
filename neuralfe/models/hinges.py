"""Networks whose location is a spline in one parent, for coordinates that follow a curve."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from neuralfe.models.autoregressive import Autoregressive

_NUMBERS, _FEWEST = 2**18, 256  # In the samples of all regressions; and the samples of one.
_SPAN, _SHARPNESS = 3.0, 1.3  # The knots lie within so many SDs; and a hinge's slope times their spacing.
_TRIAL, _OTHERS = 4, 3  # Knots that find the parent; and the hidden units that are left to the other parents.
# The most of a line's residual variance that a curve leaves: in one coordinate, or else in so large a fraction of all.
_CLEAR, _SLIGHT, _MANY = 0.6, 0.9, 0.25


def fit_hinges(model: "Autoregressive", x: Tensor) -> None:
    """After `regress`. Marks the coordinates that a spline fits clearly better than a line as `bent`, and fits them.

    Hidden units become hinges at even knots, and the location's weights on them come from least squares. Random units
    are nearly collinear, so training would take thousands of updates to get as far. Where many coordinates are bent all
    count as such, since the samples may not have reached the others' bends.
    """
    table, values = model.columns(model.encode(x[: max(_NUMBERS // model.size, _FEWEST)])[0])
    site = model.network(table)
    count, shrink = site.features.shape[1] // 2, (-site.first_log_scale).exp()
    near, target = site.near[:, :count], values[:, None] * shrink
    line = torch.cat([site.features[:, :count], torch.ones_like(target)], 1) * shrink
    # Each parent's own direction among the whitened features.
    axes = nn.functional.normalize(torch.linalg.pinv(model.whitening), dim=2)

    def left_by(axis: Tensor) -> Tensor:
        slopes, biases = _hinges(_TRIAL, axis)
        return _ridge(line, _units(slopes, biases, near), target)[1]

    left, best = torch.stack([left_by(axis) for axis in axes.unbind(1)]).min(0)
    left = left / _ridge(line, line[:, :0], target)[1]
    bent = model.used.any(1) if (left < _SLIGHT).double().mean() > _MANY else left < _CLEAR
    if not bent.any():
        return
    model.bent, knots = bent, model.width - _OTHERS * (count > 1)
    slopes, biases = _hinges(knots, axes[bent, best[bent]])
    model.first[bent, :knots] = nn.functional.pad(slopes, (0, model.first.shape[2] - count))
    model.first_bias[bent, :knots] = biases
    units = _units(model.first[bent], model.first_bias[bent], site.near[bent])
    weights, variance = _ridge(line[bent], units, target[bent])
    spread = variance.sqrt().clamp(min=1e-4)[:, None]
    model.unit[bent] *= spread[:, None]
    regressed = weights[:, : count + 1] / (model.unit * model.pace)[bent, 0]
    model.skip[bent, 0] = nn.functional.pad(regressed[:, :-1], (0, count))
    model.skip_bias[bent, 0], model.last[bent, 0] = regressed[:, -1:], weights[:, count + 1 :] / spread
    model.reach[bent, 0, count:] = 0.0


def _hinges(count: int, axes: Tensor) -> tuple[Tensor, Tensor]:
    """The first layer of `count` units along `axes`, (size, inputs). Each faces outwards, so that few overlap."""
    knots = _SPAN * (2 * (torch.arange(count).to(axes) + 0.5) / count - 1)
    slopes = torch.where(knots > 0, 1.0, -1.0) * (_SHARPNESS * count / (2 * _SPAN))
    return slopes[:, None] * axes[:, None], (-slopes * knots)[:, None].expand(len(axes), -1, -1)


def _units(slopes: Tensor, biases: Tensor, inputs: Tensor) -> Tensor:
    """As the last layer sees them."""
    return 0.4 * nn.functional.silu(torch.baddbmm(biases, slopes, inputs))


def _ridge(line: Tensor, units: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Weights on the rows of `line`, and on the `units` under a standard normal prior; and the residual variance."""
    design = torch.cat([line, units], 1).double()
    prior = design.new_tensor([1e-6] * line.shape[1] + [1.0] * units.shape[1]).diag()
    weights = torch.linalg.solve_ex(design @ design.mT + prior, design @ target.double().mT)[0].nan_to_num(0, 0, 0)
    return weights[..., 0].float(), (target - weights.mT @ design).var(-1)[:, 0].float()
