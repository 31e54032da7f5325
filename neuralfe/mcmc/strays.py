"""Chains of a large state that heat or descent has left out of equilibrium, told from those in another mode.

Among so many coordinates a few can lie far up a tail, hardly show in the energy, and never return in time.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import PathState
from neuralfe.mcmc.chains import Chains

_A_PHASE = 4  # The fewest chains that can show one.
_FAR = 8.0  # In median deviations.


def too_high(chains: Chains, cold: Chains) -> Tensor:
    """Those far above the energy of `cold`, unless they keep to ⟨(x − ⟨x⟩)·∇U⟩ = dim, as another phase would."""
    usual, dim = cold.state["energy"], chains.system.dim
    high = chains.state["energy"] > usual.median() + 3 * max(float(usual.std()), math.sqrt(dim / 2))
    if (count := int(high.sum())) < _A_PHASE:
        return high
    offsets = chains.geometry.shrink(chains.x[high] - chains.x[high].mean(0))
    virial = -(offsets * chains.state["force"][high]).double().sum() / (count - 1)
    return high & ~((virial - dim).abs() < 4 * math.sqrt(2 * dim / count))


def up_a_tail(chains: Chains, states: Sequence[PathState], cold: Chains) -> Tensor:
    """Those whose far coordinates are pulled back in all their `states`. In a mode, the force would average to 0."""
    usual = torch.cat([cold.x, chains.x, states[0]["x"]])
    centre = usual.median(0).values
    offsets = chains.x - centre
    far = chains.geometry.shrink(offsets * (offsets.abs() > _FAR * (usual - centre).abs().median(0).values))
    return torch.stack([(far * state["force"]).sum(-1) < 0 for state in states]).all(0)
