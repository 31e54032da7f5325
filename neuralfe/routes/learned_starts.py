"""The route of learned starts: ΔF as the difference of two absolute free energies, each from a model with a density."""

import math
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.confinement import settle
from neuralfe.mcmc.initial import first_chains
from neuralfe.mcmc.minima import Wells, populate
from neuralfe.models.charts import has_chart, in_any_order
from neuralfe.result import Estimate, Profile, Record, Result, WeightedSamples
from neuralfe.routes.absolute import SHARP, Absolute
from neuralfe.routes.base import Forecast, Job, Route
from neuralfe.routes.report import annealed_profile, audit_exploration, ending_in, report
from neuralfe.runtime.budget import Budget
from neuralfe.samplers.equivariant import pair_species
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.systems.probes import start_log_z
from neuralfe.training.curves import Curves
from neuralfe.training.likelihood import UPDATES, Learner
from neuralfe.training.selection import best_model

DRAWS = 200_000  # Where there is no clock.
_CHAINS = 1024
_DECISIVE, _POOR = 0.3, 0.02
_UNREACHED = 0.35  # In a state that narrows, training leaves about this over its updates of Z unreached.
_LOST_WELL = 0.4  # kT
_FEW_PARTICLES = 8  # A fluid of more is left to the sampler with pair fields.


