"""Random-walk Metropolis, for an energy that has no forces."""

import math
from typing import TYPE_CHECKING

import torch

from neuralfe.mcmc.hamiltonian import refuse_undefined, step_sizes
from neuralfe.runtime.noise import integers, normal, uniform

if TYPE_CHECKING:
    from neuralfe.mcmc.chains import Chains

_ACCEPTANCE = 0.3
_LONGEST = 10.0  # In local widths.
_ALONG_AN_AXIS, _BY_DIFFERENCES = 0.25, 0.4  # Fractions of the steps.


def random_walk(chains: "Chains", adapt: bool) -> None:
    """As many steps as a Hamiltonian path may take, each accepted by itself.

    With `adapt`, some follow the difference of two other chains (ter Braak, Stat. Comput. 16, 239), which has the
    state's shape before the metric has. That ties the populations together, so an estimate's chains do without.
    """
    (count, dim), generator = chains.x.shape, chains.generator
    chains.length = float(chains.longest)
    for _ in range(chains.longest):
        (sizes, usual), x = step_sizes(chains), chains.x
        noise, (pick, within) = normal(x.shape, x, generator), uniform((2, count, 1), x, generator)
        axis = torch.arange(dim, device=x.device) == integers(dim, (count, 1), generator)
        step = sizes * chains.geometry.stretch(torch.where(pick < _ALONG_AN_AXIS, axis * noise, noise / math.sqrt(dim)))
        if adapt and not chains.geometry.drifts:
            partners, differs = x[integers(count, (2, count), generator)], pick > 1 - _BY_DIFFERENCES
            difference = (partners[0] - partners[1]) * (2 / math.sqrt(dim)) * 0.1**within
            differs &= difference.any(-1, keepdim=True)
            step, usual = torch.where(differs, difference, step), usual & ~differs[:, 0]
        tried = chains.evaluate(x + step)
        log_ratio = chains.log_density(tried) - chains.log_density(chains.state)
        if not (tried["energy"][usual] > -math.inf).all():
            refuse_undefined(chains)
        chains.met_wall = chains.met_wall or bool(tried["energy"][usual].isposinf().any())
        chains.accept(tried, log_ratio)
        if adapt and usual.any():
            chains.step *= math.exp(float(log_ratio[usual].clamp(max=0.0).exp().nan_to_num().mean()) - _ACCEPTANCE)
            if chains.geometry.drifts:  # On a torus no step is too long to be accepted, and x would lose its digits.
                chains.step = min(chains.step, _LONGEST)
