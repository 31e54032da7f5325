"""Where paths begin, for calls that cannot pay for an exploration each time."""

import math
import warnings
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.exploration import explore
from neuralfe.mcmc.initial import ExactDraws
from neuralfe.runtime.noise import integers
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem

_CHAINS, _CHECKED = 2048, 16
_MOVES = 2  # From a kept sample to a start; and more for each doubling beyond their number.


@dataclass(frozen=True)
class _Kept:
    """Samples of one end, and the settings of their moves. It must not refer to the system, or that would never go."""

    x: Tensor
    energy: Tensor
    scale: Tensor
    moves: tuple[float, float, int, bool]  # As `Chains` has them: step, length, longest and met_wall.


_kept: WeakKeyDictionary[Problem, list[_Kept]] = WeakKeyDictionary()


class KeptEnds:
    """The first use explores the system with a fixed seed, so that earlier calls do not change what a seed gives."""

    def __init__(self, system: Problem, run: Run) -> None:
        self.system, self.run = system, run

    def source(self, end: int, stream: str, least: int = 0) -> "ExactDraws | _Fixed | _Moved":
        system = self.system
        if not system.has_equilibrium:
            return _Fixed(system.examples.to(self.run.device))
        if end == 0 and isinstance(system.start, Distribution):
            return ExactDraws(system, system.start, self.run, f"{stream} starts")
        return _Moved(system, self.run, self._samples()[end], end, f"{stream} starts")

    @torch.no_grad()
    def _samples(self) -> list[_Kept]:
        system = self.system
        # The energy may close over something that has changed since.
        if system not in _kept or not all(
            torch.allclose(system.reduced(kept.x[:_CHECKED], system.end(end, kept.x)), kept.energy, 1e-4, 1e-3)
            for end, kept in enumerate(_kept[system])
        ):
            run = Run(seed=0, device=self.run.device, meter=system.meter)
            with run.apart():
                exploration = explore(system, run, run.budget, largest=_CHAINS)
            for text in exploration.warnings:
                warnings.warn(text, stacklevel=2)
            _kept[system] = [_keep(chains) for chains in exploration.ends]
        return _kept[system]


def _keep(chains: Chains) -> _Kept:
    assert chains.geometry.scale is not None
    moves = chains.step, chains.length, chains.longest, chains.met_wall
    return _Kept(chains.x, chains.state["energy"][:_CHECKED], chains.geometry.scale, moves)


@dataclass(frozen=True)
class _Fixed:
    x: Tensor

    def draw(self, count: int) -> Tensor:
        return self.x.repeat(count, 1)


@dataclass(frozen=True)
class _Moved:
    system: Problem
    run: Run
    kept: _Kept
    end: int
    stream: str

    @torch.no_grad()
    def draw(self, count: int) -> Tensor:
        kept, size = self.kept, math.ceil(count / (2 * GROUPS)) * 2 * GROUPS
        x, scale = kept.x.to(self.run.device), kept.scale.to(self.run.device)
        x = x[integers(len(x), (size,), self.run.stream(self.stream))]
        chains = Chains(self.system, self.run, x, self.system.between[self.end], scale, False).clone(self.stream)
        chains.step, chains.length, chains.longest, chains.met_wall = kept.moves
        for _ in range(_MOVES * (1 + (size // len(kept.x)).bit_length())):
            chains.move(adapt=False)
        return chains.x[:count]
