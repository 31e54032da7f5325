"""What a route has seen, as the checks read it."""

from collections.abc import Sequence
from dataclasses import dataclass

from neuralfe.estimators.weights import WeightSums
from neuralfe.result import Estimate, Profile


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """A route fills in what it has, and a check passes over what is missing. All is in kT, except the profiles."""

    # Weighted paths, or weighted draws of a model.
    forward: WeightSums | None = None
    reverse: WeightSums | None = None
    exact: WeightSums | None = None  # The exact weights of the same paths, where `forward` has the paper's.
    running: Sequence[tuple[float, float, float]] = ()  # Paths, ΔF and its error so far.
    exact_start: bool = False
    shared: float | None = None  # How many samples of a model, or of its chains, could have come from the other.
    frontier: float = 0.0  # Roughly, the fraction of Z in wells and narrow places where a model does not follow.
    neck: float = 0.0  # The error of a state that narrows beyond where its model follows.
    updates: int = 0  # Of that model's training.
    neglect: tuple[float, int, float] | None = None  # The ln(w/Z) that 2% of the chains stay above; draws; their ESS.

    # Other estimates.
    annealed: Estimate | None = None
    heated: Estimate | None = None
    directions: Sequence[tuple[float, Estimate, Estimate]] = ()  # How far along; forward; in reverse.
    halves: Sequence[tuple[str, Estimate]] = ()  # Two sets of chains, in words, and the difference that they make.

    # A profile that is itself the result.
    profile: Profile | None = None
    heated_profile: Profile | None = None
    missed_channel: tuple[float, int] | None = None  # The fraction of a level set that paths miss, and its point.

    # The chains, and the exploration.
    drifts: Sequence[tuple[float, int]] = ()  # A shift in standard errors, and the moves that made it.
    memory: float | None = None  # The correlation of a model's chains with where they began the estimate.
    stiffness: float = 1.0  # The curvature that the stiffest samples feel, over the usual one.
    hidden: float = 0.0  # By how much wells that nothing has sampled raise ln Z.
    warnings: Sequence[str] = ()
    rounding: float = 0.0
