import math

import pytest
import torch

import neuralfe as nfe
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.result import Estimate
from neuralfe.routes.base import Forecast, Job, Route
from neuralfe.routes.choice import solve
from neuralfe.routes.report import report
from neuralfe.workflow.opening import open_run


def route(label, inefficiency, delta_f, stderr, sound=True):
    class Given(Route):
        name = label

        def applies(self):
            return True

        def pilot(self):
            return Forecast(inefficiency)

        def work(self, budget):
            verdict = Verdict(Estimate(delta_f, stderr), 1.0)
            if not sound:
                verdict.fail("It failed.")
            return report(verdict, self.job, method=label, paths=1, ess_fraction=1.0, weight_sd=0.0)

    return Given


def solved(*routes):
    system = nfe.System(lambda x, lam: (1 + lam) * x.square().sum(-1), beta=1.0, start=torch.zeros(1))
    return solve(Job(system, open_run(system, 1000, 0, None)), routes)


def test_the_best_forecast_gets_the_time_and_the_next_takes_over_if_it_fails():
    assert solved(route("slow", 9, 1.0, 0.3), route("fast", 1, 1.1, 0.1)).method == "fast"
    result = solved(route("slow", 9, 1.0, 0.3), route("fast", 1, 1.1, 0.1, sound=False))
    assert result.method == "slow" and result.reliable and result.diagnostics["failed_audit"] == "It failed."


def test_close_routes_are_pooled_by_inverse_variance_if_they_agree():
    result = solved(route("one", 1, 1.0, 0.1), route("other", 1.5, 1.25, 0.2))
    assert result.reliable and result.method == "one, pooled with other"
    assert (result.delta_f, result.stderr) == pytest.approx((1.05, 1 / math.sqrt(125)))
    apart = solved(route("one", 1, 1.0, 0.1), route("other", 1.5, 3.0, 0.2))
    assert not apart.reliable and apart.interval[0] < 1.0 and apart.interval[1] > 3.0
