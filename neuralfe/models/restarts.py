"""Draws for training in which some coordinates are put at far values, whatever the model says of them."""

import torch
from torch import Tensor

from neuralfe.models.autoregressive import Autoregressive
from neuralfe.runtime.noise import integers, uniform

_A_CHILD, _MOST = 0.1, 0.7  # The chance that a coordinate is placed: for each child that needs it; and in all.
_HUB = 16  # Children.
_SPAN, _LEAST, _WIDEST = 4.0, 3.5, 8.0  # In SDs of the first samples; and its limits in those of the latest draws.


class Restarts:
    """KL(q‖p) keeps a parent away from values at which its children fit badly, and so they never learn there.

    That is severe for a hub, whose children's misfits add up, and before a bend. In half of the draws such a parent may
    be put anywhere in a wide range. A conditional's optimum is the same under any law of its parents, so this adds no
    bias. The forces on the placed coordinate and on its own parents, its row of `families`, are not to be used.
    """

    def __init__(self, model: Autoregressive) -> None:
        parents, used, own = model.parents % model.size, model.used, torch.arange(model.size)[:, None]
        children, bent = model.child_counts(), 0 if model.bent is None else model.child_counts(model.bent)
        chances = (_A_CHILD * children.where(children >= _HUB, bent)).clamp(max=min(_MOST, 1 / used.shape[1]))
        # A guess has parents of its own, whose forces would be spoilt too.
        self._chances = chances * ~model.angular * (not (model.dense or model.sparse))
        self.families = torch.cat([own, parents.where(used, own)], 1)
        self._centres, self._spans = torch.zeros(model.size), torch.full((model.size,), _SPAN)
        self._necks = model.necks
        self._span_necks()

    def place(self, noise: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Writes the values to the first half of `noise`, as `fused.explore` takes it. Returns their places."""
        half = noise.shape[-1] // 2
        if not (count := round(float(self._chances.sum()) * half)):
            return self.families[:0, 0], self.families[:0, 0]
        sites = torch.multinomial(self._chances, count, True, generator=generator)
        draws = integers(half, (count,), generator)
        offsets = self._spans[sites] * (2 * uniform((count,), noise, generator) - 1)
        noise[0, sites, draws], noise[1, sites, draws] = -1.0, self._centres[sites] + offsets
        return sites, draws

    def follow(self, u: Tensor) -> None:
        """Keeps the ranges about the second half of the draws `u`, (size, count), as the first samples may be off."""
        if self._chances.any():
            ranked = u[:, u.shape[1] // 2 :][:, :64].sort().values
            low, middle, high = (ranked[:, int(level * ranked.shape[1])] for level in (0.16, 0.5, 0.84))
            self._centres, sds = middle.nan_to_num(), (high - low) / 2
            self._spans = torch.full_like(sds, _SPAN).clamp(_LEAST * sds, _WIDEST * sds).nan_to_num()
            self._span_necks()

    def _span_necks(self) -> None:
        for row, (low, high) in self._necks.items():
            self._centres[row], self._spans[row] = (high + low) / 2, (high - low) / 2
