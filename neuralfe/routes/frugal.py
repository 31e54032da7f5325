"""The routes for costly energies: each end's own free energy, with no wide exploration, from few evaluations."""

import math
from typing import ClassVar

import torch
from torch.distributions import Distribution

from neuralfe.diagnostics.equilibrium import rounding
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.estimators.averages import WeightedMean
from neuralfe.result import Average, Estimate, Result, WeightedSamples
from neuralfe.routes.base import Job, Route
from neuralfe.routes.harmonic import HarmonicWindows, cell_of, is_particles, own_cell
from neuralfe.routes.importance import ImportanceSampling, KnownStart
from neuralfe.routes.measurement import observe
from neuralfe.routes.one_state import OneState, seconds_left
from neuralfe.routes.report import report
from neuralfe.runtime.budget import Budget
from neuralfe.systems.costly import CostlyEnergy
from neuralfe.systems.probes import NAN_REMEDY

_USUAL_COSTLY, _USUAL_CHEAP = 10_000, 50_000  # Evaluations, where nothing limits them.
_MOST_FOR_A_TARGET = 100  # Times the usual.
MOST_AXES = 32  # For importance sampling.
_FEWEST = 100  # For one end.
_GROWTH = 1.3  # Of the evaluations, between two looks at the error.
_BATCHES = 16  # For the error of an observable.


