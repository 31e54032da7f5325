"""The samples of one bridge: fresh draws of a finished model, and chains that it was not trained on."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from neuralfe.bridge.learning import Learning
from neuralfe.bridge.relaxation import Relaxation
from neuralfe.bridge.switching import Switch
from neuralfe.bridge.target import LEAST_REACH, Draws, jump, nudge
from neuralfe.bridge.umbrella import mass_above_cap
from neuralfe.estimators.bridge import CAPS, BridgeSums, filled, over_groups, uncancelled
from neuralfe.estimators.tail import NO_VARIANCE
from neuralfe.estimators.weights import WeightSums
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.modes import heights
from neuralfe.result import Array, Estimate
from neuralfe.runtime.budget import Budget
from neuralfe.systems.graph import LARGE

FEWEST_ROUNDS = 4
_SWITCH_LENGTH = 4  # The most leapfrog steps between two stages of a large state's switch.
_TRIAL = 8  # Its stages, when it is timed.
GOOD = 0.5  # An overlap above which the draws give averages, and not the chains.
_HEAVIEST = 128  # The most draws that are kept for the umbrella.
_BEYOND_DRAWS = 3.0  # A chain whose ln w is this far above the heaviest draw's would hardly jump to it.
_FAR_BEYOND, _SEVERAL = 10.0, 0.05  # The same, for one that no draw could; and a fraction of the chains.
_MOST_ODDS = 4.0  # The chains' evaluations over the draws'.
# The most of Pareto's k̂ for log-normal weights, over the span of ln w from the 90th percentile to the 99th. A Pareto
# tail has 1/ln 10 = 0.43.
_LOG_NORMAL = 0.34
_KEPT_NUMBERS = 2**21  # Of weighted samples.

Observe = Callable[[Tensor, Tensor], None]  # Sees samples of the last end, and their log-weights.


class Sampling:
    """Half of the chains start at the model's draws, and half at the audit's search, which owes nothing to the model.

    With `steps`, draws and chains first `Switch` towards each other, and the weights of that take the place of π/q.
    """

    def __init__(
        self, learning: Learning, steps: int, observe: Observe, counted: Callable[[Draws], None], budget: Budget
    ) -> None:
        self.target, self.model, self.fit, self.steps = learning.target, learning.model, learning.trainer.fit, steps
        self.observe, self.counted, self.run, tuned = observe, counted, learning.trainer.run, learning.trainer.chains[0]
        self._large = self.target.system.dim > LARGE
        stream = f"estimate {self.target.ends}"
        count = max(len(tuned) // 2, min(len(tuned), 2 * GROUPS))  # In each of the two sets.
        count = GROUPS // 2 if steps and self._large else count
        self.groups = min(count, GROUPS)
        self.generator = self.run.stream(stream)
        self.chains, self.batch = [tuned], 2 * count if steps else 2 * count * max(self.target.sizes.draws // count, 1)
        self.steps = self._affordable(budget) if steps and self._large else steps
        self._switch = self._switch_of(self.steps) if steps else None
        draws, searched = self._draw(pilot=self._large), learning.audited.witnesses[:: len(tuned) // count]
        starts = [torch.cat([self._resampled(draws.x, row, count) for _ in range(2)]) for row in draws.log_p]
        self.chains = self.target.chains_in(tuned, starts, stream)
        descended = learning.audited.lasting is not None
        for chains in self.chains:
            # Heat leaves some chains up a heavy tail, and descent some deep in a funnel, where the forces are vast.
            # Neither would return in time. What a narrow well holds has been measured where descent found it.
            offered = chains.evaluate(torch.cat([chains.x[:count], searched]))
            usual = heights(offered) <= heights(chains.state).amax(1, keepdim=True)
            chains.accept(offered, torch.where(usual[0] & (usual[1] | (not descended)), 0.0, -math.inf))
        self._relaxation = Relaxation(self.chains[-1].geometry, self.model, learning.wells_that_matter)
        self.sums = BridgeSums(self.fit.log_z.cpu().numpy(), self.groups)
        self.forward, self.reverse = WeightSums(1, GROUPS, True), WeightSums(1, GROUPS, False)
        self.kept: list[Draws] = []
        self.running: list[tuple[float, float, float]] = []  # Draws, −ln Z and its error.
        self._heaviest = [(draws.x[:0], draws.log_p[:, :0])] * len(draws.log_p)  # Of each end, with ln w in all ends.
        self._on_chains = self._on_draws = self._probed = 0
        self._lowest = self._latest = np.full((len(self.chains), 2 * count), np.inf)  # Each chain's ln w.

    def _switch_of(self, stages: int) -> Switch:
        chains = self.chains[0]
        return Switch(
            self.model, chains, stages, min(chains.longest, _SWITCH_LENGTH) if self._large else chains.longest
        )

    def _affordable(self, budget: Budget) -> int:
        """The most of `steps` that leave a switch to start from, and then the fewest rounds, by a short trial."""
        self._switch, clock = self._switch_of(_TRIAL), budget.of(None)
        self._draw()
        switches = 2 * FEWEST_ROUNDS + 2
        return max(int(min(self.steps, (budget.left or math.inf) / (switches * clock.elapsed / _TRIAL + 1e-12))), 2)

    def _resampled(self, x: Tensor, log_weights: Tensor, count: int) -> Tensor:
        """Chain i starts at one of the draws of its own group."""
        chances = log_weights.view(-1, self.groups).T.softmax(1).nan_to_num() + 1e-300
        picks = torch.multinomial(chances, count // self.groups, True, generator=self.generator).T * self.groups
        picks = (picks + torch.arange(self.groups, device=x.device)).flatten()
        return torch.where(log_weights[picks, None].isfinite(), x[picks], self.chains[0].x[:count])

    @torch.no_grad()
    def extend(self, budget: Budget, draws: float = math.inf) -> None:
        """Until the budget is spent, or there are that many `draws`; but for a few rounds at least."""
        self._rounds(budget.part(0.3), 0.3 * draws)
        if not self.steps and self.sums.count > 4 * self._probed:
            self._probed = self.sums.count
            self._probe(budget.part(0.15 if self._large else 0.45))
        self._rounds(budget, draws)

    def _probe(self, budget: Budget) -> None:
        """Measures the mass above the cap, which draws do not reach."""
        sums, cap = self.sums, self.sums.best_cap()
        for state, (chains, (x, held)) in enumerate(zip(self.chains, self._heaviest, strict=True)):
            log_cap, log_z = sums.guess[state] + math.log(CAPS[cap]), over_groups(sums.log_z(cap)[state])
            total = log_z.delta_f + math.log(sums.count)  # ln Σw
            negligible, own = total + math.log(log_z.stderr / 8 + 1e-300), budget.part(1 / (len(self.chains) - state))
            # Few chains that run for long get farther than many that hardly move.
            count = int(min(max(self.target.sizes.evaluations / (1000 * chains.length), 8), _HEAVIEST))
            heaviest = x, held[state]
            found, moves = mass_above_cap(
                self.model, chains, count, *heaviest, log_cap, self.fit.divergence, negligible, own, self._relaxation
            )
            sums.probed[state] = math.exp(min(found - total, 0.0)) / filled(moves * self._rate())

    def _rounds(self, budget: Budget, draws: float) -> None:
        odds = self._odds()
        while self.sums.rounds < FEWEST_ROUNDS or not (budget.used(0, 1) >= 1 or self.sums.count >= draws):
            before = self.run.evaluations
            batch = self._draw()
            self._count(batch)
            self._on_draws, before = self._on_draws + self.run.evaluations - before, self.run.evaluations
            if self.steps or self.sums.rounds < FEWEST_ROUNDS or self._on_chains < odds * self._on_draws:
                self._advance(batch)
                self._on_chains += self.run.evaluations - before
            self.run.monitor.progress("estimate", min(max(budget.used(0, 1), self.sums.count / max(draws, 1)), 1.0))

    def _odds(self) -> float:
        """The chains' evaluations over the draws'.

        Chains add little to a good model, and carry half the estimate of a poor one. Where what they are still filling
        rules the error, only their moves lower it.
        """
        odds, sums = 0.12 + 1.6 * (1 - self.fit.overlap) ** 2, self.sums
        if sums.rounds >= FEWEST_ROUNDS:
            cap = sums.best_cap()
            waiting = sums.held(cap).max() * (1 / filled(self.relaxations()) - 1)
            rest = math.hypot(over_groups(sums.log_z(cap)[-1]).stderr, sums.beyond(cap).max(), sums.probed.max())
            odds = max(odds, min(odds * waiting / (rest + 1e-300), _MOST_ODDS))
        return odds

    def _draw(self, pilot: bool = False) -> Draws:
        """With ln w in the place of ln p."""
        draws = self.target.draw(self.model, self.batch, self.generator)
        x, log_weights = draws.x, draws.log_weights
        if self._switch:
            x, switched = self._switch.pilot(x) if pilot else self._switch(x, 0)
            log_weights = switched[None].masked_fill(log_weights.isneginf(), -math.inf)
        return Draws(x, log_weights, torch.zeros_like(draws.log_q))

    def _count(self, draws: Draws) -> None:
        log_weights = draws.log_p.cpu().numpy()
        self.sums.add_draws(log_weights)
        self.counted(draws)
        for state, (x, held) in enumerate(self._heaviest):
            held = torch.cat([held, draws.log_p], 1)
            rows = held[state].topk(min(len(self.chains[0]), _HEAVIEST)).indices
            self._heaviest[state] = torch.cat([x, draws.x])[rows], held[:, rows]
        self.forward.add(WeightSums.of(log_weights[-1], GROUPS))
        if len(self.kept) * draws.x.numel() < _KEPT_NUMBERS and len(self.kept) * len(draws.x) < 2**17:
            self.kept.append(draws)
        if self.fit.overlap > GOOD:
            self.observe(draws.x, draws.log_p[-1])

    def _advance(self, draws: Draws) -> None:
        held = []
        for chains, offered in zip(self.chains, draws.log_p, strict=True):
            before = chains.state
            chains.move(adapt=False)
            if chains is self.chains[-1]:  # Nudges do not count, since they never lead where the model does not.
                self._relaxation.add(before, chains.state)
            visited = nudge(chains, self.model, self.fit.divergence)
            held.append(-self._switch(chains.x, 1)[1][None] if self._switch else visited.flip(0)[::3])
            if self._large and chains is self.chains[-1]:
                self._relaxation.add_weights(visited[-1])
            if self.fit.overlap <= GOOD and chains is self.chains[-1] and self.sums.rounds >= FEWEST_ROUNDS // 2:
                self.observe(chains.x, torch.zeros_like(visited[0]))
            jump(chains, held[-1][0], draws.x, offered)
        log_weights = torch.stack(held, 1).cpu().numpy()
        self.sums.add_chains(log_weights)
        self._lowest, self._latest = np.minimum(self._lowest, log_weights[0]), log_weights[0]
        self.reverse.add(WeightSums.of(-log_weights[0, -1], GROUPS))
        if self.sums.rounds > 1 and (not self.running or self.sums.count > 1.1 * self.running[-1][0]):
            estimate = over_groups(self.signs @ self.sums.log_z(self.sums.best_cap()))
            self.running.append((self.sums.count, estimate.delta_f, estimate.stderr))

    @property
    def signs(self) -> Array:
        """With which each end's ln Z enters βΔF."""
        return np.array([-1.0 if end else 1.0 for end in self.target.ends])

    def allowance(self, cap: int) -> float:
        """The error in kT that stands for what was not reached."""
        heaviest = torch.cat([held for _, held in self._heaviest], 1).cpu().numpy()
        part = uncancelled(heaviest - self.sums.log_z(cap).mean(1, keepdims=True))
        return part * float(self.sums.allowance(cap, self.relaxations()).max())

    def gaps(self, cap: int) -> list[tuple[str, Estimate]]:
        """Differences in each ln Z that are 0 if the chains are in equilibrium, with what they lie between."""
        sums, lower = self.sums, max(cap - 2, 0)
        sets, halves = sums.below()[cap].swapaxes(0, 1), sums.halves()[:, cap].mean(2)
        pairs = {
            "chains that began at the model's draws and chains from a fresh search": [sums.log_z(cap, b) for b in sets],
            "the chains' first half and their second": [sums.log_z(cap, below) for below in halves],
            "an estimate that leans on the chains and one that leans on the draws": [
                sums.log_z(index) for index in (lower, lower + 2)
            ],
        }
        return [(names, over_groups(row)) for names, (one, other) in pairs.items() for row in one - other]

    @property
    def stranded(self) -> int:
        """The search's chains that have never come down to the draws' weights, less any others now as high.

        In a large state chains can climb through one misfit after another, and need not have ended. So if several have
        got far above all draws, they count too.
        """
        climbed = (self._latest > self.sums.heaviest[:, None] + _FAR_BEYOND).sum(1).max()
        if self._large and climbed > _SEVERAL * self._latest.shape[1]:
            return int(climbed)
        level = np.maximum(self.sums.heaviest + _BEYOND_DRAWS, self.sums.guess + LEAST_REACH)[:, None]
        searched = (self._lowest > level)[:, self._lowest.shape[1] // 2 :].sum(1)
        return max(int((2 * searched - (self._latest > level).sum(1)).max()), 0)

    def relaxations(self) -> float:
        """How many relaxation times the chains have run."""
        return self.sums.rounds * self._rate()

    def _rate(self) -> float:
        """A large state always has some slow motion, which its model draws anew each time. That does not count while
        the weights are log-normal, as a product of many small misfits is. A heavier tail comes from one place, and
        between walls the chains may never have spread.
        """
        if not (self._large and self.model.nudges):
            return self._relaxation.of_motions()
        high, higher = np.quantile(
            torch.cat([draws.log_p[-1] for draws in self.kept]).cpu().clamp(min=-1e30), [0.9, 0.99]
        )
        heavy = not self.steps and self.forward.pareto_k > max(NO_VARIANCE, _LOG_NORMAL * (higher - high))
        slow = heavy or self.chains[-1].met_wall
        return min(self._relaxation.of_weights(), self._relaxation.of_motions() if slow else math.inf)
