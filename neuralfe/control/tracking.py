"""Training curves, the point that training has reached, and the best state on the way."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from neuralfe.control.paths import PathSource
from neuralfe.control.pool import Pool, simulated
from neuralfe.runtime.monitor import ReportSchedule
from neuralfe.runtime.training import Update
from neuralfe.samplers.sampler import Sampler

_PATHS, _OFFERED = 256, 1024  # In one report: of its own, and of those that training offers.
_NUMBERS, _FEWEST_PATHS = 2**23, 32  # Fewer paths where they are costly, or reports would take as long as training.
_BLOCKS = 8  # For the error of a score.
_NOISIER = 10  # Like parameters, on pools of different sizes, have errors within this factor.


class Score(NamedTuple):
    """An objective's value on fresh paths."""

    value: float
    error: float

    def beats(self, other: "Score", errors: float) -> bool:
        """A score that a few diverging paths rule has an error as large as itself, and without a cap never loses."""
        return self.value + errors * math.hypot(self.error, min(other.error, _NOISIER * self.error)) < other.value


@torch.no_grad()
def score_of(sampler: Sampler, fresh: Pool | None, objective: str) -> Score:
    """Infinite if hardly any paths have a weight."""
    if fresh is None:
        return Score(math.inf, 0.0)
    girsanov = fresh.simulated[None] if len(fresh.plain) == 1 else fresh.girsanov(sampler)
    blocks = torch.stack([fresh.loss(objective, girsanov, slice(k, None, _BLOCKS)).cpu() for k in range(_BLOCKS)])
    score = Score(float(fresh.loss(objective, girsanov)), float(blocks.std()) / _BLOCKS**0.5)
    return score if math.isfinite(sum(score)) else Score(math.inf, 0.0)


class Tracker:
    """Called after each update. It offers the sampler for a checkpoint, and now and then measures it on a few paths."""

    def __init__(self, sampler: Sampler, source: PathSource, stage: str) -> None:
        self.sampler, self.source, self.stage = sampler, source, stage
        self._schedule = ReportSchedule(source.run.monitor.reports)
        self._losses: list[float] = []
        self._offered: list[Tensor] = []  # Each has the rows ln w, ln of the odds now over then, ln dP/dP̄ and the work.
        self._first: Score | None = None
        self._best: tuple[Score, dict[str, Tensor]] | None = None
        self._x: Tensor | None = None

    def offer(self, paths: Pool, girsanov: Tensor) -> None:
        """Paths that training has just weighed. The forward ones serve the next report, which then draws none."""
        log_odds = paths.log_simulated + paths.simulated - girsanov
        columns = torch.stack([paths.plain[-1] + girsanov, log_odds, girsanov, paths.work])
        self._offered = [*self._offered[-_OFFERED // len(paths) :], columns[:, log_odds.isfinite()]]
        self._x = paths.states["x"]

    def judge(self, fresh: Pool | None, objective: str) -> Score:
        """Scores the present parameters on paths that they have not been trained on, and keeps them if they lead."""
        score = score_of(self.source.sampler, fresh, objective)
        self._first = self._first or score
        if self._best is None or sum(score) < sum(self._best[0]):
            self._best = score, {name: value.clone() for name, value in self.sampler.state_dict().items()}
        return score

    def settle(self, objective: str, with_profile: bool) -> bool:
        """Goes back to the best parameters if the last are clearly worse. Returns whether training has gained.

        Ranks renew their pools at different updates, so each judges alone, and the leader's choice counts.
        """
        last = self.judge(simulated(self.source, 4 * self._affordable, objective, with_profile), objective)
        assert self._first is not None and self._best is not None
        ranks, (best, state) = self.source.run.ranks, self._best
        goes_back = best.beats(last, 2)
        goes_back, gained = ranks.agree((goes_back, (best if goes_back else last).beats(self._first, 1)))
        if goes_back:
            self.sampler.load_state_dict(ranks.agree({name: value.cpu() for name, value in state.items()}))
        return gained

    def __call__(self, update: Update) -> None:
        sampler, monitor = self.sampler, self.source.run.monitor
        count = sampler.progress.get("updates", 0) + 1
        sampler.progress |= {"stage": self.stage, "share": update.fraction, "updates": count}
        if math.isfinite(update.loss):
            self._losses.append(update.loss)
        if self._schedule.take(update.fraction):
            self._report(count, update)
        monitor.checkpoint(sampler)

    @property
    def _affordable(self) -> int:
        sampler = self.source.sampler
        return min(max(_NUMBERS // (sampler.steps * sampler.kernel.cost), _FEWEST_PATHS), _PATHS)

    @torch.no_grad()
    def _report(self, count: int, update: Update) -> None:
        sampler, monitor, beta = self.source.sampler, self.source.run.monitor, self.sampler.system.beta
        if self._offered:
            log_weights, log_odds, girsanov, work = torch.cat(self._offered, 1)
        else:
            paths = self.source.draw(self._affordable)
            log_weights = sampler.default_log_weight(paths)
            log_odds, missing = torch.zeros_like(log_weights), torch.full_like(log_weights, math.nan)
            girsanov, work = (missing if part is None else part for part in (paths.girsanov, paths.work))
        self._offered, alive = [], log_weights.isfinite()
        if not alive.any():
            return
        log_chances = log_odds.log_softmax(0)[alive]  # Under which the paths follow the present sampler.
        chances, log_weights, work = log_chances.softmax(0), log_weights[alive], work[alive]
        log_mean = (log_chances + log_weights).logsumexp(0)
        square = float((log_chances + 2 * (log_weights - log_mean)).logsumexp(0).exp())
        figures = {
            "loss": sum(self._losses) / len(self._losses) if self._losses else math.nan,
            "phi": -float(chances @ log_weights) / beta,
            "delta_f": -float(log_mean) / beta,
            "ess": 1 / square,
            "weight_sd": math.sqrt(max(square - 1, 0.0)),
            "gradient_norm": update.gradient_norm,
            "learning_rate": update.learning_rate,
        }
        if sampler.kind == "physical":
            figures |= {"kl": -float(chances @ girsanov[alive].nan_to_num()), "mean_work": float(chances @ work)}
        self._losses.clear()
        self.sampler.history.append({"update": count, **figures})
        monitor.scalars(count, figures)
        # Where no protocol is followed, the work is the generalised one, −ln(w)/β.
        work = work if work.isfinite().all() else -log_weights / beta
        weights = len(log_weights) * log_weights.softmax(0)
        monitor.histograms(count, {"work": work.cpu().numpy(), "weights": weights.cpu().numpy()})
        if self._x is not None:
            monitor.control(count, sampler, self._x)
