"""What `train` can be told, what it logs, and how it ends."""

import time

import pytest
import torch
from checks import assert_right
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import neuralfe as nfe
from neuralfe.catalog.small import harmonic, turned_wells
from neuralfe.cli import main

USER_FILE = """
import torch
import neuralfe as nfe

def trap(distance):
    start = torch.distributions.Normal(torch.zeros(1), 1.0)
    return nfe.System(lambda x, lam: (x - distance * lam).square().sum(-1) / 2, beta=1.0, start=start, max_heat=1)

near, far = trap(2.0), trap(2.2)

class Push(torch.nn.Module):
    def __init__(self, system):
        super().__init__()
        self.terms = torch.nn.Parameter(torch.zeros(2, system.dim))

    def forward(self, x, t):
        return (10 * self.terms[0] + 10 * self.terms[1] * t).expand_as(x)
"""


class Push(nn.Module):
    def __init__(self):
        super().__init__()
        self.terms = nn.Parameter(torch.zeros(2))

    def forward(self, x, t):
        return (10 * self.terms[0] + 10 * self.terms[1] * t).expand_as(x)


@pytest.fixture
def system():
    system = harmonic(distance=2.0, stiffening=1.0).system
    system.max_heat = 1
    return system


def test_curves_keep_their_points_when_some_updates_take_long(system, tmp_path, monkeypatch):
    now = [0.0]

    def spend(update):
        now[0] += 2.0 if update.count % 20 == 0 else 0.02

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    nfe.train(system, control=Push(), steps=8, seconds=20, batch=32, callback=spend, out=tmp_path, seed=0)
    assert len(EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("kl")) >= 50


def test_a_users_module_gets_curves_a_picture_and_a_checkpoint(system, tmp_path):
    sampler = nfe.train(system, control=Push(), steps=8, updates=128, batch=32, out=tmp_path, seed=0)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    last = {name: events.Scalars(name)[-1].value for name in ("phi", "kl", "mean_work", "learning_rate")}
    assert min(len(events.Scalars(name)) for name in last) >= 50 and events.Scalars("kl")[-1].step == 128
    assert last["phi"] == pytest.approx(last["mean_work"] + last["kl"], abs=0.35) and last["kl"] > 0.5
    assert events.Images("control")[-1].encoded_image_string.startswith(b"\x89PNG")
    assert torch.equal(nfe.load(tmp_path, system, control=Push()).control.terms, sampler.control.terms)
    with pytest.raises(nfe.InputError, match="already holds"):
        nfe.train(system, control=Push(), out=tmp_path)


@pytest.mark.parametrize("kind", ["physical", "transport"])
def test_the_callback_sees_every_update_and_can_end_the_training(system, kind):
    seen = []
    sampler = nfe.train(system, kind=kind, steps=4, updates=20, callback=seen.append, seed=0)
    assert [update.count for update in seen] == [*range(1, 21)] and sampler.progress["updates"] == 20
    stopped = nfe.train(system, kind=kind, steps=4, callback=lambda update: update.count == 3, seed=0)
    assert stopped.progress["updates"] == 3


def test_training_that_only_does_harm_is_undone_and_says_so(system):
    def uphill(parameters):
        return torch.optim.Adam(parameters, lr=0.02, maximize=True)

    with pytest.warns(UserWarning, match="no better than it began"):
        sampler = nfe.train(system, control=Push(), start_map="identity", steps=8, optimizer=uphill, updates=30, seed=0)
    assert not sampler.control.terms.any()


class Unstable(Push):
    """With a positive `gain`, the few paths that begin far to the left diverge, each at its own pace."""

    def __init__(self, gain):
        super().__init__()
        self.register_buffer("gain", torch.tensor(gain))

    def forward(self, x, t):
        return super().forward(x, t) - self.gain * (-x - 2).relu() ** 1.2


@pytest.mark.parametrize("seed", range(3))
def test_a_few_diverging_paths_do_not_rule_what_the_variance_teaches(system, seed):
    """Elsewhere u* = 4(1 − e^{t − 1}), which is within 0.35 of a line."""
    options = {"start_map": "identity", "steps": 16, "updates": 150, "seed": seed}
    control = nfe.train(system, control=Unstable(15.0), objective="log-variance", **options).control
    for t in torch.tensor([0.2, 0.5, 0.8]):
        assert control(torch.ones(1, 1), t).item() == pytest.approx(4 * (1 - (t - 1).exp().item()), abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_last_update_after_which_a_few_paths_diverge_is_undone(system, seed):
    control = Unstable(0.0)

    def spoil(update):
        control.gain.fill_(15.0 * (update.count == 60))

    options = {"start_map": "identity", "steps": 16, "updates": 60, "seed": seed}
    sampler = nfe.train(system, control=control, objective="phi", callback=spoil, **options)
    assert sampler.control.gain == 0 and sampler.control.terms.any()


@pytest.mark.parametrize(
    "options", [{"updates": 0}, {"batch": 1}, {"optimizer": "adam"}, {"optimizer": list}, {"callback": 1}]
)
def test_bad_settings_are_named(system, options):
    with pytest.raises(nfe.InputError, match=next(iter(options))):
        nfe.train(system, kind="physical", steps=4, **options)


@pytest.mark.parametrize("objective", ["cross-entropy", "phi", "log-variance"])
@pytest.mark.long
def test_each_objective_gains_in_turned_wells_of_six_dimensions(objective, monkeypatch):
    """Without a control the weights' SD is over 10."""
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))
    entry = turned_wells(6)
    sampler = nfe.train(entry.system, kind="physical", objective=objective, steps=16, updates=100, seed=0)
    result = nfe.estimate(sampler, paths=4000, seed=1)
    assert_right(result, entry.exact, cap=0.025)
    assert result.weight_sd < 2


def test_the_commands_take_a_users_control_and_a_neighbours_checkpoint(tmp_path):
    def call(*words):
        result = CliRunner().invoke(main, [*map(str, words), "--seed", "0"], catch_exceptions=False)
        return result.exit_code, result.output

    (file := tmp_path / "mine.py").write_text(USER_FILE)
    own, first, second = ("--control", f"{file}:Push"), tmp_path / "first", tmp_path / "second"
    status, text = call("train", f"{file}:near", *own, "--steps", 8, "--updates", 100, "--out", first)
    assert status == 0 and "Trained" in text and f"--control {file}:Push" in text
    status, text = call("train", f"{file}:far", *own, "--start-from", first, "--updates", 1, "--out", second)
    assert status == 0
    status, text = call("estimate", second, "--system", f"{file}:far", *own, "--paths", 2000)
    assert status == 0 and float(text.split("weight SD ")[1].split(",")[0]) < 1  # Without a control it is over 3.
    status, text = call("estimate", second, "--system", f"{file}:far")
    assert status == 2 and "--control" in text
    status, text = call("train", f"{file}:near", "--control", f"{file}:trap", "--out", tmp_path / "third")
    assert status == 2 and "nn.Module" in text
