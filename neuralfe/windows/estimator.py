"""Each end's own free energy by windows from a harmonic model, with no wide exploration, from few evaluations."""

import math

import torch

from neuralfe.diagnostics.evidence import Comparison, Evidence
from neuralfe.estimators.averages import Observable, WeightedMean, observe
from neuralfe.result import Average, Estimate, WeightedSamples
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.systems.probes import start_log_z
from neuralfe.systems.problem import Problem
from neuralfe.windows.energy import CostlyEnergy
from neuralfe.windows.ladder import Ladder

_FEWEST = 100  # Evaluations, for one end.
_GROWTH = 1.3  # Of an end's evaluations, between two looks at its error.
_BATCHES = 16  # For the error of an observable.


class Windows:
    """`evaluations` size every stage. Unless it is `required`, it declines a state that does not keep to one well."""

    name, collective, confident, free_checks = "the harmonic model", False, True, False

    def __init__(
        self, system: Problem, run: Run, evaluations: float, observable: Observable | None, required: bool
    ) -> None:
        self.system, self.run, self.observable, self.required = system, run, observable, required
        self.planned, self.ladders = int(evaluations), list[Ladder]()

    def prepare(self, budget: Budget) -> bool:
        system, exact = self.system, isinstance(self.system.start, torch.distributions.Distribution)
        ends = (0,) if system.absolute else (1,) if exact else (0, 1)
        self.known = start_log_z(system) if ends == (1,) else 0.0
        if self.planned < _FEWEST * len(ends):
            return False
        for end in ends:
            # The first end is mostly the easy one, and the second inherits what it leaves.
            left = self.planned - sum(ladder.energy.count + ladder.owed for ladder in self.ladders)
            self.ladders.append(Ladder(CostlyEnergy(system, self.run, end), left // (len(ends) - len(self.ladders))))
        self.spent, self.looked, self.gains = [0] * len(ends), [0] * len(ends), [math.inf] * len(ends)
        # With few evaluations the fit may be too short to show that a solid holds, and no other method could do better.
        hurried = self.run.costly and all(ladder.cell is not None and not ladder.halted for ladder in self.ladders)
        return self.required or hurried or all(ladder.holds for ladder in self.ladders)

    def extend(self, budget: Budget) -> None:
        """Spends on the end whose variance falls fastest."""
        run, first = self.run, self.run.evaluations
        # Its evaluations come one small batch at a time, so it needs none held back.
        whole = budget.left is not None and run.seconds is None and budget.left > 0.9 * (run.budget.left or math.inf)
        most = run.allowed if budget.left is not None else self.planned
        while (whole or budget.used(0, 1) < 1) and not any(ladder.halted for ladder in self.ladders):
            index = max(range(len(self.gains)), key=lambda k: (self.gains[k], -self.spent[k]))
            ladder, done = self.ladders[index], run.evaluations - first
            count = min(most - run.evaluations, max(self.planned // 40, self.spent[index] // 8, ladder.stride))
            if budget.left is not None and not whole:
                count = min(count, max(min(done * budget.left / max(budget.elapsed, 1e-9) / 2, done), ladder.stride))
            if count < ladder.stride:
                return
            ladder.extend(int(count))
            self.spent[index] += int(count)
            run.monitor.progress("sample", min(max(run.evaluations / most, run.budget.used(0, 1)), 1.0))
            if len(self.ladders) > 1 and self.spent[index] >= _GROWTH * self.looked[index] + ladder.owed:
                error, self.looked[index] = ladder.evidence().sampled.stderr, self.spent[index]
                self.gains[index] = min(error, 1.0) ** 2 / self.spent[index]

    def evidence(self) -> Evidence:
        system, last, labels = self.system, self.ladders[-1], ("first", "second") if len(self.ladders) == 2 else ("",)
        parts = [ladder.evidence(label) for ladder, label in zip(self.ladders, labels, strict=True)]
        first = parts[0].sampled if len(parts) == 2 else Estimate(-self.known, 0.0)

        def less_first(one: Estimate) -> Estimate:
            return Estimate(one.delta_f - first.delta_f, math.hypot(one.stderr, first.stderr))

        estimate, paths = less_first(parts[-1].sampled), sum(ladder.paths for ladder in self.ladders)
        rounding = torch.finfo(system.dtype).eps * (sum(ladder.size for ladder in self.ladders) + 4) / 2
        x, weights = last.samples()
        positions = system.unflatten(x.to(system.dtype))
        diagnostics = {f"{label}_state": part.diagnostics for label, part in zip(labels, parts, strict=True)}
        return Evidence(
            beta=system.beta,
            sampled=estimate,
            freedom=min(part.freedom for part in parts),
            rounding=rounding,
            discretisation=math.hypot(*(part.discretisation for part in parts)),
            comparisons=[Comparison(other.name, less_first(other.estimate)) for other in parts[-1].comparisons],
            ladders=[seen for part in parts for seen in part.ladders],
            diagnostics=diagnostics if len(parts) == 2 else last.described(parts[0], rounding),
            fields={
                "method": "harmonic model, and Bennett's ratio through windows",
                "paths": paths,
                "ess_fraction": last.ess_fraction,
                "weight_sd": estimate.stderr * math.sqrt(max(paths, 1)),
                "samples": WeightedSamples(positions.cpu(), weights.cpu()),
                "average": average_along(self.observable, positions, weights),
            },
        )


def average_along(observable: Observable | None, positions: torch.Tensor, weights: torch.Tensor) -> Average | None:
    """Of samples in the order of their run. Each stretch of that is one group, for the error."""
    if observable is None or len(weights) < 2 * _BATCHES:
        return None
    order = torch.arange(len(weights) // _BATCHES * _BATCHES).reshape(_BATCHES, -1).T.flatten()
    mean = WeightedMean(_BATCHES)
    mean.add(weights[order].log().cpu().numpy(), observe(observable, positions[order]))
    return mean.average(independent=False)
