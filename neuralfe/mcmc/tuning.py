"""Which moves the chains make on each geometry, and what they cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from neuralfe.geometry.euclidean import Geometry
from neuralfe.mcmc.hamiltonian import hamiltonian
from neuralfe.mcmc.jumps import GROUPS, level_jump, population_jump, system_jumps
from neuralfe.mcmc.walk import random_walk

if TYPE_CHECKING:
    from neuralfe.mcmc.chains import Chains

__all__ = ["GROUPS", "Tuning", "tuning_for"]

Move = Callable[["Chains", bool], None]  # Keeps the chains' equilibrium. With True, it may adapt its settings.


@dataclass(frozen=True)
class Tuning:
    moves: tuple[Move, ...]  # The first is the local one.
    leapfrog_steps: tuple[int, int]  # The fewest and the most.
    long_steps: float  # The fraction of steps that are far longer than the tuned one.
    chains: int  # The most that pay on a CPU.
    forces_a_move: int

    @property
    def adapts_length(self) -> bool:
        return self.leapfrog_steps[0] < self.leapfrog_steps[1]


def tuning_for(geometry: Geometry) -> Tuning:
    far: tuple[Move, ...] = () if geometry.drifts else (level_jump if geometry.constrained else population_jump,)
    moves = (hamiltonian if geometry.system.has_forces else random_walk, *far, system_jumps)
    projections = 3 if geometry.constrained else 1
    if geometry.symmetric:  # Stiff bonds and contacts limit the step, so particles need many to get anywhere.
        return Tuning(moves, (16, 16), 0.0, 512, 24 * projections)
    if geometry.constrained:
        return Tuning(moves, (3, 3), 0.0, 1024, 8 * projections)
    return Tuning(moves, (4, 48), 0.12, 1024 if geometry.system.dim > 128 else 4096, 8)
