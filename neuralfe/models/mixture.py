"""A mixture of autoregressive densities, for a state whose modes tie together coordinates that no force couples."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.base import Model
from neuralfe.models.clusters import clusters
from neuralfe.runtime.noise import uniform
from neuralfe.systems.problem import Problem

_MOST, _FEWEST_SAMPLES = 4, 32  # Components; and the samples that one is fitted to.
_LIGHTEST = 2.0  # ln of the heaviest component's weight over the lightest's, early in training.
_PACE = 4.0  # The weights of the components have farther to move than anything else.


class Mixture(Model):
    """Σ aₘ qₘ. The components share one graph of couplings, and so one `layout`."""

    name, nudges = "autoregressive mixture", True

    def __init__(self, system: Problem, end: int, components: int, **layout: Any) -> None:
        super().__init__(system, end, components=components, **layout)
        self.components: Any = nn.ModuleList(Autoregressive(system, end, **layout) for _ in range(components))
        self.logits = nn.Parameter(torch.zeros(components).float())

    @classmethod
    @torch.no_grad()
    def fitted(cls, system: Problem, end: int, x: Tensor) -> Self:
        return cls.split(Autoregressive.fitted(system, end, x), x)

    @classmethod
    @torch.no_grad()
    def split(cls, whole: Autoregressive, x: Tensor) -> Self:
        """A component for each class of the samples `x` that `whole` was fitted to."""
        labels = _classes(whole.residuals(x).double())
        members = [x[labels == label] for label in labels.unique()]
        members = [part for part in members if len(part) >= _FEWEST_SAMPLES] or [x]
        model = cls(whole.system, whole.end, len(members), **whole.layout).to(x.device)
        for component, part in zip(model.components, members, strict=True):
            component.load_state_dict(whole.state_dict())
            component.regress(part)
        return model

    @torch.no_grad()
    def keep_parts(self) -> None:
        """A component that fits badly loses its weight, and with it the draws from which it would learn."""
        self.logits.clamp_(min=float(self.logits.max()) - _LIGHTEST / _PACE)

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The components' coordinates, side by side. Their volumes differ by constants, which `log_density` adds."""
        encoded = [component.encode(x) for component in self.components]
        return torch.stack([y for y, _ in encoded], 1).flatten(1), encoded[0][1]

    def log_density(self, y: Tensor) -> Tensor:
        return self._each(y).logsumexp(0)

    def _each(self, y: Tensor) -> Tensor:
        """ln(aₘ·qₘ), (components, count)."""
        parts = zip(self.components, y.chunk(len(self.logits), 1), strict=True)
        volumes = torch.stack([component.spread for component in self.components]).double().log().sum(1)
        offsets = (_PACE * self.logits).double().log_softmax(0) + volumes[0] - volumes
        return torch.stack([component.log_density(part) for component, part in parts]) + offsets[:, None]

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        rows = self._pick((_PACE * self.logits)[:, None].expand(-1, count), generator)
        return self._joined([(own, component.sample(len(own), generator)) for component, own in rows])

    @torch.no_grad()
    def nudged(self, x: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Within a component that is drawn from its posterior."""
        rows = self._pick(self._each(self.encode(x)[0]), generator)
        return self._joined([(own, component.nudged(x[own], steps[own], generator)) for component, own in rows])

    def _pick(self, logits: Tensor, generator: torch.Generator) -> list[tuple[Autoregressive, Tensor]]:
        """Each component that is drawn, with the columns of `logits` that have drawn it."""
        which = (uniform(logits.shape[1:], logits, generator) > logits.softmax(0).cumsum(0)[:-1]).sum(0)
        return [(self.components[index], (which == index).nonzero()[:, 0]) for index in which.unique().tolist()]

    def _joined(self, parts: list[tuple[Tensor, tuple[Tensor, Tensor]]]) -> tuple[Tensor, Tensor]:
        order = torch.cat([rows for rows, _ in parts]).argsort()
        x, own = (torch.cat([drawn[k] for _, drawn in parts])[order] for k in range(2))
        return x, self.log_prob(x).masked_fill(~own.isfinite(), math.inf)


def _classes(residuals: Tensor) -> Tensor:
    """A label for each row, by k-means in the directions in which the residuals are correlated beyond chance.

    K classes with different means give K − 1 such directions. Chance reaches Marchenko and Pastur's edge.
    """
    count, size = residuals.shape
    z = ((residuals - residuals.mean(0)) / residuals.std(0).clamp(min=1e-30)).clamp(-4, 4)
    values, vectors = torch.linalg.eigh(z.T @ z / count)
    directions = min(int((values > (1 + math.sqrt(4 * size / count)) ** 2).sum()) + 1, _MOST - 1)
    return clusters(z @ vectors[:, -directions:] * values[-directions:].sqrt(), directions + 1)
