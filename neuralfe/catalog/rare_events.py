"""Path functionals in double wells, from the start x = −1 and in steps of 0.01."""

import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from neuralfe.catalog.entry import Entry
from neuralfe.systems.functional import PathFunctional

_DT = 0.01


def steered_wells(heights: Sequence[float] = (5.0,), costs: Sequence[float] = (3.0,)) -> Entry:
    """E exp(−Σ costᵢ(Xᵢ − 1)²) at t = 1 in the wells Σ heightᵢ(xᵢ² − 1)², after Nüsken and Richter (2005.05409)."""
    height, cost = torch.tensor(heights), torch.tensor(costs)
    system = PathFunctional(
        lambda x, t: (height.to(x) * (x.square() - 1).square()).sum(-1),
        beta=2.0,
        start=-torch.ones(len(heights)),
        duration=1.0,
        steps=100,
        terminal_cost=lambda x: (cost.to(x) * (x - 1).square()).sum(-1),
    )
    log_z = 0.0
    for (own_height, own_cost), count in Counter(zip(heights, costs, strict=True)).items():
        grid, mass = _spread(own_height, 2.0, 100, 3.0)
        log_z += count * math.log(mass @ (-own_cost * (grid - 1).square()).exp())
    return Entry(system, -log_z / 2)


def crossing(beta: float = 20.0, steps: int = 200) -> Entry:
    """The chance to reach x ≥ 1 in so many steps, over the barrier of (x² − 1)²."""

    def arrived(x: Tensor) -> Tensor:
        return x[:, 0] >= 1

    system = PathFunctional(
        lambda x, t: (x.square() - 1).square().sum(-1),
        beta=beta,
        start=-torch.ones(1),
        duration=steps * _DT,
        steps=steps,
        terminal_cost=lambda x: torch.where(arrived(x), 0.0, math.inf),
        stop=arrived,
    )
    grid, mass = _spread(1.0, beta, steps, 1.0)
    return Entry(system, -math.log(mass[grid >= 1].sum()) / beta)


def _spread(height: float, beta: float, steps: int, absorbing: float) -> tuple[Tensor, Tensor]:
    """Cells' centres, and the chance to end in each, by the transition matrix. From `absorbing` on, paths stay."""
    grid = (torch.arange(-1100, 1100, dtype=torch.float64) + 0.5) / 400

    def step(x: Tensor) -> Tensor:
        return (-beta * (grid - (x - 4 * height * x * (x * x - 1) * _DT)[:, None]).square() / (4 * _DT)).softmax(1)

    matrix = torch.where(grid[:, None] >= absorbing, torch.eye(len(grid)), step(grid))
    mass = step(-torch.ones(1, dtype=torch.float64))[0]
    for _ in range(steps - 1):
        mass = mass @ matrix
    return grid, mass
