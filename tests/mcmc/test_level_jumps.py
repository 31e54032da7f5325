import pytest
import torch
from charted_cases import CASES, exact_starts

from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.jumps import level_jump
from neuralfe.runtime.run import Run


@pytest.mark.parametrize("name", ["ellipse", "two-coordinates"])
def test_jumps_alone_keep_a_level_sets_equilibrium(name):
    case = CASES[name]()
    system, z = case.system, case.system.between[1]
    starts = exact_starts(case, 1, 8192, torch.Generator().manual_seed(0))
    run = Run(seconds=None, seed=0, device="cpu", works_on=system.works_on)
    chains = Chains(system, run, starts, z, torch.linspace(0.5, 1.0, system.dim), compiled=False)
    for _ in range(20):
        level_jump(chains, False)
    assert ((chains.x - starts).norm(dim=-1) > 0.3).float().mean() > 0.4
    assert system.offset(chains.x, z.float()).abs().max() < 1e-4
    y, log_weights = case.points(z)
    for moment in (lambda x: x, torch.square):
        seen = moment(chains.x.double())
        assert ((seen.mean(0) - log_weights.softmax(0) @ moment(y)).abs() < 4 * seen.std(0) / 8192**0.5).all()
