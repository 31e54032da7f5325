import math
import sys
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.dynamics.kernel import rows
from neuralfe.runtime.compiler import Compiled, is_tracing, is_transformed
from neuralfe.runtime.noise import BulkNormals, box_muller, threefry
from neuralfe.samplers.architecture import Architecture


@torch.no_grad()
def test_a_compiled_step_is_the_eager_one_also_after_the_parameters_change():
    kernel = Architecture("physical", 12, 8, knots=5).build(built_in("example1").system).kernel
    here, there = (rows(kernel.nodes(), index) for index in (3, 4))
    state = kernel.begin(torch.linspace(-2, 0, 64)[:, None], here, None, False)
    noise, step = torch.randn(64, 1, generator=torch.Generator().manual_seed(0)), kernel.compile_steps()[False]
    for value in (0.1, -0.2, 0.3):
        kernel.control.trunk.last.weight.fill_(value)
        kernel.control.frames[:, 0].fill_(value)
        compiled = step(state, noise, here, there)
        if "ompiler" in (step.failure or ""):
            pytest.skip("no C++ compiler")
        assert step.active, step.failure
        torch.testing.assert_close(compiled, kernel.step(state, noise, here, there, False), atol=1e-4, rtol=1e-4)


@pytest.mark.long
def test_no_compiled_step_outlives_its_call(monkeypatch):
    """Both changes are too small for the comparison of compiled with eager steps to see."""
    monkeypatch.setattr("neuralfe.control.measurement.repays", lambda *_: True)
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))
    settings, layer = {"offset": 1.0}, torch.nn.Linear(1, 1, bias=False).requires_grad_(False)

    def energy(x, lam):
        return x.square().sum(-1) / 2 + lam * (settings["offset"] + layer(torch.ones_like(x))[:, 0])

    system = nfe.System(energy, beta=1, start=Normal(torch.zeros(1), 1.0), duration=1e-3, max_heat=1)
    sampler = nfe.Sampler(Architecture("physical", 4, 8).build(system).kernel.uncontrolled())
    for offset, weight in ((1.0, 2.0), (1.0005, 2.0), (1.0005, 2.0005)):
        settings["offset"] = offset
        layer.weight.fill_(weight)
        result = nfe.estimate(sampler, paths=4096, seed=0)
        if not result.diagnostics["compiled"]:
            pytest.skip("no C++ compiler")
        assert result.delta_f == pytest.approx(offset + weight, abs=1e-5)  # The weights have an SD of 6e-6.


def test_a_function_that_branches_on_values_runs_eagerly():
    step = Compiled(lambda x: x + 1 if x.sum() > 0 else x - 1)
    assert [step(torch.tensor([value])).item() for value in (1.0, -1.0, 2.0)] == [2.0, -2.0, 3.0]
    assert not step.active


def test_dicts_are_matched_by_name_not_by_order():
    step = Compiled(lambda state: state["a"] - state["b"])
    a, b = torch.tensor([5.0]), torch.tensor([2.0])
    assert [step(state).item() for state in ({"a": a, "b": b}, {"b": b, "a": a})] == [3.0, 3.0]
    assert step.active


def test_the_transform_of_bits_is_box_and_mullers_to_rounding():
    bits = torch.randint(-(2**31), 2**31, (2, 10000), generator=torch.Generator().manual_seed(0)).int()
    bits[:, :4] = torch.tensor([-(2**31), -1, 0, 2**31 - 1])
    signed, angle = (bits[0].float() + 0.5).double(), bits[1].double() * math.pi / 2**32
    radius = signed.sign() * (-2 * (signed.abs() / 2**31).log()).sqrt()
    expected = radius * angle.cos(), radius * angle.sin()
    torch.testing.assert_close(box_muller(*bits.float()), expected, atol=3e-6, rtol=0, check_dtype=False)


@pytest.mark.parametrize(
    "words",  # Key, counters and result: the known answers that the Random123 library publishes.
    [
        [0, 0, 0, 0, 0x9D1C5EC6, 0x8BD50731],
        [*[0xFFFFFFFF] * 4, 0xFD36D048, 0x2D17272C],
        [0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3, 0xBA3E4725, 0xF27D669E],
    ],
)
def test_threefry_gives_its_known_answers(words):
    words = torch.tensor(words).int()
    assert torch.equal(torch.stack(threefry(words[:2], words[2], words[3])), words[4:])


def test_bulk_noise_is_normal_independent_and_repeats_with_its_seed():
    draws = [BulkNormals(torch.Generator().manual_seed(seed)) for seed in (0, 0, 1)]
    first, same, other = (torch.cat([draw((n, 3), torch.zeros(1)) for n in (7, 200_000, 0, 62_137)]) for draw in draws)
    assert torch.equal(first, same) and first.shape == (2**18, 3)
    assert stats.kstest(first.flatten(), "norm").pvalue > 1e-3
    blocks = torch.cat([first, other]).reshape(-1, 2**17)
    for values in (blocks, blocks.square()):
        assert (values.corrcoef() - torch.eye(len(blocks))).abs().max() < 4.5 / 2**8.5


@pytest.mark.parametrize("name", ["torch._inductor.cpu_vec_isa", "torch.fx.experimental.proxy_tensor"])
def test_a_private_module_that_is_missing_means_eager_execution(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    step = Compiled(lambda x: 2 * x)
    assert step(torch.ones(1)).item() == 2 and not step.active


def test_nothing_fails_without_the_private_queries_of_pytorch(monkeypatch):
    spring = nfe.black_box(lambda x: ((x**2).sum(-1) / 2, -x))
    monkeypatch.setattr("neuralfe.runtime.compiler.torch", SimpleNamespace(**vars(torch) | {"_C": object()}))
    step = Compiled(spring)  # It must still know that it is being recorded, or its first answer would be frozen.
    assert [step(torch.full((1, 1), x)).item() for x in (2.0, 4.0)] == [2.0, 8.0]
    assert "cannot be traced" in step.failure and not is_tracing() and is_transformed()
