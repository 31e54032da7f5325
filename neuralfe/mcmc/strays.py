"""Chains that heat or descent has left out of equilibrium, told from those in another mode.

Among many coordinates a few can lie far up a tail, hardly show in the energy, and never return in time.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import PathState
from neuralfe.mcmc.chains import Chains
from neuralfe.models.gaussian import moments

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


def apart(usual: Tensor) -> Callable[[Tensor], Tensor]:
    """The test of whether points lie far outside the bulk of the samples `usual`, by Mahalanobis's distance.

    Half of those give the Gaussian, less their farthest quarter, and the other half say how far is usual.
    """

    def squares(x: Tensor, centre: Tensor, root: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(root, (x.double() - centre).T, upper=False).square().sum(0)

    one, other = usual[::2], usual[1::2]
    gaussian = moments(one)
    for _ in range(4):  # Concentration steps (Rousseeuw and Van Driessen, Technometrics 41, 212).
        gaussian = moments(one[squares(one, *gaussian).argsort()[: math.ceil(0.75 * len(one))]])
    middle, high = squares(other, *gaussian).quantile(gaussian[0].new_tensor([0.4, 0.7]))
    return lambda x: squares(x, *gaussian) > high + 5 * (high - middle)
