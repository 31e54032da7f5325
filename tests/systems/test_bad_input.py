import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import neuralfe as nfe


def well(x, lam):
    return ((1 + lam) * x**2).sum(-1) / 2


def make(energy=well, **options):
    return nfe.System(energy, **({"beta": 1.0, "start": torch.tensor([0.5, 0.5])} | options))


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x, lam: x**2, r"shape \(7, 2\).*\.sum\(-1\)"),
        (lambda x, lam: (x**2).sum(), r"shape \(\)"),
        (lambda x, lam: (x**2).sum(-1, keepdim=True), r"shape \(7, 1\)"),
        (lambda x, lam: (x - 1).log().sum(-1), "NaN"),
        (lambda x, lam: torch.as_tensor(np.square(x.numpy()).sum(-1)), "cannot be differentiated"),
        (lambda x, lam: np.square(x.detach().numpy()).sum(-1), "cannot be differentiated"),
        (lambda x, lam: well(x.detach(), lam), "detached"),
        (lambda x, lam: (1 - lam) * well(x, lam) + lam * (x**4).sum(-1).detach(), "cannot be differentiated"),
        (lambda x, lam: well(x - x.mean(0) / 2, lam), "mixes paths"),
        (lambda x: well(x, 0), "TypeError"),
        (lambda x, lam: well(x, lam) + math.inf, "infinite at the start"),
        ("x**2", "give a function"),
    ],
)
def test_a_bad_energy_is_refused_with_its_cause(energy, message):
    with pytest.raises(nfe.InputError, match=message):
        make(energy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0}, "beta"),
        ({"beta": -1.0}, "beta"),
        ({"beta": math.nan}, "beta"),
        ({"start": Normal(torch.zeros(2), 1.05)}, "not the first state's equilibrium"),
        ({"start": Uniform(-torch.ones(2), torch.ones(2))}, "not the first state's equilibrium"),
        ({"start": torch.tensor([math.nan])}, "NaN"),
        ({"start": "origin"}, "Give a tensor"),
        ({"between": (0, 1, 2)}, "two finite ends"),
        ({"protocol": lambda t: 2 * t}, "Make the two agree"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(options, message):
    with pytest.raises(nfe.InputError, match=message):
        make(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nfe.free_energy(well), "Wrap the energy"),
        (lambda: nfe.free_energy(make(), seconds=-1), "seconds"),
        (lambda: nfe.free_energy(make(), target_stderr=0), "target_stderr"),
        (lambda: nfe.free_energy(make(), device="tpu"), "device"),
        (lambda: nfe.free_energy(make(), observable=lambda x: x.sum()), "one row a path"),
        (lambda: nfe.jarzynski(make(), paths=0), "paths"),
        (lambda: nfe.jarzynski(make(), steps=2.5), "steps"),
        (lambda: nfe.train(make(), kind="magic"), "'physical', 'transport'"),
        (lambda: nfe.train(make(), objective="l2"), "'cross-entropy'"),
        (lambda: nfe.train(make(), control=torch.nn.Linear(2, 2)), r"control\(x, t\) raised"),
        (lambda: nfe.estimate(make()), "needs a Sampler"),
    ],
)
def test_a_bad_call_is_refused_before_any_work(call, message):
    with pytest.raises(nfe.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "energy",
    [
        lambda x, lam: (1 + lam) * x[:, 0] ** 2 + 0 * x[:, 1],
        lambda x, lam: ((1 - 2 * lam) * x**2).sum(-1),
        lambda x, lam: -(8 + 4 * lam) * (-(x**2).sum(-1)).exp(),
        lambda x, lam: ((1 - lam) * x**2 + lam * (30 * x**2 - x**3)).sum(-1),
        lambda x, lam: (1 + lam) * (x[:, 0] - 3 * x[:, 1]) ** 2,
        lambda x, lam: (1 + lam) * (x[:, 0] - x[:, 1]) ** 2 + (-x.sum(-1)).exp(),
    ],
    ids=["flat", "inverted", "finite depth", "metastable", "oblique line", "oblique ray"],
)
def test_an_infinite_partition_function_never_gives_a_trusted_number(energy):
    try:
        result = nfe.jarzynski(make(energy), paths=2000, steps=32, seed=0)
    except nfe.InputError as error:
        assert "infinite" in str(error)
    else:
        assert not result.reliable
        assert any("infinite" in warning for warning in result.warnings)