class LearnedStarts(Route):
    """Each end gets the model that fits it best. An end that starts from a `Distribution` has its Z already."""

    name = "the learned density"

    def __init__(self, job: Job, sampler: LearnedStart | None = None) -> None:
        super().__init__(job)
        self.sampler = sampler
        self.explores = self.system.model is None  # A system's own model needs no annealing to find its wells.
        exact = self.system.absolute or isinstance(self.system.start, Distribution)
        self.ends = [1] if exact else [0, 1]
        self.learners: dict[int, Learner] = {}
        self.untrained: dict[int, Chains] = {}
        self.wells: dict[int, Wells | None] = {0: None, 1: None}

    def applies(self) -> bool:
        system = self.system
        if system.wants_profile or self.run.costly or not has_chart(system):
            return False
        return not self.explores or system.absolute or pair_species(system) is None or system.shape[0] <= _FEW_PARTICLES

    def pilot(self) -> Forecast:
        self.prepare()
        inefficiency, overlaps = 0.0, []
        for learner in self.learners.values():
            before = self.run.effort
            learner.round(moves=1)
            overlaps.append(learner.fit.overlap)
            # The rest of training usually halves the divergence at least, and so takes the overlap's root.
            effort = (self.run.effort - before) / len(learner.chains)
            inefficiency += 4 * (1 / max(learner.fit.overlap, 1e-8) ** 0.5 - 1) * effort
        return self.run.ranks.agree(Forecast(inefficiency, min(overlaps) > _DECISIVE))

    def prepare(self) -> None:
        """Chains and a model for each end."""
        for end in self.ends:
            self.untrained[end] = self.chains_at(end)
        budget = self.run.budget.part(0.2)
        for end in self.ends:
            chains = self.untrained[end].clone(f"learn {end}", _CHAINS)
            if (given := None if self.sampler is None else self.sampler.model_at(end)) is not None:
                self.learners[end] = Learner(given, chains)
                for _ in range(3):
                    self.learners[end].round(moves=1)
            else:
                self.learners[end] = best_model(chains, end, self.wells[end], budget.part(1 / (2 - end)))
        if self.sampler is None:
            self.sampler = LearnedStart(self.system, {end: learner.model for end, learner in self.learners.items()})

    def chains_at(self, end: int) -> Chains:
        """Samples of one end that owe nothing to a model."""
        if not self.explores:
            first = self.untrained.get(0) or first_chains(
                self.system, self.run, 8 * GROUPS, self.run.budget.part(0.04), False
            )
            chains = first.moved_to(self.system, self.system.between[end], first.x, "chains")
            settle(chains, self.run.budget.part(0.02), rounds=4)
            return chains
        exploration = self.job.exploration
        chains, wells = exploration.ends[end], self.run.ranks.agree(exploration.wells[end])
        self.wells[end] = wells
        chains = chains if wells is None else populate(chains, wells)
        # Heat finds wells, but a hurried cooling can leave few of its samples distinct.
        half, unheated = min(len(chains) // 2, _CHAINS), (exploration.first, exploration.leg.stops[-1])[end]
        x = in_any_order(self.system, end, torch.cat([chains.x[:half], unheated.x[-half:]]), chains.generator)
        return chains.moved_to(self.system, self.system.between[end], x, "chains")

    def work(self, budget: Budget) -> Result:
        if not self.learners:
            self.prepare()
        self.train(budget.part(0.6 if self.job.target is None else 0.3))
        return self.measure(budget, DRAWS if budget.seconds is None and self.job.target is None else math.inf)

    def train(self, budget: Budget) -> None:
        """Each end gets time in proportion to the error that it would leave."""
        assert self.sampler is not None
        needs = self.run.ranks.agree({end: _need(learner) for end, learner in self.learners.items()})
        for end in sorted(needs, key=needs.__getitem__):
            learner, fraction = self.learners[end], needs[end] / sum(needs.values())
            del needs[end]
            if learner.model.flexible or self.run.ranks.agree(learner.fit.overlap < 0.999):
                updates = max(round(UPDATES["train"] * fraction), 20)
                learner.train(budget.part(fraction), updates, Curves(self.sampler, learner))

    def measure(self, budget: Budget, draws: float) -> Result:
        run, target = self.run, self.job.target
        needs = run.ranks.agree({end: _need(learner) for end, learner in self.learners.items()})
        found, total, whole, budget = {}, sum(needs.values()), budget, budget.part(0.97)
        for end in list(needs):
            part = budget.part(needs[end] / sum(needs.values()))
            wanted = None if target is None else target * math.sqrt(needs[end] / total)
            found[end] = self._absolute(end, part)
            found[end].collect(part, min(draws / run.ranks.size, 1e9), wanted)
            found[end].join_ranks()
            del needs[end]
        return self._conclude(found, whole)

    def _absolute(self, end: int, budget: Budget) -> Absolute:
        """Where the model is not enough alone, a switch from it is tried too, if there is time for several."""
        learner, observable = self.learners[end], self.job.observable if end else None
        plain = Absolute(learner, self.untrained[end], 0, observable, self.wells[end])
        if self.run.ranks.agree(plain.fit.overlap > _POOR):
            return plain
        before = self.run.effort
        plain.collect(budget.part(0.05), 0)
        effort = self.run.effort - before
        steps = self.run.ranks.agree(int(min(max(2 * (plain.fit.divergence - plain.fit.log_z), 4), 64)))
        if self.run.ranks.agree(budget.left is not None and budget.left < 8 * steps * effort):
            return plain
        switched = Absolute(learner, self.untrained[end], steps, observable, self.wells[end])
        switched.collect(budget.part(0.1), 0)
        ratio = (self.run.effort - before - effort) / max(effort, 1e-9)
        return (
            switched
            if self.run.ranks.agree(switched.estimate().stderr ** 2 * ratio < plain.estimate().stderr ** 2)
            else plain
        )

    def _conclude(self, found: dict[int, Absolute], budget: Budget) -> Result:
        system, run, last = self.system, self.run, found[1]
        known = 0.0 if system.absolute or 0 in found else -start_log_z(system)
        first = found[0].estimate() if 0 in found else Estimate(known, 0.0)
        second = last.estimate()
        estimate = Estimate(second.delta_f - first.delta_f, math.hypot(first.stderr, second.stderr))
        verdict = Verdict(estimate, system.beta, GROUPS * run.ranks.size - 1)
        each = [part.evidence() for part in found.values()]
        seen = {
            "halves": [half for part in each for half in part["halves"]],
            "shared": min(part["shared"] for part in each),
            "memory": max(part["memory"] for part in each),
            "neck": max(part["neck"] for part in each),
            "frontier": max(part["frontier"] for part in each),
        }
        overlap = min(part.fit.overlap for part in found.values())
        verdict.diagnostics |= {"overlap": overlap, "steps": last.steps, "ess": last.forward.ess}
        verdict.diagnostics |= {"pareto_k": last.forward.pareto_k, "frontier": seen["frontier"]}
        assert self.sampler is not None
        verdict.diagnostics["updates"] = updates = self.sampler.progress.setdefault("updates", 0)
        if run.ranks.agree(any(learner.stiff for learner in self.learners.values())):
            verdict.allow_for(_UNREACHED / max(updates, 20))
            seen["neck"] = max(seen["neck"], verdict.estimate.stderr)
        profile = self._audit(verdict, seen | {"updates": updates}, overlap)
        if run.seconds is not None:
            verdict.diagnostics["estimate_seconds"] = budget.elapsed
        variance = sum(float(part.forward.weight_sd[-1]) ** 2 for part in found.values())
        running = (np.array(last.running) - [0, first.delta_f, 0]) / [1, system.beta, system.beta]
        works = ((part - first.delta_f) / system.beta for part in (-last.forward.kept, last.reverse.kept))
        switch = "annealed importance sampling" if any(part.steps for part in found.values()) else "importance sampling"
        return report(
            verdict,
            self.job,
            method=f"{switch} from a {self.sampler.description}, with Bennett's ratio",
            paths=sum(part.forward.count for part in found.values()),
            ess_fraction=1 / (1 + variance),
            weight_sd=math.sqrt(variance),
            profile=profile,
            average=last.mean.average(independent=last.fit.overlap > SHARP),
            samples=self._samples(last),
            record=Record(next(works), next(works), running=running),
            sampler=self.sampler,
        )

    def _audit(self, verdict: Verdict, seen: dict[str, Any], overlap: float) -> Profile | None:
        """Returns the exploration's profile, if there is one."""
        size = max(float(learner.chains.state["energy"].abs().median()) for learner in self.learners.values())
        if not self.explores:
            audit(verdict, Evidence(rounding=self.run.ranks.agree(torch.finfo(self.system.dtype).eps * size), **seen))
            return None
        exploration = self.job.exploration
        annealed = self.run.ranks.agree(exploration.route.end)
        verdict.compare("annealing", annealed, None)
        # Chains that jump freely have forgotten the annealing that began them, and its error is then the likelier one.
        # But where no descent has looked for wells, one end's model may have found copies that the other's has not.
        unsearched = self.system.geometry().symmetric and len(self.ends) == 2
        doubtful = overlap < _POOR or (unsearched and abs(annealed.delta_f - verdict.estimate.delta_f) > _LOST_WELL)
        binding = doubtful and not self.run.ranks.agree(exploration.hidden)
        audit_exploration(verdict, exploration, size, hidden=0.0, annealed=annealed if binding else None, **seen)
        return ending_in(annealed_profile(exploration), verdict)

    def _samples(self, found: Absolute) -> WeightedSamples:
        """The weighted draws, or the chains where those are worth more."""
        x, log_weights = (torch.cat(parts) for parts in zip(*((d.x, d.log_weights) for d in found.kept), strict=True))
        weights = log_weights.softmax(0)
        if not 1 / weights.square().sum() > found.learner.chains.x.shape[0] / 2:
            x = found.learner.chains.x[: len(self.learners[1].chains)]
            weights = torch.full((len(x),), 1 / len(x), dtype=torch.float64)
        return WeightedSamples(self.system.unflatten(x).cpu(), weights.cpu())


def _need(learner: Learner) -> float:
    """Roughly the SD of one sample's part in the estimate."""
    return math.sqrt(1 / min(max(learner.fit.overlap, _POOR), 0.9995) - 1)
