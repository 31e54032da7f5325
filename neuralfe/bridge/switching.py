"""Annealed importance sampling between a model and its state (Neal, Stat. Comput. 11, 125)."""

import math

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.schedules import Listed
from neuralfe.mcmc.tempering import DeadEndError, Leg, smc
from neuralfe.models.base import Model
from neuralfe.models.path import GeometricPath

_EVEN = 0.25  # The part of the stages that stay where the pilot had them, since its variances are noisy.


class Switch:
    """So many `stages` through q^{1−t}·π^t, each with one Metropolis move of at most `longest` steps.

    The stages and their step sizes are fixed before any switch that counts, and the way back takes the same.
    """

    def __init__(self, model: Model, chains: Chains, stages: int, longest: int) -> None:
        self.path, self.chains, self.stages, self.longest = GeometricPath(model), chains, stages, longest
        self.fractions, self.sizes = np.linspace(0, 1, stages + 1), np.full(stages + 1, chains.step)

    def __call__(self, x: Tensor, begin: int) -> tuple[Tensor, Tensor]:
        """From the model, or with `begin` = 1 from the state: where it ends, and its log-weights."""
        leg = self._leg(x, begin, adapt=False)
        return leg.stops[-1].x, leg.log_weights

    def pilot(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A switch from the model that tunes its steps. The stages are then spaced evenly in thermodynamic length."""
        even = self.fractions
        self.fractions = first = np.sin(even * math.pi / 2) ** 3
        leg = self._leg(x, 0, adapt=True)
        if not leg.stages:
            return x, leg.log_weights
        window = self.stages // 16 + 1
        variances = np.log1p(np.nan_to_num([variance for _, variance, _ in leg.stages]).clip(1e-12))
        lengths = np.r_[0, uniform_filter1d(np.sqrt(variances), window).cumsum()]
        self.fractions = np.interp(even, _EVEN * even + (1 - _EVEN) * lengths / lengths[-1], first)
        self.fractions[-1] = 1.0
        self.sizes = np.exp(np.interp(self.fractions, first, uniform_filter1d(np.log(self.sizes), window)))
        return leg.stops[-1].x, leg.log_weights

    def _leg(self, x: Tensor, begin: int, adapt: bool) -> Leg:
        chains = self.chains.moved_to(self.path, self.path.between[begin], x, "switch")
        chains.longest = self.longest
        fractions, sizes = (1 - self.fractions[::-1], self.sizes[::-1]) if begin else (self.fractions, self.sizes)

        def move(moving: Chains, stage: int) -> None:
            moving.step, moving.length = moving.step if adapt else float(sizes[stage]), chains.length
            if stage < self.stages:
                moving.tuning.moves[0](moving, adapt)
            sizes[stage] = moving.step

        try:
            return smc(chains, (begin, 1), (1 - begin, 1), Listed(fractions[1:].tolist()), None, move)
        except DeadEndError:  # Every draw lies behind a wall.
            return Leg(torch.full_like(chains.state["energy"], -math.inf), [chains])
