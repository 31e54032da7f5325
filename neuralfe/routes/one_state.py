"""What the methods for costly energies share: each finds the absolute free energy of one end of a system."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from neuralfe.diagnostics.verdict import Verdict
from neuralfe.runtime.run import Run
from neuralfe.systems.costly import CostlyEnergy


def seconds_left(run: Run) -> float:
    """By the wall clock alone, less what the audit takes."""
    return math.inf if run.seconds is None else 0.96 * run.seconds - run.stopwatch.elapsed


class OneState(ABC):
    """Prepares itself when it is made, within a part of the `planned` evaluations, and then samples on demand."""

    method: ClassVar[str]
    tolerated = 0.0  # The fraction of the energies that may be NaN.
    halted = False  # Whether more evaluations would be wasted.
    exact = False  # Whether it needs none.
    holds = True  # Whether the method's premise holds, as far as its preparation shows.
    stride = 1  # The fewest evaluations that `extend` can use.
    owed = 0  # Those that it needs before it has a verdict.
    size = 0.0  # Of a usual energy in kT, which sets its rounding.

    def __init__(self, energy: CostlyEnergy, planned: int, other: "OneState | None") -> None:
        """`other` is the system's first end, where this is its second."""
        self.energy, self.planned, self.other = energy, planned, other
        self.system, self.run = energy.system, energy.run
        self.generator = self.run.stream(f"one state {energy.end}")
        self.paths, self.ess_fraction = 0, 0.0

    @abstractmethod
    def extend(self, evaluations: int) -> None:
        """Samples on, with at most so many evaluations."""

    @abstractmethod
    def verdict(self) -> Verdict:
        """βF, from all samples so far."""

    @abstractmethod
    def samples(self) -> tuple[Tensor, Tensor]:
        """Flat configurations of the state, in the order of sampling, and their weights, which sum to 1."""

    def notes(self, verdict: Verdict) -> list[str]:
        """Lines to print with the result of a single state. Their figures are added to the verdict's diagnostics."""
        return []

    def typical(self) -> Tensor:
        """Rough samples, which are there as soon as it is prepared."""
        return self.samples()[0]

    @property
    def seconds_left(self) -> float:
        return seconds_left(self.run)

    @property
    def spent(self) -> int:
        return max(self.run.evaluations + self.system.probe_evaluations, 1)

    def more(self, factor: float) -> str:
        """Advice to spend `factor` times as much as the whole job has."""
        needed = min(max(factor, 2.0), 1e9) * self.spent
        unit = 10 ** math.floor(math.log10(needed))
        return f"Allow about {math.ceil(needed / unit) * unit:,} evaluations."
