"""Z of a `PathFunctional`, as a method of `free_energy`: a learned control, and a second one to audit it."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralfe.control.cooling import cooling_losses, untrained
from neuralfe.control.objectives import Batch
from neuralfe.control.paths import PathSource, batch_size
from neuralfe.control.pool import simulated
from neuralfe.control.stages import fit_stages, stages_of
from neuralfe.control.tracking import Tracker
from neuralfe.control.weighted_paths import USUAL_PATHS
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.errors import InputError
from neuralfe.estimators.averages import Observable, WeightedMean, observe
from neuralfe.estimators.weights import KEPT, WeightSums, mean_weight_and_tail
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.ends import KeptEnds
from neuralfe.result import Estimate, Record, WeightedSamples
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.optimiser import optimise
from neuralfe.runtime.run import Run
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.probes import NAN_REMEDY

OBJECTIVE = "cross-entropy"
_SCOUTED_NUMBERS, _KEPT_NUMBERS = 2**21, 2**21
_UNREACHED = (
    "No path had a finite cost, so nothing is known of Z: the event may be impossible, or too rare for these paths. "
    "{cause} Check stop and the costs; or make the terminal cost finite outside the event, and rising with the "
    "distance from it, train on that, and pass the sampler to train() as start_from."
)


class ControlledPaths:
    """There are no reverse paths to show what a control misses. So a *scout* is trained apart, only while the paths are
    hot and so take every route. Its paths measure the part of Z on which the control's weight exceeds any that it had.

    With a `sampler`, that is used as it is. One without a control needs no scout.
    """

    name, collective, confident, free_checks = "the learned control", False, True, False
    sampler: Sampler

    def __init__(
        self,
        system: PathFunctional,
        run: Run,
        observable: Observable | None = None,
        sampler: Sampler | None = None,
        paths: float = math.inf,
    ) -> None:
        self.system, self.run, self.observable, self.given, self.paths = system, run, observable, sampler, paths
        self.ends, self.sums, self.mean = KeptEnds(system, run), WeightSums(1, GROUPS, True), WeightedMean(GROUPS)
        self.running: list[tuple[float, float, float]] = []
        self.kept: list[tuple[Tensor, Tensor]] = []  # Where the first paths end, and their ln w.
        self.scouted = torch.zeros(2, 0, dtype=torch.float64)  # Of the scout's paths, its own ln w and the control's.

    def prepare(self, budget: Budget) -> bool:
        self.sampler = self.given or untrained(self.system, self.run)
        if self.given is None:
            fit_stages(self.sampler, self.ends, budget.part(0.68), OBJECTIVE)
        if self.sampler.control is not None:
            self._scout(budget.part(0.2))
        return True

    def _scout(self, budget: Budget) -> None:
        scout = untrained(self.system, self.run, stream=" of the scout")
        source, stage = PathSource(scout, self.ends, "scout"), stages_of(scout)[0]
        batch, end = Batch(stage.paths, 0.0, 0.0, passes=stage.passes), math.sqrt(scout.progress["heat"])
        optimise(
            list(scout.parameters()),
            cooling_losses(source, batch, Tracker(scout, source, "scout"), end),
            self.run,
            budget.part(0.7),
            rate=stage.rate,
            updates=stage.updates // 4,
            stage="audit",
            least=stage.least_rate,
            after_update=lambda update: scout.progress.update(share=update.fraction),
        )
        count = int(min(_SCOUTED_NUMBERS / self.sampler.kernel.cost * 16, self.run.evaluations_left / 20))
        count = min(max(count // self.system.steps, GROUPS), 2048)
        for done in range(1, 9):
            with torch.no_grad():
                pool = simulated(source, count, None)
                assert pool is not None
                both = pool.plain + torch.stack([pool.simulated, pool.girsanov(self.sampler)[-1]])
            self.scouted = torch.cat([self.scouted, both.cpu()], 1)
            if budget.used(done, 2) >= 1:
                break

    @torch.no_grad()
    def extend(self, budget: Budget) -> None:
        source, size = PathSource(self.sampler, self.ends, "estimate"), batch_size(self.sampler, self.run.device)
        wanted, count = USUAL_PATHS if budget.seconds is None and self.paths == math.inf else self.paths, 8 * GROUPS
        while self.sums.count < wanted:
            count = int(min(count, wanted - self.sums.count, self.run.evaluations_left / (self.system.steps + 1)))
            clock, paths = budget.of(None), source.draw(max(count, 1))
            self._add(self.system.unflatten(paths.last["x"]), paths.log_weight.cpu())
            self.run.monitor.progress("estimate", min(max(budget.used(0, 1), self.sums.count / wanted), 1.0))
            affordable = math.inf if budget.left is None else count * budget.left / max(clock.elapsed, 1e-9)
            if affordable < count / 4:
                break
            count = int(min(4 * count, size, affordable))

    def _add(self, x: Tensor, log_weights: Tensor) -> None:
        if not log_weights.max() < math.inf:
            raise InputError(
                "A path has overflowed, or reached a point where the force or a cost is NaN or −inf. If the steps are "
                f"too long for so stiff an energy, use more. {NAN_REMEDY}"
            )
        if (room := min(KEPT, _KEPT_NUMBERS // self.system.dim) - self.sums.count) > 0:
            self.kept.append((x[:room].cpu(), log_weights[:room]))
        self.sums.add(WeightSums.of(log_weights.numpy(), GROUPS))
        if self.observable is not None:
            self.mean.add(log_weights.numpy(), observe(self.observable, x))
        if math.isfinite(self.sums.log_mean[-1]):
            self.running.append((self.sums.count, -self.sums.log_mean[-1], self.sums.stderr[-1]))

    def evidence(self) -> Evidence | None:
        sums, beta, plain = self.sums, self.system.beta, self.sampler.control is None
        if not sums.count:
            return None
        fields = {
            "method": "uncontrolled paths" if plain else "controlled paths",
            "paths": sums.count,
            "ess_fraction": sums.ess / sums.count,
            "weight_sd": float(sums.weight_sd[-1]),
            "sampler": self.sampler,
        }
        if not self.running:
            cause = "Train a control." if plain else "Training did not reach it either, with more noise or with less."
            cause = "Training lost it while the paths were cooled." if self.sampler.history else cause
            warning = _UNREACHED.format(cause=cause)
            return Evidence(beta=beta, sampled=Estimate(math.nan, math.inf), warnings=[warning], fields=fields)
        sampled, tail = mean_weight_and_tail(sums, None)
        own, theirs = self.scouted.nan_to_num(-math.inf, math.inf, -math.inf)
        beyond = (own + sampled.delta_f).exp() * -(sums.largest[-1] - theirs).clamp(max=0.0).expm1()
        missed = float(beyond.mean().nan_to_num())
        x, log_weights = (torch.cat(parts) for parts in zip(*self.kept, strict=True))
        alive = sums.kept[sums.kept > -np.inf]
        return Evidence(
            beta=beta,
            sampled=sampled,
            rounding=self.system.rounding(abs(sampled.delta_f)),
            unreached=max(tail, math.log1p(missed)),
            ceiling=sampled.delta_f + math.log(40),  # By Markov's inequality, in all but one run of 40.
            forward=sums,
            running=self.running,
            scouted=None if plain else missed,
            diagnostics={
                "ess": sums.ess,
                "pareto_k": sums.pareto_k,
                "survival": sums.survival[0],
                "steps": self.system.steps,
                "phi": -float(alive.mean()) / beta if len(alive) else math.nan,
            },
            fields=fields
            | {
                "average": self.mean.average(True),
                "samples": WeightedSamples(x, log_weights.softmax(0)),
                "record": Record(-sums.kept / beta, running=np.array(self.running) / [1, beta, beta]),
            },
        )
