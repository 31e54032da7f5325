import pytest
import torch

from neuralfe.catalog import built_in
from neuralfe.controls.blueprint import Blueprint
from neuralfe.runtime.compiler import Compiled


@torch.no_grad()
def test_a_compiled_step_gives_the_eager_paths():
    sampler = Blueprint("physical", 12, 8).build(built_in("example1").system)
    sampler.control.trunk.last.weight.fill_(0.1)
    starts = torch.linspace(-2, 0, 64)[:, None]
    eager, compiled = (sampler.run(starts, torch.Generator().manual_seed(0), compiled=flag) for flag in (False, True))
    step = sampler.kernel.compiled[False]
    if "ompiler" in (step.failure or ""):
        pytest.skip("no C++ compiler")
    assert step.active, step.failure
    for name in ("log_weight", "work", "girsanov"):
        assert torch.allclose(getattr(eager, name), getattr(compiled, name), atol=1e-3)


def test_a_function_that_branches_on_values_runs_eagerly():
    step = Compiled(lambda x: x + 1 if x.sum() > 0 else x - 1)
    assert [step(torch.tensor([value])).item() for value in (1.0, -1.0, 2.0)] == [2.0, -2.0, 3.0]
    assert not step.active
