"""A profile or a map from one model, trained on a state that a bias b(ξ) has made flat.

With the biased weights w, the density of ξ at a node is e^{−b(node)} times the mean of w over the node's cell. That is
exact where b has the shape of F within a cell, so the cells' width leaves no error of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.diagnostics.verdict import Verdict
from neuralfe.result import Array
from neuralfe.routes.base import Job
from neuralfe.routes.self_trained import Fit, SelfTrained
from neuralfe.runtime.budget import Budget
from neuralfe.systems.bias import GridBias

_DRAWS_A_NODE = 250  # That the bias remembers in training.
_STEEPEST = 6.0  # kT from one node to the next.
_LARGEST_SHAPE = 3.0  # kT, within a cell: a rough bias must not inflate the sums from which it is mended.
_A_STRAY = 0.2  # kT
_KEPT = 4096


@dataclass(frozen=True)
class Histogram:
    free: Array  # Each node's F, in kT, up to a constant.
    errors: Array  # Of each node by itself.
    verdict: Verdict  # On the biased state as a whole.
    figures: dict[str, Any]  # Fields of a `Result`.
    x: Tensor  # Draws in one cell, and their weights.
    log_weights: Tensor


class FlatHistogram(SelfTrained):
    """For a system whose energy includes −`bias`/β. Nodes more than `ceiling` kT above the lowest are not made flat.

    `cell()` names the one whose draws are kept.
    """

    def __init__(self, job: Job, bias: GridBias, ceiling: float, cell: Callable[[], int]) -> None:
        super().__init__(job)
        self.bias, self.ceiling, self.cell = bias, ceiling, cell
        self.reaches_every_node = False
        self.log_mass = torch.full((bias.values.numel(),), -math.inf, dtype=torch.float64, device=self.run.device)
        self.sums = torch.full((2, len(self.log_mass)), -math.inf).to(self.log_mass)  # ln Σw and ln Σw², by node.

    @property
    def groups(self) -> list[tuple[int, ...]]:
        return [(0,)]

    def learn(self, x: Tensor, log_weights: Tensor) -> None:
        self._gather(x, log_weights[0], forget=len(x) / (_DRAWS_A_NODE * len(self.log_mass)))
        self._flatten()

    def _gather(self, x: Tensor, log_weights: Tensor, forget: float) -> None:
        places = self.bias.places(self.system.unflatten(x))
        cells, at_node = self.bias.cells(places), self.bias.values.flatten()
        shape = self.bias.at(places) - at_node[cells]
        plain = log_weights - (shape - _LARGEST_SHAPE).clamp(min=0) - at_node[cells]
        self.log_mass = torch.logaddexp(self.log_mass - forget, _log_sums(plain, cells, len(at_node)))

    def _flatten(self) -> None:
        if not self.log_mass.isfinite().any():
            return
        free = (self.log_mass.max() - self.log_mass).clamp(max=self.ceiling).reshape(self.bias.values.shape)
        for _ in range(max(free.shape)):
            limited = torch.minimum(free, self.bias.lowest_neighbour(free) + _STEEPEST)
            if torch.equal(limited, free):
                break
            free = limited
        self.bias.set(free)

    def trained(self, fit: Fit, budget: Budget) -> None:
        """Twice the bias is taken afresh from the finished model's draws."""
        for part in (0.3, 1.0):
            allowed, done = budget.part(part), 0
            self.log_mass -= 3
            while not done or allowed.used(done, 2 * _DRAWS_A_NODE * len(self.log_mass)) < 1:
                x, log_weights = fit.draw(4 * self.batch)
                self._gather(x, log_weights[0], forget=0.0)
                done += len(x)
            self.log_mass = torch.stack(self.run.ranks.gather(self.log_mass.cpu())).logsumexp(0).to(self.log_mass)
            self._flatten()
        gaps = self.log_mass.max() - self.log_mass - self.bias.values.flatten()
        self.reaches_every_node = bool(gaps.max() < _LARGEST_SHAPE)

    def record(self, fit: Fit, x: Tensor, log_weights: Tensor) -> None:
        cells, plain = self.bias.cells(self.bias.places(self.system.unflatten(x))), log_weights[0]
        added = [_log_sums(power * plain, cells, len(self.log_mass)) for power in (1, 2)]
        self.sums = torch.logaddexp(self.sums, torch.stack(added))
        if sum(len(part) for part, _ in self.kept) < _KEPT and (there := cells == self.cell()).any() | (not self.kept):
            self.kept.append((x[there], plain[there]))

    def histogram(self, fits: Sequence[Fit]) -> Histogram:
        verdict = self.audited(fits)
        first, second = torch.stack(self.run.ranks.gather(self.sums.cpu())).logsumexp(0).numpy()
        with np.errstate(invalid="ignore"):
            variance = np.nan_to_num(np.exp(second - 2 * first), nan=np.inf)
        # A chain that stays where one draw would rule its cell marks a well that the draws there may have missed.
        (fit,), count = fits, len(variance)
        cells = self.bias.cells(self.bias.places(self.system.unflatten(fit.chains[0].x))).cpu().numpy()
        strays = cells[(fit.excess[0] > max(math.log(fit.sums.count / count / 3), 5.0)) & (cells >= 0)]
        missed = _A_STRAY * np.bincount(np.concatenate(self.run.ranks.gather(strays)), minlength=count)
        x, log_weights = map(torch.cat, zip(*self.kept, strict=True))
        free = self.bias.values.flatten().cpu().numpy() - first
        return Histogram(free, np.sqrt(variance + missed**2), verdict, self.figures(fits, verdict), x, log_weights)


def _log_sums(log_weights: Tensor, cells: Tensor, count: int) -> Tensor:
    """ln Σw in each of `count` cells. Cell −1 is left out."""
    top = log_weights.new_full((count + 1,), -1e300).scatter_reduce(0, cells + 1, log_weights, "amax")
    return (top + torch.zeros_like(top).index_add(0, cells + 1, (log_weights - top[cells + 1]).exp()).log())[1:]
