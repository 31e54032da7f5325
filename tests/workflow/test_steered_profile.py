"""The profile of a physical sampler whose paths are steered away from the states on the way."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.samplers.maps import Shift


class Push(torch.nn.Module):
    def forward(self, x, t):
        return 12 * (1 - (t - 1).exp()).expand_as(x)


@pytest.mark.parametrize(("control", "weight"), [(Push(), "exact"), (Push(), "paper"), (None, "exact")])
def test_the_profile_holds_where_the_steered_paths_do_not_go(control, weight):
    """The shift and the push are optimal for this dragged trap. Their paths start 3.8 SDs from μ₀."""
    system = nfe.System(
        lambda x, lam: (x[:, 0] - 6 * lam) ** 2 / 2 + lam**2, beta=1.0, start=Normal(torch.zeros(1), 1.0), max_heat=1
    )
    shift = Shift(system)
    shift.shift.data.fill_(3.8)
    sampler = nfe.Sampler(physical_kernel(system, 128 if weight == "paper" else 16, control), shift)
    profile = nfe.estimate(sampler, paths=16_000, weight=weight, seed=0).profile
    early = profile.at <= 0.25
    assert profile.stderr[early].max() < 0.03
    # Later on the paper's weight shows its step bias, and a shift alone falls behind.
    held = early if control is None or weight == "paper" else slice(None)
    assert (np.abs(profile.delta_f - profile.at**2) <= 4 * profile.stderr)[held].all()
