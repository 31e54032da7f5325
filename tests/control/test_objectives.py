import math

import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.catalog.small import harmonic
from neuralfe.control.objectives import balance
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.optimiser import optimise
from neuralfe.runtime.run import Run

OBJECTIVES = ["cross-entropy", "phi", "log-variance"]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_each_objective_learns_the_optimal_control_of_a_dragged_trap(objective, short_training):
    """For V = (x − 2t)²/2, ln g is linear in x, and u* = 2∇ln g = 4(1 − e^{t − 1})."""
    short_training(150)
    entry = harmonic(distance=2.0, stiffening=1.0)
    sampler = nfe.train(entry.system, kind="physical", objective=objective, start_map="shift", steps=16, seed=0)
    for t in (0.25, 0.5, 0.75):
        learned = sampler.control(torch.tensor([[1.0 + t]]), torch.tensor(t)).item()
        assert learned == pytest.approx(4 * (1 - math.exp(t - 1)), abs=0.3)
    result = nfe.estimate(sampler, paths=20000, seed=1)
    assert_right(result, 0.0, cap=0.003)
    assert 0 < result.diagnostics["phi"] < 0.05


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.long
def test_a_bridge_is_exact_however_little_it_is_trained(objective, short_training):
    short_training(60)
    entry = built_in("example1")
    sampler = nfe.train(entry.system, objective=objective, start_map="identity", steps=8, seed=2)
    assert_right(nfe.estimate(sampler, paths=50000, seed=3), entry.exact, cap=0.002)


class Push(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        torch.nn.init.zeros_(self.layer.weight)
        torch.nn.init.zeros_(self.layer.bias)

    def forward(self, x, t):
        return 10 * self.layer(t.expand(len(x), 1))


def test_a_users_control_is_trained_saved_and_loaded(short_training, tmp_path):
    short_training(100)
    system = harmonic(distance=2.0, stiffening=1.0).system
    sampler = nfe.train(system, control=Push(), steps=16, seed=4)
    assert sampler.kind == "physical" and sampler.control.layer.bias > 0.1
    sampler.save(tmp_path)
    with pytest.raises(nfe.InputError, match="control=module"):
        nfe.load(tmp_path, system)
    assert_right(nfe.estimate(nfe.load(tmp_path, system, control=Push()), paths=20000, seed=5), 0.0, cap=0.005)


def test_the_balance_of_gaussian_log_weights_finds_their_mean_weight():
    noise = torch.randn(2, 30000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    log_weights = 7 + torch.cat([2 * noise[0] - 2, 2 * noise[1, :10000] + 2])
    target, own, log_mean = balance(log_weights, 0.25)
    assert log_mean == pytest.approx(7, abs=0.05)
    assert (target @ log_weights, own @ log_weights) == pytest.approx((9, 5), abs=0.07)


def test_the_loop_skips_updates_that_are_not_finite():
    value = torch.nn.Parameter(torch.zeros(()))

    def losses():
        while True:
            yield (value - 1) ** 2
            yield value * math.nan

    optimise([value], losses(), Run(seed=0), Budget(None), rate=0.05, updates=400)
    assert value.item() == pytest.approx(1, abs=0.02)
