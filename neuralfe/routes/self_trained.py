"""A system's own model, trained on its own draws. One model serves both ends where they are alike, so that much of the
noise cancels in ΔF. Chains from a second, independent search for the wells are the audit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.estimators.averages import WeightedMean
from neuralfe.estimators.shared_draws import LogZ, SharedDraws
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.models.base import Model
from neuralfe.result import Array, Estimate, Result, WeightedSamples
from neuralfe.routes.base import Route
from neuralfe.routes.measurement import observe
from neuralfe.routes.report import in_units, report
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.training.likelihood import Learner
from neuralfe.training.self_training import Anchors, train_on_own_draws

_FEWEST_EVALUATIONS = 1.5e5
_DRAWS, _MOST_DRAWS, _KEPT = 2**19, 2**26, 2**14  # Without a clock; towards a target; for `Result.samples`.
_SIZES = [(5e6, 256, 1024), (1e6, 128, 1024), (1.5e5, 64, 1024), (0, 32, 64)]  # Evaluations; chains; draws a round.
_MOVES, _BURN_IN, _TRIES = 16, 5, 6
_STRAYS = 0.02  # The fraction of the chains that may stay neglected, once the model has been trained on them.
_NEGLECTED, _NOVEL = 8.0, 14.0  # A chain's ln(w/Z) from which the model is trained again; from which its well is new.


@dataclass(frozen=True)
class Wells:
    """`samples`, (count, dim), from the `chains` in the wells that a search has found, in no particular proportion."""

    chains: Chains
    samples: Tensor
    warnings: tuple[str, ...] = ()


class Searchable(Protocol):
    """What a system provides for this route, beside its `model`.

    That must also tell whether its layout `suits(x)` further samples, and `adopt(x)` their wells.
    """

    ends_alike: bool

    def search(self, end: int, count: int, run: Run, budget: Budget, audit: bool) -> Wells:
        """With `count` chains. The search for an `audit` has its own noise, and needs no samples."""

    def advance(self, chains: Chains, jumps: bool) -> None:
        """One move, with or without the system's own jumps, which stays within the configurations that count."""

    def placed(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """The model's draws, moved at random by whatever symmetry the model leaves out."""


class Fit:
    """One model for these `ends`, its draws, and its chains."""

    def __init__(self, route: "SelfTrained", ends: Sequence[int], budget: Budget) -> None:
        self.route, self.system, self.run, self.ends = route, route.system, route.run, ends
        self.own, self.generator = cast(Searchable, self.system), self.run.stream("draws")
        searches = [
            self.own.search(ends[0], route.chains, self.run, budget.part(fraction), for_audit)
            for fraction, for_audit in ((0.75, False), (1.0, True))
        ]
        self.anchors, self.found = self._pooled(searches[0].samples), searches[1].chains
        self.warnings = [*searches[0].warnings, *searches[1].warnings]
        self.model: Any = self.system.model.fitted(self.system, ends[0], self.anchors)
        self.chains: list[Chains] = []
        self.novel = 0.0  # The fraction of the second search's chains that lay in wells which the first had missed.

    def _pooled(self, x: Tensor) -> Tensor:
        return torch.cat(self.run.ranks.gather(x.cpu())).to(x)

    def weigh(self, x: Tensor, log_q: Tensor) -> Tensor:
        """ln w, (ends, count)."""
        energies = torch.stack([self.system.reduced(x, self.system.end(end, x)) for end in self.ends])
        return (-energies - log_q).nan_to_num(-math.inf, -math.inf, -math.inf)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        x, log_q = self.model.sample(count, self.generator)
        return x, self.weigh(x, log_q)

    def train(self, budget: Budget, begin: float = 0.0) -> None:
        def weigh(x: Tensor, log_q: Tensor) -> Tensor:
            log_weights = self.weigh(x, log_q)
            self.route.learn(x, log_weights)
            return log_weights

        log_densities = torch.cat([self.weigh(x, x.new_zeros(len(x))) for x in self.anchors.split(4096)], 1)
        anchors = Anchors(self.model, self.anchors, log_densities, self.generator)
        train_on_own_draws(self.model, weigh, anchors, self.run, budget, draws=self.route.batch, begin=begin)

    def run_chains(self, budget: Budget) -> None:
        """Sets `trace`, the chains' ln w, (ends, moves, chains). The first `len(found)` began at the second search,
        and the rest at the model's draws.
        """
        x, log_weights = self.draw(8 * self.route.batch)
        self.sums = SharedDraws(self.run.ranks.agree((log_weights.logsumexp(1) - math.log(len(x))).cpu().numpy()))
        starts = [chains.x[: len(self.found)] for chains in self.chains] or [self.found.x] * len(self.ends)
        self.chains = []
        for end, start, row in zip(self.ends, starts, log_weights, strict=True):
            picks = torch.multinomial(
                row.softmax(0).nan_to_num() + 1e-300, len(start) // 4, True, generator=self.generator
            )
            self.chains.append(
                self.found.moved_to(self.system, self.system.between[end], torch.cat([start, x[picks]]), "audit")
            )
        trace: list[Tensor] = []
        while len(trace) < 4 or (budget.used(len(trace), _MOVES) < 1 and len(trace) < 20 * _MOVES):
            for chains in self.chains:
                self.own.advance(chains, len(trace) % 3 == 0)
            trace.append(torch.stack([self._jump(Learner(self.model, chains)) for chains in self.chains]))
            self.run.monitor.progress("chains", min(budget.used(len(trace), _MOVES), 1.0))
        self.trace = torch.stack(trace[max(len(trace) // 4, min(len(trace) // 2, _BURN_IN)) :], 1).cpu().numpy()

    def _jump(self, learner: Learner) -> Tensor:
        """Returns the chains' ln w from before."""
        log_weights = learner.weigh_chains()
        learner.jump(learner.draw(_TRIES * len(learner.chains)), log_weights)
        return log_weights

    @property
    def excess(self) -> Array:
        """Each chain's usual ln(w/Z), (ends, chains): by how much the model underrates where it is."""
        return np.median(self.trace, 1) - self.sums.guess[:, None]

    def adopt_neglected(self, fraction: float) -> float | None:
        """Makes anchors of the chains that the model neglects, if they are more than this `fraction`.

        Returns where in the schedule training should then begin: at the start, if a new model has taken over.
        """
        stuck = torch.as_tensor(self.excess > _NEGLECTED, device=self.anchors.device)
        if not (strays := max(self.run.ranks.gather(float(stuck.float().mean())))) > fraction:
            return None
        self.novel = max(self.novel, float((self.excess[:, : len(self.found)] > _NOVEL).all(0).mean()))
        samples = [chains.x for chains in self.chains]
        for chains, rows in zip(self.chains, stuck, strict=True):
            if rows.any():
                index = rows.nonzero()[:, 0]
                x = chains.x[index[torch.arange(len(self.found), device=index.device) % len(index)]]
                copies = chains.moved_to(self.system, chains.node["lam"], x, "audit")
                for _ in range(6):
                    self.own.advance(copies, False)
                    samples.append(copies.x)
        adopted = self._pooled(torch.cat(samples))
        self.anchors = torch.cat([self.anchors, adopted])
        if strays > _STRAYS and not self.model.suits(self.anchors):
            self.model = self.system.model.fitted(self.system, self.ends[0], self.anchors)
            return 0.0
        self.model.adopt(adopted)
        return 0.5


class SelfTrained(Route):
    name = "the learned model"
    exclusive = True

    def applies(self) -> bool:
        return (
            self.system.model is not None and hasattr(self.system, "search") and self.run.allowed >= _FEWEST_EVALUATIONS
        )

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The ends that each model serves."""
        return [(0, 1)] if cast(Searchable, self.system).ends_alike else [(0,), (1,)]

    def learn(self, x: Tensor, log_weights: Tensor) -> None:
        """Sees every round of draws in training."""

    def trained(self, fit: Fit, budget: Budget) -> None:
        """Called before the chains run. The energy must not change afterwards."""

    def record(self, fit: Fit, x: Tensor, log_weights: Tensor) -> None:
        """Sees every round of draws that counts."""
        if 1 in fit.ends and self.job.observable is not None:
            positions = self.system.unflatten(fit.own.placed(x, fit.generator))
            self.mean.add(log_weights[-1].cpu().numpy(), observe(self.job.observable, positions))
        if 1 in fit.ends and sum(len(part) for part, _ in self.kept) < _KEPT:
            self.kept.append((x, log_weights))

    def work(self, budget: Budget) -> Result:
        fits = self.prepare(budget)
        self.collect(fits, budget.part(0.98))
        return self.conclude(fits)

    @torch.no_grad()
    def prepare(self, budget: Budget) -> list[Fit]:
        self.chains, self.batch = self._sizes(budget)
        self.mean, self.kept = WeightedMean(GROUPS), list[tuple[Tensor, Tensor]]()
        # A target is likely met long before the time is up.
        early = Budget(None) if self.job.target is not None and (budget.left or math.inf) > 30 else budget.part(0.6)
        return [
            self._prepared(ends, early.part(1 / (len(self.groups) - done))) for done, ends in enumerate(self.groups)
        ]

    @torch.no_grad()
    def collect(self, fits: Sequence[Fit], budget: Budget) -> None:
        target = self.job.target
        counted = _DRAWS if target is None else _MOST_DRAWS
        for rounds in range(1, 2**62):
            for fit in fits:
                x, log_weights = fit.draw(4 * self.batch)
                fit.sums.add(log_weights.cpu().numpy())
                self.record(fit, x, log_weights)
            used = budget.used(fits[0].sums.count, counted)
            self.run.monitor.progress("draw", min(used, 1.0))
            if used >= 1 or (target is not None and rounds % 16 == 0 and self._meets(fits, target)):
                break
        for fit in fits:
            fit.sums, *others = self.run.ranks.gather(fit.sums)
            for sums in others:
                fit.sums.join(sums)

    def _sizes(self, budget: Budget) -> tuple[int, int]:
        """The chains of a search, and the draws of a round: fewer where the budget buys few evaluations."""
        affordable = self.run.allowed
        if self.run.seconds is not None:
            x, costs = self.system.examples[:1].to(self.run.device), []
            for count in (2, 2, 34, 34):
                clock = Budget(None)
                self.system.potential(x.repeat(count, 1), self.system.end(1, x)).sum().item()
                costs.append(clock.elapsed)
            each = max(min(costs[2:]) - min(costs[:2]), 1e-9) / 32
            affordable = min(affordable, (budget.left or math.inf) / max(each, 3e-6))
        return self.run.ranks.agree(next((chains, batch) for least, chains, batch in _SIZES if affordable >= least))

    def _prepared(self, ends: Sequence[int], budget: Budget) -> Fit:
        fit = Fit(self, ends, budget.part(0.5))
        fit.train(budget.part(0.75))
        self.trained(fit, budget.part(0.3))
        fit.run_chains(budget.part(0.8))
        for fraction in (0.0, _STRAYS):
            if (begin := fit.adopt_neglected(fraction)) is None:
                break
            fit.train(self.run.budget.part(0.25 if begin else 0.45) if budget.seconds else budget, begin)
            self.trained(fit, self.run.budget.part(0.05) if budget.seconds else budget)
            fit.run_chains(self.run.budget.part(0.1) if budget.seconds else budget)
        return fit

    def _meets(self, fits: Sequence[Fit], target: float) -> bool:
        return _estimate(fits, _rung(fits[0])).stderr < 0.9 * target * math.sqrt(self.run.ranks.size)

    def audited(self, fits: Sequence[Fit]) -> Verdict:
        """ΔF, or the F of the one end that there is, with what the chains say about it."""
        first, rung = fits[0], _rung(fits[0])
        verdict = Verdict(_estimate(fits, rung), self.system.beta)
        verdict.compare(
            "an equal weighing of draws and chains",
            _estimate(fits, 0),
            "The chains and the model's draws do not sample the same state. Give more time.",
        )
        gaps = []
        for fit in fits:
            below = fit.sums.below_cap(fit.trace, rung)
            for searched, drawn in zip(*np.split(below, [len(fit.found)], 1), strict=True):
                error = math.hypot(*(part.std(ddof=1) / math.sqrt(len(part)) for part in (searched, drawn)))
                gaps.append(Estimate(drawn.mean() - searched.mean(), error))
        # As many wells again may still be missing (Good and Turing). With shared draws, both ends miss them alike.
        verdict.allow_for(max(fit.novel for fit in fits) * (0.25 if len(first.ends) == 2 else 0.5))
        ess = min(fit.sums.ess(rung).min() for fit in fits)
        size = max(float(chains.state["energy"].abs().median()) for fit in fits for chains in fit.chains)
        verdict.diagnostics |= {"ess": float(ess), "chain_moves": first.trace.shape[1]}
        evidence = Evidence(
            halves=[("chains from a fresh search and chains from the model's draws", gap) for gap in gaps],
            neglect=(
                max(float(np.quantile(fit.excess, 1 - _STRAYS, axis=1).max()) for fit in fits),
                first.sums.count,
                float(ess),
            ),
            warnings=[warning for fit in fits for warning in fit.warnings],
            rounding=8 * torch.finfo(self.system.dtype).eps * (size + self.system.dim),
        )
        verdicts = self.run.ranks.gather(audit(verdict, evidence))
        return min(verdicts, key=lambda verdict: verdict.reliable)

    def figures(self, fits: Sequence[Fit], verdict: Verdict) -> dict[str, Any]:
        fraction = cast(float, verdict.diagnostics["ess"]) / fits[0].sums.count
        return {
            "method": f"learned start ({fits[0].model.name})",
            "paths": sum(fit.sums.count for fit in fits),
            "ess_fraction": fraction,
            "weight_sd": math.sqrt(max(1 / fraction - 1, 0.0)),
        }

    @torch.no_grad()
    def conclude(self, fits: Sequence[Fit]) -> Result:
        verdict, last = self.audited(fits), fits[-1]
        x, log_weights = torch.cat([x for x, _ in self.kept]), torch.cat([rows for _, rows in self.kept], 1)
        mean, *others = self.run.ranks.gather(self.mean)
        for other in others:
            mean.join(other)
        fractions, values = np.array([0.0, 1.0]), [Estimate(0.0, 0.0), verdict.estimate]
        if len(fits) == 1 and (count := min(len(x), last.sums.count // 200)) >= 500:
            fractions = self.system.profile_fractions
            values[1:1] = self.run.ranks.agree(self._on_the_way(x[:count], log_weights[0, :count], fractions[1:-1]))
        at = self.system.route(torch.as_tensor(fractions)).numpy()
        return report(
            verdict,
            self.job,
            profile=in_units(at, np.array([e.delta_f for e in values]), np.array([e.stderr for e in values]), self.job),
            samples=WeightedSamples(
                self.system.unflatten(last.own.placed(x, last.generator)).cpu(), log_weights[-1].softmax(0).cpu()
            ),
            sampler=LearnedStart(self.system, {end: _copy(fit.model, end) for fit in fits for end in fit.ends}),
            average=mean.average(independent=True),
            **self.figures(fits, verdict),
        )

    def _on_the_way(self, x: Tensor, log_weights: Tensor, fractions: Array) -> list[Estimate]:
        """The draws, weighted for the first state, weighted anew for those between the ends."""
        minus_log_q, estimates = log_weights + self.system.reduced(x, self.system.end(0, x)), []
        for lam in self.system.route(torch.as_tensor(fractions)):
            there = (minus_log_q - self.system.reduced(x, lam.to(x))).nan_to_num(-math.inf, -math.inf, -math.inf)
            error = (there.softmax(0) - log_weights.softmax(0)).norm()
            estimates.append(Estimate(float(log_weights.logsumexp(0) - there.logsumexp(0)), float(error)))
        return estimates


def _copy(model: Model, end: int) -> Model:
    twin = type(model)(model.system, end, **model.layout).to(next(model.parameters()).device)
    twin.load_state_dict(model.state_dict())
    return twin


def _rung(fit: Fit) -> int:
    """Where the model is poor, a chain is worth no more than a few samples."""
    return fit.sums.best_rung(4 * fit.trace.shape[2])


def _estimate(fits: Sequence[Fit], rung: int) -> Estimate:
    parts = [fit.sums.log_z(fit.trace, rung) for fit in fits]
    log_z = LogZ(np.concatenate([part.values for part in parts]), block_diag(*(part.covariance for part in parts)))
    return log_z.combined(np.array([1.0, -1.0] if len(log_z.values) == 2 else [-1.0]))
