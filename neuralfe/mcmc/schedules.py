"""Where the stages of a leg lie, as fractions of it."""

import math
from dataclasses import dataclass

from neuralfe.runtime.budget import Budget

_VARIANCE = 0.04  # Of one stage's weights, at fineness 1.
_LONGEST, _SHORTEST = 0.08, 1e-9
_STAGES = 500  # The allowance of a leg that has no clock.


@dataclass
class Schedule:
    """Equal strides."""

    stride: float
    target: float = math.inf  # The variance wanted of a stage's weights.

    def propose(self, done: float, stop: float, reach: float) -> float:
        """Where the next stage ends: at `stop` at the latest, and about `reach` ahead at the most."""
        ahead = min(done + min(self.stride, reach), stop)
        return stop if stop - ahead < 0.2 * min(self.stride, reach) else ahead

    def accepts(self, stride: float, variance: float, failures: float) -> bool:
        """Whether to take a stage that has been tried. If not, the next proposal is shorter."""
        return True

    def advance(self, done: float, stride: float, variance: float) -> None:
        """A stage has been taken."""


class Listed(Schedule):
    """The stages end at the given fractions."""

    def __init__(self, ends: list[float]) -> None:
        super().__init__(math.inf)
        self._ends = iter(ends)

    def propose(self, done: float, stop: float, reach: float) -> float:
        return next(self._ends)


class Adaptive(Schedule):
    """Stages crowd where the state changes fastest, and there are `fineness` times as many as usual.

    They lengthen as the budget runs out, which shows in the scatter between populations. With `crowds_ends` they are
    short at both ends too, where the last trace of one potential may be all that confines x, and no weight shows it.
    """

    def __init__(self, budget: Budget, fineness: float, crowds_ends: bool) -> None:
        super().__init__((0.003 if crowds_ends else 0.02) / fineness)
        self.budget, self.fineness, self.crowds_ends = budget, fineness, crowds_ends
        self.stages, self.lateness = 1, 0.0

    def propose(self, done: float, stop: float, reach: float) -> float:
        self.lateness = self.budget.used(self.stages, _STAGES * self.fineness)
        self.target = _VARIANCE / self.fineness**2 * 16 ** min(max(2 * self.lateness - 1, 0), 3)
        self.stride = max(self.stride, (1 - done) * (self.lateness - 1))
        return super().propose(done, stop, reach)

    def accepts(self, stride: float, variance: float, failures: float) -> bool:
        self.stride = stride / 3
        return (variance <= 4 * self.target and failures < 0.02) or stride <= _SHORTEST or self.lateness >= 1

    def advance(self, done: float, stride: float, variance: float) -> None:
        self.stages += 1
        stride *= min(max(math.sqrt(self.target / max(variance, 1e-12)), 0.5), 2.0)
        self.stride = min(max(stride, _SHORTEST), _LONGEST / self.fineness * max(1, 4 * self.lateness))
        if self.crowds_ends and self.lateness < 0.5:
            self.stride = min(self.stride, (min(done, 1 - done) + 0.003) * min(0.8 / self.fineness, 0.8))
