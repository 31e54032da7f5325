"""Runs a sampler in batches, and keeps only running sums."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.control.paths import PathSource, batch_size, profile_intermediates
from neuralfe.dynamics.engine import simulate
from neuralfe.errors import InputError
from neuralfe.estimators.averages import Observable, WeightedMean, observe
from neuralfe.estimators.weights import KEPT, WeightSums, mean_weight
from neuralfe.geometry.euclidean import PathState
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.exploration import Exploration
from neuralfe.result import Array, Estimate
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.compiler import repays
from neuralfe.samplers.sampler import Sampler, WeightedPaths
from neuralfe.systems.probes import NAN_REMEDY
from neuralfe.systems.problem import Problem

_PROFILE_POINTS = 64
_FEWEST_REVERSE, _MOST_REVERSE = 8192, 2**17
_BATCHES_A_ROUND = 3  # Forward, reverse, and uncontrolled paths.
_KEPT_NUMBERS = 2**21  # Of end states, for weighted samples.


@dataclass(frozen=True)
class Request:
    """Paths run until `paths` are done or the budget is spent, whichever comes first."""

    paths: int | None = None
    paper_weight: bool = False
    observable: Observable | None = None


class Measurement:
    def __init__(self, sampler: Sampler, exploration: Exploration, request: Request) -> None:
        self.sampler, self.exploration, self.request, self.run = sampler, exploration, request, exploration.run
        self.intermediates = profile_intermediates(sampler, _PROFILE_POINTS)
        self.forward = WeightSums(len(self.intermediates), GROUPS, exploration.exact_start)
        self.other = WeightSums(1, GROUPS, exploration.exact_start)  # The weight that was not asked for.
        self.reverse = WeightSums(1, GROUPS, independent=False)
        self.arrivals = torch.zeros(
            len(self.intermediates), device=self.run.device
        ).long()  # Reverse paths alive at each node.
        self.mean = WeightedMean(GROUPS)
        self.totals = np.zeros(4)  # Over living paths: their number, ln w, the work and ln dP/dP̄.
        self.running: list[tuple[float, float, float]] = []  # WeightedPaths, ΔF and its error in kT.
        self.works: list[Array] = []  # Of the living among the paths whose weights are kept.
        self.ends: list[tuple[Tensor, Tensor]] = []
        self.energy_size = 0.0
        self.compiled = False
        self._source: PathSource | None = None
        self._own: dict[str, Any] = {}  # This rank's sums, while the attributes hold those of all ranks.

    @torch.no_grad()
    def collect(self, budget: Budget) -> None:
        run, ranks, kernel = self.run, self.run.ranks, self.sampler.kernel
        vars(self).update(self._own)
        wanted = (
            math.inf if self.request.paths is None else (self.request.paths + ranks.size - 1 - ranks.rank) // ranks.size
        )
        size = batch_size(self.sampler, run.device)
        if wanted < math.inf:
            size = math.ceil(wanted / math.ceil(max(wanted, 1) / size) / GROUPS) * GROUPS
        chains = min(size, int(min(wanted, 1e9)) // 4)
        source = self._source = self._source or PathSource(self.sampler, self.exploration, "estimate", chains)
        length = 0.0 if wanted == math.inf else wanted * kernel.steps * kernel.cost
        worthwhile = kernel.steps > 1 and repays(budget.left if wanted == math.inf else None, length)
        count = size if budget.left is None else self._first_batch(source, size, budget)
        # Steps that are mostly overhead start with a large batch, which leaves too few rounds to repay a compilation.
        worthwhile &= budget.left is None or count <= 4 * GROUPS
        first = True
        while self.forward.count < wanted:
            clock = budget.of(None)
            self.compiled = worthwhile and count == size
            self._add_forward(source, count, int(min(count, wanted - self.forward.count)), wanted)
            while (missing := self._reverse_wanted(wanted) - self.reverse.count) > 0:
                self._add_reverse(source, min(max(math.ceil(missing / GROUPS) * GROUPS, count // 4), count))
            run.monitor.progress("estimate", min(max(budget.used(0, 1), self.forward.count / wanted), 1.0))
            if budget.left is not None:
                affordable = int(count * budget.left / clock.elapsed) // GROUPS * GROUPS
                if first and budget.left > 3 * clock.elapsed:  # So small a batch is all overhead.
                    affordable, first = max(affordable, 4 * count), False
                if affordable < (size if self.compiled else max(count // 4, GROUPS)):
                    break
                count = min(size, 4 * count, affordable)
        self.compiled = source.compiled and worthwhile
        run.monitor.progress("estimate", 1.0)
        self._join_ranks()

    def _first_batch(self, source: PathSource, size: int, budget: Budget) -> int:
        """A small one, to learn the pace; unless even that would take long, going by two steps at two sizes."""
        kernel, few, many = self.sampler.kernel, min(size, 4 * GROUPS), min(size, 4096)
        if kernel.steps < 32 or many <= few:
            return few

        def seconds(count: int) -> float:
            x = self.exploration.ends[1].x
            x, clock = x[torch.arange(count, device=x.device) % len(x)], budget.of(None)
            simulate(kernel, x, source.generator, reverse=True, origin=2)[1]["energy"].sum().item()
            return clock.elapsed * kernel.steps / 2.5

        overhead, left = _BATCHES_A_ROUND * min(seconds(few), seconds(few)), budget.left or math.inf
        if overhead < 0.06 * left:
            return few
        each = 2.0 * max(seconds(many) - overhead / _BATCHES_A_ROUND, 0.1 * overhead) / many
        return max(min(size, int((0.7 * left - overhead) / each) // GROUPS * GROUPS), few)

    def estimate(self) -> Estimate:
        """ΔF in kT, before any audit."""
        return mean_weight(self.forward, self.reverse if self.reverse.count else None)

    def at_intermediates(self) -> tuple[Array, Array, Array]:
        """ln of the mean weight at each node, its standard error, and what its tail may hide."""
        return self.forward.log_mean, self.forward.stderr, self.forward.tail_error

    def _draw(self, source: PathSource, count: int, **options: Any) -> WeightedPaths:
        return source.draw(count, **options)

    def _add_forward(self, source: PathSource, count: int, used: int, wanted: float) -> None:
        paper = self.request.paper_weight
        paths = self._draw(
            source, count, intermediates=self.intermediates, paper_intermediates=paper, compiled=self.compiled
        )
        assert paths.intermediates is not None
        log_weights = self._checked(paths.intermediates[:, :used])
        # In pieces that grow with the run, so that the running estimate has enough points.
        piece = max(self.forward.count // 4, used // 8 if not self.forward.count else 0, 1)
        for begin in range(0, used, piece := math.ceil(piece / GROUPS) * GROUPS):
            self.forward.add(WeightSums.of(log_weights[:, begin : begin + piece], GROUPS))
            if not self.running or self.forward.count >= 1.05 * self.running[-1][0]:
                self.running.append((self.forward.count, -self.forward.log_mean[-1], self.forward.stderr[-1]))
        exact = paths.log_weight[:used].cpu().numpy() if paper else log_weights[-1]
        if paper:
            self.other.add(WeightSums.of(np.nan_to_num(exact, nan=-np.inf, neginf=-np.inf), GROUPS))
        self._add_parts(paths, log_weights[-1], used)

    def _add_parts(self, paths: WeightedPaths, log_weights: Array, used: int) -> None:
        alive = log_weights > -np.inf
        parts = [None if part is None else part[:used].cpu().numpy()[alive] for part in (paths.work, paths.girsanov)]
        self.totals += [alive.sum(), log_weights[alive].sum(), *(math.nan if p is None else p.sum() for p in parts)]
        if parts[0] is not None and (room := KEPT - (self.forward.count - used)) > 0:
            self.works.append(parts[0][: int(alive[:room].sum())])
        if not self.ends:
            energies = paths.last["energy"][:used].cpu().numpy()[alive]
            self.energy_size = float(np.median(np.abs(energies))) if alive.any() else 0.0
        x = self.sampler.system.unflatten(paths.last["x"][:used])
        if (room := min(KEPT, _KEPT_NUMBERS // self.sampler.system.dim) - (self.forward.count - used)) > 0:
            self.ends.append((x[:room].cpu().clone(), torch.as_tensor(log_weights[:room]).clone()))
        if self.request.observable is not None:
            self.mean.add(log_weights, observe(self.request.observable, x))

    def _reverse_wanted(self, wanted: float) -> float:
        """Reverse paths audit the forward ones. Where some die, their fraction enters the estimate, so more are run."""
        count = self.forward.count
        if self.reverse.deaths.any():
            died = self.reverse.deaths.sum() / self.reverse.count
            return count * min(max(math.sqrt(died) / max(self.forward.weight_sd[-1], 1e-9), 0.1), 1.0)
        fraction = 0.25 if wanted == math.inf else min(max(_FEWEST_REVERSE / wanted, 1 / 16), 1.0)
        return min(fraction * count, _MOST_REVERSE)

    def _add_reverse(self, source: PathSource, count: int) -> None:
        paper = self.request.paper_weight
        paths = source.draw(
            count, reverse=True, intermediates=[0] if paper else [], paper_intermediates=paper, observers=[self._count]
        )
        self.reverse.add(
            WeightSums.of(
                self._checked(paths.log_weight if paths.intermediates is None else paths.intermediates), GROUPS
            )
        )

    def _count(self, index: int, state: PathState) -> None:
        if index in self.intermediates:
            self.arrivals[self.intermediates.index(index)] += (~state["log_ratio"].isneginf()).sum()

    def _checked(self, log_weights: Tensor) -> Array:
        values = log_weights.cpu().numpy()
        if not values.max() < np.inf:
            raise InputError(
                "The energy, or the control, is NaN or −inf at a point that a path reached. If the steps are too long "
                f"for so stiff a system, use more. {NAN_REMEDY}"
            )
        return values

    def _join_ranks(self) -> None:
        if self.run.ranks.size == 1:
            return
        names = ("forward", "other", "reverse", "mean", "totals", "running", "arrivals")
        self._own = {name: getattr(self, name) for name in names}
        first, *others = self.run.ranks.gather((self.forward, self.other, self.reverse, self.mean, self.totals))
        for parts in others:
            for total, part in zip(first[:3], parts[:3], strict=True):
                total.add(part)
            first[3].join(parts[3])
        self.forward, self.other, self.reverse, self.mean = first[:4]
        self.totals = first[4] + sum(parts[4] for parts in others)
        self.running = self.run.ranks.agree(self.running)
        self.arrivals = torch.stack(self.run.ranks.gather(self.arrivals.cpu())).sum(0)


def check_observable(observable: Observable | None, system: Problem) -> None:
    if observable is not None:
        observe(observable, system.unflatten(system.examples[:1].repeat(7, 1)))
