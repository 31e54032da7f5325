"""An autoregressive density for coordinates that slide over evenly spaced wells, as atoms do on a substrate."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from neuralfe.models.autoregressive import Autoregressive, Rows
from neuralfe.models.charts import Chart
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.problem import Problem

_POINTS, _REACH = 96, 5.0  # Of a scan along one axis, and its half-length in SDs.
_CYCLES = torch.arange(2.5, 32, 0.02, dtype=torch.float64)  # In one scan.
_PURE = 0.7  # The part of the force's ripple that one sinusoid must explain.
_DEEP = 0.2  # The samples' mean resultant about the wells.
_TRIED = 8  # Axes that decide whether there are any ripples.
_UNIFORM = math.sqrt(12)  # Gives a phase from −½ to ½ unit variance.


class Washboard(Autoregressive):
    """Each conditional is centred on the well nearest its regression, with a component for it and for each neighbour.

    The network also sees where between two wells the regression falls, which it could not learn from the parents.
    """

    name = "autoregressive on a washboard"
    extra_features, fewest_components = 2, 6
    fitting_evaluations = 2 * _POINTS
    period: Tensor  # (size, 1, 1), in u; 0 for an axis without ripples.
    well: Tensor

    def __init__(self, system: Problem, end: int, **layout: Any) -> None:
        super().__init__(system, end, **layout)
        self.register_buffer("period", torch.zeros_like(self.unit))
        self.register_buffer("well", torch.zeros_like(self.unit))

    @classmethod
    def suits_state(cls, system: Problem, end: int, x: Tensor) -> bool:
        chart = Chart(system)
        if chart.angular.any():
            return False
        axes = torch.linspace(0, chart.size - 1, min(chart.size, _TRIED)).long().to(x.device)
        return bool((_ripples(system, end, chart, x, axes)[0] > 0).double().mean() > 0.25)

    @classmethod
    @torch.no_grad()
    def fitted(cls, system: Problem, end: int, x: Tensor) -> Self:
        model = super().fitted(system, end, x)
        period, resultant = _ripples(system, end, model.chart, x, model.order)
        rows, unit = (period > 0) & ~model.angular & (not model.turned), model.unit[:, 0]
        period, resultant = period[rows], resultant[rows]
        well = period * resultant.angle() / (2 * math.pi)
        model.period[rows, 0, 0] = (period / model.spread[rows]).float()
        model.well[rows, 0, 0] = ((well - model.centre[rows]) / model.spread[rows]).float()
        model.reach[rows, 1] = 0.0
        # In units of the regression's residual: a narrow component at each well, and a wide one for the barriers.
        spacing, count = model.period[rows, 0] / unit[rows], model.components - 1
        wells = spacing * (torch.arange(count, device=x.device) - count // 2)
        width = spacing * (-2 * resultant.abs().float().log()[:, None]).sqrt() / (2 * math.pi)
        wide = torch.zeros_like(spacing)
        heads = [wide, wide, (-wells.square() / 2).clamp(min=-8), wide - 2, wells, wide, width.log() + 0 * wells, wide]
        model.last_bias[rows, :, 0] = torch.cat(heads, 1)
        model.odds[rows, :count, -2] = (wells * spacing / (2 * _UNIFORM)).clamp(-2, 2)
        return model

    def _centred(self, location: Tensor, rows: Rows, features: Tensor) -> tuple[Tensor, Tensor]:
        rippled, well = self.period[rows] > 0, self.well[rows]
        turns = (location - well) / self.period[rows].masked_fill(~rippled, 1.0)
        nearest = turns.detach().round()
        phase = _UNIFORM * (turns - nearest) * rippled
        origin = torch.where(rippled, well + self.period[rows] * nearest, location)
        return origin, torch.cat([features, phase, 0.4 * phase * phase], 1)


def _ripples(system: Problem, end: int, chart: Chart, x: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """The period of the force along each of the chart's `axes`, or 0; and the samples' mean of e^{2πiy/period}."""
    y, lam = chart.encode(x)[0], system.end(end, x)
    along, reach = torch.linspace(-1, 1, _POINTS).double(), _REACH * y[:, axes].std(0)
    slopes = []
    for axis, length in zip(axes.tolist(), reach, strict=True):
        points = y[:1].repeat(_POINTS, 1)
        points[:, axis] += length * along.to(y)
        gradient = value_and_gradient(lambda at: system.reduced(chart.decode(at), lam), points, through=False)[1]
        slopes.append(gradient[:, axis].nan_to_num(0.0, 0.0, 0.0).double().cpu())
    trend = torch.linalg.qr(along[:, None] ** torch.arange(4.0))[0]
    detrend, angles = torch.eye(_POINTS) - trend @ trend.T, math.pi * _CYCLES[:, None] * along
    ripple = torch.stack(slopes) @ detrend
    # The scan is symmetric, so cosines and sines stay orthogonal.
    waves = torch.nn.functional.normalize(torch.stack([angles.cos(), angles.sin()]) @ detrend, dim=-1)
    power, best = (waves @ ripple.T).square().sum(0).max(0)
    period = 2 * reach.double() / _CYCLES[best].to(y.device)
    resultant = (2j * math.pi * y[:, axes].double() / period).exp().mean(0)
    pure = (power > _PURE * ripple.square().sum(-1)) & (best > 0)
    return period * (pure.to(y.device) & (resultant.abs() > _DEEP)), resultant
