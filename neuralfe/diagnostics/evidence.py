"""What a method has seen, as the checks read it, and what a check may find. All is in kT, except the profiles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from neuralfe.estimators.weights import WeightSums
from neuralfe.result import Estimate, Profile, with_error
from neuralfe.runtime.budget import Budget


@dataclass(frozen=True)
class Comparison:
    """Another estimate of the same ΔF. With a `meaning`, it is independent, and disagreement fails the result.

    An estimate that can only err upwards has `side` −1, since it proves something only by being lower; and so on.
    """

    name: str
    estimate: Estimate
    meaning: str | None = None
    side: int = 0


@dataclass(frozen=True, kw_only=True)
class BridgeSeen:
    """Of one model and its chains."""

    shared: float  # How many draws, or samples of the chains, could have come from the other side.
    gaps: Sequence[tuple[str, Estimate]] = ()  # Two estimates of one ln Z, in words, and their difference.
    relaxations: float = math.inf  # The chains' run, in relaxation times of their slowest motion without jumps.
    pareto_k: float = 0.0  # Of the draws' weights. Not of a large state's, which are log-normal and have a high k̂.
    stranded: int = 0  # Chains that the search has left where neither draws nor other chains go.
    blind: float = 0.0  # The fraction of Z in wells that descent found and the model does not reach.
    unseen: float = 0.0  # That in wells which descent met only once.
    unweighed: float = 0.0  # As `blind`, but of the wells that were found, where those are a sample of very many.
    missable: float = 0.0  # The share of all descents that a group of wells may draw, and yet have been missed.
    heating: float = 1.0  # The search's time at its highest temperature, over what the system needs.


@dataclass(frozen=True, kw_only=True)
class LadderSeen:
    """Of the windows of one state. `label` names that, where there are two."""

    label: str = ""
    loose: str | None = None  # In how many directions the energy neither ignores a translation nor holds against it.
    departure: str | None = None  # What shows that a solid has left its structure.
    not_liquid: str | None = None  # What a liquid has become.
    bound: float = 0.0  # The fraction of a liquid's atoms that never left their neighbour.
    shut_out: float = 0.0  # The most of ln Z that lies behind a surrogate's walls.
    rough: float = 0.0  # The error of the quadrature along a path.
    rival: float | None = None  # The energy of another well, less this one's.
    shortfall: float | None = None  # The factor by which the evaluations fall short of any sampling.
    effective: float = math.inf  # The fewest independent samples in a window.
    overlap: float = 1.0  # The least between neighbours.
    halves: tuple[Estimate, Estimate] | None = None
    scatter: tuple[float, int] = (0.0, 1)  # χ² a degree of freedom between the chains of a window, and the windows.
    resolution: float = 0.0  # The least change that the energy follows.
    undefined: int = 0  # Energies that were NaN or −∞.


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """A method fills in what it has, and a check passes over what is missing."""

    beta: float
    sampled: Estimate  # With the Monte Carlo error alone.
    freedom: float = math.inf  # Of that error.
    rounding: float = 0.0
    discretisation: float = 0.0  # The measured bias of a time step or a grid, where a method has one.
    unreached: float = 0.0  # The allowance for the part of Z that no sample has reached.
    ceiling: float = math.inf  # A bound on ΔF that holds whatever was missed.
    comparisons: Sequence[Comparison] = ()

    # For the result.
    fields: Mapping[str, Any] = field(default_factory=dict)
    profile_ends_in_estimate: bool = True
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    remarks: Sequence[str] = ()  # Warnings that leave it reliable.

    # Weighted paths.
    forward: WeightSums | None = None
    reverse: WeightSums | None = None
    running: Sequence[tuple[float, float, float]] = ()  # Paths, ΔF and its error so far.
    second_end: Sequence[tuple[Estimate, Estimate]] = ()  # Under a noisy protocol: by the paths, and by annealing.
    scouted: float | None = None  # The part of Z, over the estimate, that another control finds beyond these weights.
    uncorrected: str | None = None  # A bias that this process is known to have, and that could not be measured.

    bridges: Sequence[BridgeSeen] = ()
    ladders: Sequence[LadderSeen] = ()

    # Annealing, and the exploration.
    directions: Sequence[tuple[float, Estimate, Estimate]] = ()  # How far along; forward; in reverse.
    drifts: Sequence[tuple[float, int]] = ()  # A shift in standard errors, and the moves that made it.
    stiffness: float = 1.0  # The curvature that the stiffest samples feel, over the usual one.
    hidden: float = 0.0  # By how much wells that nothing has sampled raise ln Z.
    warnings: Sequence[str] = ()

    # A profile that is itself the result.
    profile: Profile | None = None
    heated_profile: Profile | None = None
    missed_channel: tuple[float, int] | None = None  # The fraction of a level set that paths miss, and its point.

    @property
    def estimate(self) -> Estimate:
        """With its whole error, which is what every check uses."""
        error = math.hypot(self.sampled.stderr, self.rounding, self.discretisation, self.unreached)
        return Estimate(self.sampled.delta_f, math.inf if math.isnan(error) else error)

    def in_units(self, estimate: Estimate) -> str:
        return with_error(estimate.delta_f / self.beta, estimate.stderr / self.beta)


@dataclass(frozen=True)
class Finding:
    """Why a result is not reliable. `more` is the factor on the budget that may mend it, if one may.

    The interval then holds the estimates in `dissent`. Without any, nothing bounds the error, and it is infinite.
    """

    text: str
    more: float | None = None
    dissent: Sequence[Estimate] = ()


class Estimator(Protocol):
    """One method, at work on one problem. Without a clock, a budget stands for the method's usual amount."""

    name: str
    collective: bool  # Whether the ranks work on it together. If not, each runs its own, and they are pooled.
    confident: bool  # Whether it needs no time held back for another method, in case it fails.
    free_checks: bool  # Whether `evidence` calls no energy, so that sampling may spend the reserve of evaluations.

    def prepare(self, budget: Budget) -> bool:
        """Searches and learns, in a part of the budget. Returns False if the problem turns out not to suit it."""

    def extend(self, budget: Budget) -> None:
        """Samples on, until the budget is spent."""

    def evidence(self) -> Evidence | None:
        """From all samples so far; None if there are too few for an estimate."""
