"""Which method's result is returned, and when sampling stops. The methods are fakes, and evaluations are the clock."""

import math

import pytest
import torch

import neuralfe as nfe
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.result import Estimate
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.run import run_methods


class Fake:
    """Its error is one over the root of the evaluations that it has sampled with."""

    collective, confident, free_checks = False, False, False

    def __init__(self, name, delta_f=1.0, suits=True, sound=True, preparation=1000):
        self.name, self.delta_f, self.suits, self.sound, self.preparation = name, delta_f, suits, sound, preparation
        self.prepared, self.samples = False, 0

    def spend(self, count):
        self.system.reduced(torch.zeros(count, 1), self.system.between[0])

    def prepare(self, budget):
        self.spend(self.preparation)
        self.prepared = True
        return self.suits

    def extend(self, budget):
        while budget.used(self.samples, 10_000) < 1:
            self.spend(100)
            self.samples += 100

    def evidence(self):
        if not self.samples:
            return None
        return Evidence(
            beta=self.system.beta,
            sampled=Estimate(self.delta_f, self.samples**-0.5),
            uncorrected=None if self.sound else "It failed.",
            fields={"method": self.name, "paths": self.samples, "ess_fraction": 1.0, "weight_sd": 1.0},
        )


class Greedy(Fake):
    def extend(self, budget):
        while True:
            self.spend(100)
            self.samples += 100


def solved(*methods, evaluations=100_000, target=None):
    system = nfe.System(lambda x, lam: (1 + lam) * x.square().sum(-1), beta=2.0, start=torch.zeros(1))
    for method in methods:
        method.system = system
    return run_methods(methods, system, open_run(system, None, 0, None, evaluations), target)


def test_the_first_method_that_suits_gets_the_whole_budget():
    methods = Fake("declines", suits=False), Fake("suits"), Fake("spare")
    result = solved(*methods)
    assert result.reliable and result.method == "suits" and "failed_audit" not in result.diagnostics
    assert result.delta_f == 0.5 and 80_000 < result.paths < result.energy_evaluations <= 100_000
    assert not methods[0].samples and not methods[2].prepared


def test_the_next_method_takes_over_after_a_failure():
    result = solved(Fake("first", 1.1, sound=False), Fake("second"))
    assert result.method == "second (first failed its audit)" and result.delta_f == 0.5
    assert result.reliable and result.diagnostics["failed_audit"] == "It failed."
    assert result.paths > 30_000


def test_a_lower_estimate_that_failed_still_counts_against_the_next():
    result = solved(Fake("first", 1.0, sound=False), Fake("second", 3.0))
    assert not result.reliable and result.interval[0] < 0.5 and result.interval[1] > 1.5


def test_a_failure_is_returned_with_an_infinite_interval_if_the_rest_decline():
    result = solved(Fake("first", sound=False), Fake("second", suits=False))
    assert result.method == "first" and not result.reliable and result.interval == (-math.inf, math.inf)


@pytest.mark.parametrize("evaluations", [None, 1_000_000])
def test_sampling_stops_soon_after_the_target(evaluations):
    result = solved(Fake("only"), evaluations=evaluations, target=0.01)
    assert result.reliable and 0.008 < 2.0 * result.stderr <= 0.01


def test_a_target_out_of_reach_ends_with_the_budget():
    result = solved(Fake("only"), target=1e-6)
    assert result.reliable and 80_000 < result.energy_evaluations <= 100_000


def test_a_method_whose_checks_need_no_evaluations_samples_with_the_reserve():
    held, free = Fake("held"), Fake("free")
    free.free_checks = True
    assert solved(held).energy_evaluations < 92_000 < 95_000 < solved(free).energy_evaluations <= 100_000


def test_evaluations_that_run_out_while_sampling_leave_the_samples_so_far():
    result = solved(Greedy("greedy"), evaluations=20_000)
    assert result.reliable and 15_000 < result.paths < result.energy_evaluations <= 20_000


def test_evaluations_that_run_out_before_an_estimate_give_none_and_ask_for_more():
    result = solved(Fake("slow", preparation=30_000), evaluations=20_000)
    assert math.isnan(result.delta_f) and not result.reliable and result.interval == (-math.inf, math.inf)
    assert result.energy_evaluations <= 20_000 and "Allow about" in result.warnings[0]
