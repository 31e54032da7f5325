"""A sampler's paths in both directions, from fresh starts."""

from typing import Any, Protocol

import torch

from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.exploration import Exploration
from neuralfe.runtime.run import Run
from neuralfe.samplers.sampler import Sampler, WeightedPaths

_CACHED_NUMBERS = 2**19  # A batch of about this many numbers stays in a CPU's cache.


class Draws(Protocol):
    def draw(self, count: int) -> torch.Tensor:
        """Flat configurations, (count, dim)."""


class Ends(Protocol):
    """Where paths begin: an `Exploration`, or something cheaper."""

    @property
    def run(self) -> Run: ...

    def source(self, end: int, stream: str, least: int = 0) -> Draws: ...


class PathSource:
    """Starts and noise come from the random stream named `stream`, which no other use of the sampler shares."""

    def __init__(self, sampler: Sampler, ends: Ends, stream: str, chains: int = 0) -> None:
        self.sampler, self.ends, self.run = sampler, ends, ends.run
        self.stream, self.chains = stream, chains
        self.generator = self.run.stream(stream)
        self._ends: dict[int, Draws] = {}
        self._steps = sampler.kernel.compile_steps()  # Lazily, and gone with the run.

    @property
    def compiled(self) -> bool:
        """Whether forward paths have run as machine code."""
        return self._steps[False].active

    def _end(self, end: int) -> Draws:
        if end not in self._ends:
            self._ends[end] = self.ends.source(end, self.stream, 0 if end else self.chains)
        return self._ends[end]

    def starts(self, count: int, end: int) -> torch.Tensor:
        return self._end(end).draw(count)

    @torch.no_grad()
    def feed_back(self) -> None:
        """Offers each sample of the end state the end of a forward path, to be taken with probability w_new/w_old.

        That keeps the equilibrium as it is, and spreads the samples to wherever the sampler finds large weights. One
        that the sampler cannot reach stays where it is, and goes on testifying against it.
        """
        chains = self._end(1)
        assert isinstance(chains, Chains) and isinstance(self.ends, Exploration)
        old, new = self.sampler.run(chains.x, self.generator, reverse=True), self.draw(len(chains))
        chains.offer(new.last["x"], new.log_weight + old.log_weight)
        self.ends.ends[1].state = chains.state

    def draw(self, count: int, *, reverse: bool = False, compiled: bool = False, **options: Any) -> WeightedPaths:
        """`options` are those of `Sampler.run`."""
        starts, steps = self.starts(count, int(reverse)), compiled and self._steps
        return self.sampler.run(starts, self.generator, reverse=reverse, compiled=steps, **options)


def batch_size(sampler: Sampler, device: torch.device) -> int:
    """The number of paths that run fastest together: a multiple of GROUPS."""
    numbers = _CACHED_NUMBERS * (64 if device.type == "cuda" else 1)
    cost = sampler.kernel.cost + sampler.start_map.cost + 7
    return max(numbers // cost // GROUPS, 8) * GROUPS


def profile_intermediates(sampler: Sampler, points: int) -> list[int]:
    """At most `points` evenly spaced nodes at which to take the weights. The last is the end."""
    steps = sampler.steps
    if not sampler.kernel.has_profile:
        return [steps]
    return sorted({round(steps * part / points) for part in range(1, points + 1)} - {0})
