import pytest
import torch
from checks import assert_right
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.catalog.small import example1_energy
from neuralfe.samplers.architecture import Architecture

PLANS = [
    ("chain", Architecture("physical", 3, 8, "flow")),
    ("chain", Architecture("switch", 1, 8, "flow")),
    ("chain", Architecture("bridge", 4, 8)),
    ("chain", Architecture("guided", 3, 8, persistence=0.9)),
    ("example2", Architecture("guided", 3, 8)),
    ("example2", Architecture("physical", 3, 8)),
]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("name", "architecture"), PLANS, ids=lambda value: getattr(value, "kernel", value))
def test_paths_never_read_a_value_back_or_mix_devices(name, architecture, reverse):
    """Tensors on the meta device have no values, so any round trip to the host raises."""
    system = built_in(name).system
    sampler = architecture.build(system).to("meta")
    paths = sampler.run(torch.empty(5, system.dim, device="meta"), None, reverse=reverse, intermediates=[1], keep=True)
    made = [paths.log_weight, paths.intermediates, *paths.trajectory.values(), *sampler.replay(paths.trajectory)]
    assert {tensor.device.type for tensor in made} == {"meta"}


@needs_gpu
@pytest.mark.parametrize("start", [torch.tensor([-1.0]), Normal(torch.tensor([-1.0]), 5**-0.5)])
def test_the_main_job_on_a_gpu(start, tmp_path):
    system = nfe.System(example1_energy, beta=5, start=start)
    result = nfe.free_energy(system, device="cuda", seed=0)
    assert_right(result, built_in("example1").exact, cap=2e-5)
    result.sampler.save(tmp_path)
    assert_right(nfe.estimate(nfe.load(tmp_path, system), device="cpu", seed=1), built_in("example1").exact, cap=2e-5)


@needs_gpu
@pytest.mark.parametrize("kind", ["physical", "transport"])
def test_a_reaction_coordinate_on_a_gpu(kind):
    entry = built_in("example2-soft")
    sampler = nfe.train(entry.system, kind=kind, device="cuda", seed=2)
    assert_right(nfe.estimate(sampler, device="cuda", seed=3), entry.exact, cap=2e-3)
