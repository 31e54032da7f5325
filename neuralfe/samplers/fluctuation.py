"""The weights of the fluctuation theorem, which holds under feedback too."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from neuralfe.dynamics.wandering import SpreadStart
from neuralfe.geometry.euclidean import PathState
from neuralfe.samplers.sampler import Sampler, WeightedPaths


class FluctuationSampler(Sampler):
    """A path starts from x ~ μ₀ and λ ~ ρ₀, and its reverse from μ₁ and ρ₁. By the theorem, their densities' ratio is

        w = e^{−β(𝒲 + S)}·ρ₁(λ(T))/ρ₀(λ(0)),    E[w] = e^{−βΔF},

    where S is the work of the two switches, from λ₀ to λ(0) and from λ(T) to λ₁. That w is in `intermediates`. It has a
    bias of the order of the step; `log_weight` is NaN, since no weight is exact here.
    """

    kernel: SpreadStart

    def run(
        self, starts: Tensor, generator: torch.Generator | None, *, reverse: bool = False, **options: Any
    ) -> WeightedPaths:
        begin, end = (1, 0) if reverse else (0, 1)
        first: PathState = {}

        def keep_first(index: int, state: PathState) -> None:
            if not first:
                first.update(state)

        options["observers"] = [keep_first, *options.get("observers", ())]
        paths = super().run(starts, generator, reverse=reverse, **options)
        log_weight = self._log_level(paths.last, end) - self._log_level(first, begin)
        log_weight = log_weight - self.system.beta * paths.last["work"]
        dead = paths.last["log_ratio"].isneginf() | first["energy"].isposinf() | log_weight.isposinf()
        intermediates = log_weight.masked_fill(dead, -torch.inf)[None]
        return dataclasses.replace(
            paths, log_weight=torch.full_like(log_weight, torch.nan), intermediates=intermediates
        )

    def _log_level(self, state: PathState, end: int) -> Tensor:
        """ln of the end's start density, e^{−βV(x, λ_end)}·ρ(λ), over e^{−βV(x, λ)}."""
        return self.kernel.log_start_density(state["lam"], end) - self.kernel.switch_work(state, end)