class _Frugal(Route):
    exclusive = True
    kind: ClassVar[type[OneState]]

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.ends: list[OneState] = []
        self.usual = _USUAL_COSTLY if self.run.costly or own_cell(self.system) is not None else _USUAL_CHEAP

    def _planned(self) -> int:
        """The evaluations that the budgets allow."""
        most = self.run.evaluations_left
        if self.run.seconds is not None and most > _FEWEST:
            energy, fastest = CostlyEnergy(self.system, self.run, 0), math.inf
            # Distinct rows, since a calculator remembers its last configuration.
            shifts = torch.arange(8).to(energy.start)[:, None] * 1e-2 * min(float(self.system.probe_widths.min()), 1.0)
            for _ in range(3):  # A first call is often slow.
                clock = Budget(None)
                energy(energy.start + shifts)
                fastest = min(fastest, clock.elapsed)
                if fastest > self.run.seconds / 100:
                    break
            most = min(self.run.evaluations_left, 8 * max(seconds_left(self.run), 0.0) / fastest)
        return int(self.usual if most == math.inf else most)

    def _prepare(self) -> None:
        indices = (0,) if self.system.absolute else (0, 1)
        self.planned = self._planned()
        for index in indices if self.planned >= _FEWEST * len(indices) else ():
            energy, first = CostlyEnergy(self.system, self.run, index), self.ends[0] if index else None
            # The first end is mostly the easy one, and the second inherits what it leaves.
            own = self.planned // len(indices) if first is None else self.planned - first.energy.count - first.owed
            known = not index and isinstance(self.system.start, Distribution)
            self.ends.append((KnownStart if known else self.kind)(energy, own, first))

    def work(self, budget: Budget) -> Result:
        if not self.ends:
            verdict = Verdict(Estimate(math.nan, math.inf), self.system.beta)
            verdict.fail(f"The budget is too small for any estimate. Allow about {_USUAL_COSTLY:,} evaluations.")
            return report(verdict, self.job, method=self.kind.method, paths=0, ess_fraction=0.0, weight_sd=math.inf)
        self._sample()
        verdict, last = self._verdict(), self.ends[-1]
        paths = sum(self.run.ranks.gather(sum(end.paths for end in self.ends)))
        x, weights = last.samples()
        positions = self.system.unflatten(x.to(self.system.dtype))
        return report(
            verdict,
            self.job,
            method=self.kind.method,
            paths=paths,
            ess_fraction=self.run.ranks.agree(last.ess_fraction),
            weight_sd=verdict.estimate.stderr * math.sqrt(max(paths, 1)),
            samples=WeightedSamples(positions.cpu(), weights.cpu()),
            average=self._average(positions, weights),
        )

    def _sample(self) -> None:
        """Spends on the end whose variance falls fastest, until a budget ends or the target is met."""
        run, target, began = self.run, self.job.target, Budget(None)
        first, most = run.evaluations, run.allowed
        if most == math.inf and run.seconds is None:
            most = self.usual * (1 if target is None else _MOST_FOR_A_TARGET)
        gains, looked = [-1.0 if end.exact else math.inf for end in self.ends], [0] * len(self.ends)
        alone = sum(not end.exact for end in self.ends) == 1
        spent, verdicts = [0] * len(self.ends), {k: end.verdict() for k, end in enumerate(self.ends) if end.exact}
        while seconds_left(self.run) > 0 and not any(end.halted for end in self.ends):
            index = max(range(len(gains)), key=lambda k: (gains[k], -spent[k]))
            end, rate = self.ends[index], (run.evaluations - first + 1) / max(began.elapsed, 1e-9)
            count = min(most - run.evaluations, max(self.planned // 40, spent[index] // 8, end.stride))
            if run.seconds is not None:
                count = min(count, max(min(rate * seconds_left(self.run) / 2, run.evaluations - first), end.stride))
            if count < end.stride:
                return
            end.extend(int(count))
            spent[index] += int(count)
            run.monitor.progress("sample", min(max(run.evaluations / most, run.budget.used(0, 1)), 1.0))
            if (alone and target is None) or spent[index] < _GROWTH * looked[index] + end.owed:
                continue
            verdicts[index], looked[index] = end.verdict(), spent[index]
            errors = [verdict.estimate.stderr for verdict in verdicts.values()]
            # One that fails its audit may only lack samples.
            gains[index] = max(min(verdicts[index].estimate.stderr, 1.0) ** 2, 1e-3 * (not verdicts[index].reliable))
            gains[index] /= spent[index]
            sound = len(verdicts) == len(self.ends) and all(verdict.reliable for verdict in verdicts.values())
            if target is not None and sound and math.hypot(*errors) <= 0.95 * target * math.sqrt(run.ranks.size):
                return

    def _verdict(self) -> Verdict:
        parts = [self._pooled(end) for end in self.ends]
        verdict = parts[-1]
        if len(parts) == 2:
            first = parts[0].estimate

            def less_first(one: Estimate) -> Estimate:
                return Estimate(one.delta_f - first.delta_f, math.hypot(one.stderr, first.stderr))

            verdict = Verdict(
                less_first(verdict.estimate),
                verdict.beta,
                min(part.freedom for part in parts),
                checks={name: less_first(other) for name, other in verdict.checks.items()},
                dissent=list(map(less_first, verdict.dissent)),
                diagnostics={"first_state": parts[0].diagnostics, "second_state": verdict.diagnostics},
            )
            for name, part in zip(("first", "second"), parts, strict=True):
                for warning in part.warnings:
                    verdict.fail(f"In the {name} state: {warning[0].lower()}{warning[1:]}")
        else:
            verdict.diagnostics["notes"] = self.ends[0].notes(verdict)
        sizes = sum(self.run.ranks.agree([end.size for end in self.ends]))
        # Each end has had its own audit. The sum over many windows that overlap is sound even with a large error.
        if finding := rounding(verdict, Evidence(rounding=torch.finfo(self.system.dtype).eps * (sizes + 4) / 2)):
            verdict.fail(finding)
        return verdict

    def _pooled(self, end: OneState) -> Verdict:
        """Each rank has worked alone."""
        own = end.verdict()
        if end.energy.undefined > end.tolerated * end.energy.count:
            own.fail(f"The energy was NaN or −inf at {end.energy.undefined:,} configurations. {NAN_REMEDY}")
        verdicts = self.run.ranks.gather(own)
        verdict = min(verdicts, key=lambda one: one.reliable)
        if len(verdicts) > 1:
            estimates = [one.estimate for one in verdicts]
            total, error = sum(one.delta_f for one in estimates), math.hypot(*(one.stderr for one in estimates))
            verdict.estimate = Estimate(total / len(verdicts), error / len(verdicts))
            farthest = max(estimates, key=lambda one: abs(one.delta_f - verdict.estimate.delta_f))
            verdict.compare("one of the ranks", farthest, "They have sampled different wells.")
        return verdict

    def _average(self, positions: torch.Tensor, weights: torch.Tensor) -> Average | None:
        if self.job.observable is None or len(weights) < 2 * _BATCHES:
            return None
        # Each stretch of the run is one group.
        order = torch.arange(len(weights) // _BATCHES * _BATCHES).reshape(_BATCHES, -1).T.flatten()
        own, mean = WeightedMean(_BATCHES), WeightedMean(_BATCHES)
        own.add(weights[order].log().cpu().numpy(), observe(self.job.observable, positions[order]))
        for part in self.run.ranks.gather(own):
            mean.join(part)
        return mean.average(independent=False)


class Solid(_Frugal):
    """Particles that keep to their sites. It is tried before anything is heated, and a fluid is passed on."""

    name = "the harmonic model"
    kind = HarmonicWindows

    def applies(self) -> bool:
        system, costly = self.system, self.run.costly
        periodic = cell_of(system) is not None
        free = system.geometry().constrained or "rotation" in system.particles.symmetries or system.wants_profile
        if own_cell(system) is None and (
            free or not is_particles(system) or not (costly or (periodic and system.absolute))
        ):
            return False
        self._prepare()
        if own_cell(system) is not None or (costly and system.absolute and (periodic or system.dim > MOST_AXES)):
            return True
        # With few evaluations the fit may be too short to show that a solid holds, and no other route could do better.
        sound = (end.holds or (costly and periodic and not end.halted) for end in self.ends)
        return all(self.run.ranks.gather(bool(self.ends) and all(sound)))


class OneWell(_Frugal):
    """A costly state with too many coordinates for importance sampling."""

    name = "the harmonic model"
    kind = HarmonicWindows

    def applies(self) -> bool:
        if not (self.run.costly and self.system.geometry().euclidean and self.system.dim > MOST_AXES):
            return False
        self._prepare()
        return True


class FewAxes(_Frugal):
    name = "importance sampling"
    kind = ImportanceSampling

    def applies(self) -> bool:
        if not (self.run.costly and self.system.geometry().euclidean and self.system.dim <= MOST_AXES):
            return False
        self._prepare()
        return True
