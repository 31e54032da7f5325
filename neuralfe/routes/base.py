"""What is asked of the routes, and what each provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

from neuralfe.result import Result
from neuralfe.routes.measurement import Observable
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.smc.exploration import Exploration, explore
from neuralfe.systems.problem import Problem

_LONGEST_EXPLORATION = 30.0  # Seconds, for a system that is neither costly nor large.


@dataclass
class Job:
    """One call's question. A route that never asks for the `exploration` does not pay for it."""

    system: Problem
    run: Run
    target: float | None = None  # The standard error that is enough, in kT.
    observable: Observable | None = None
    exploring: float = 0.2  # The exploration's fraction of the time.
    tried: set[str] = field(default_factory=set)  # Methods that have had a pilot, for routes that offer the same one.

    @cached_property
    def exploration(self) -> Exploration:
        return full_exploration(self.system, self.run, self.exploring)

    @property
    def explored(self) -> bool:
        return "exploration" in vars(self)


def full_exploration(system: Problem, run: Run, fraction: float) -> Exploration:
    left = run.budget.left
    if left is not None and system.dim <= 16:
        fraction = min(fraction, _LONGEST_EXPLORATION / left)
    return explore(system, run, run.budget.part(fraction))


@dataclass(frozen=True)
class Forecast:
    inefficiency: float  # The variance of βΔF after one unit of `Run.effort`; infinite if the route is of no use.
    decisive: bool = False  # So good that no further route is worth a pilot.


class Route(ABC):
    """One way to ΔF. `free_energy` runs the pilot of each that applies, and gives the rest of the time to the best."""

    name: str  # For messages: "annealing (`name` was no better)".
    exclusive = False  # Whether no other route may run where this one applies.
    last_resort = False  # Whether it learns nothing, so that no other route takes over when it fails.

    def __init__(self, job: Job) -> None:
        self.job, self.system, self.run = job, job.system, job.run

    @abstractmethod
    def applies(self) -> bool:
        """Asked just before the pilot, so it may depend on the time that is left. All ranks must answer alike."""

    def pilot(self) -> Forecast:
        """A brief trial, for a small part of `run.budget`. A route that runs alone gets none."""
        return Forecast(0.0)

    @abstractmethod
    def work(self, budget: Budget) -> Result:
        """An audited result, from `budget`, or from as much of it as the job's target needs."""
