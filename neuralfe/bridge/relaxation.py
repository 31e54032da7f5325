"""How fast Markov chains forget where they were, from single moves of many of them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import Geometry, PathState
from neuralfe.mcmc.wells import Well
from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.base import Model
from neuralfe.systems.graph import LARGE

_MOVES, _NUMBERS = 2048, 2**18
_FORGOTTEN = 0.95  # One less the smallest correlation that a run can show.


class Relaxation:
    """A quantity f relaxes at the rate E[(Δf)²]/2Var f a move.

    The slowest is sought among the energy, the coordinates, and the directions in which the chains spread farthest for
    the size of their steps. Jumps to the model's draws take chains between the `wells`, so f varies within each alone.
    """

    def __init__(self, geometry: Geometry, model: Model, wells: Sequence[Well]) -> None:
        self.geometry, self.model, self.wells = geometry, model, wells
        self._moves: list[tuple[Tensor, Tensor]] = []
        self._weights: dict[bool, list[Tensor]] = {}
        self._most, self._known = min(max(_NUMBERS // geometry.system.dim, 128), _MOVES), (0, 1.0)

    def add_weights(self, log_weights: Tensor, *, heavy: bool = False) -> None:
        """Of each chain, after one more move."""
        self._weights.setdefault(heavy, []).append(log_weights)

    def begin_heavy(self) -> None:
        self._weights.pop(True, None)

    def add(self, before: PathState, after: PathState) -> None:
        if len(self._moves) * len(before["x"]) < self._most:
            x, energy = (torch.stack([before[name], after[name]], 1) for name in ("x", "energy"))
            self._moves.append((x, energy))

    def of_weights(self) -> float:
        """The rate of ln w, among typical chains or heavy ones."""
        return min(_rate(torch.stack(series[len(series) // 4 :])) for series in self._weights.values())

    def of_motions(self) -> float:
        """The slowest rate."""
        if self._known[0] < len(self._moves):
            self._known = len(self._moves), self._slowest()
        return self._known[1]

    @torch.no_grad()
    def _slowest(self) -> float:
        x, energy = (torch.cat(parts) for parts in zip(*self._moves, strict=True))  # (moves, 2, …): before, after.
        labels = torch.zeros_like(energy[:, 0]).long()
        if len(self.wells) > 1:
            labels = torch.stack([well.squares(x[:, 0]) for well in self.wells]).argmin(0)
        # Like particles may never pass each other. That is no slow motion to a model that lists them in order.
        ordered = (
            isinstance(self.model, Autoregressive) and self.model.size > LARGE and self.model.chart.structure.alike
        )
        if self.geometry.euclidean and not ordered:
            y = _centred(self.geometry.shrink(x).double(), labels)
            y = torch.cat(
                [_centred(x.double(), labels), y @ torch.linalg.svd(y[:, 1], full_matrices=False)[2][:3].T], -1
            )
        else:
            y = self.model.encode(x.flatten(0, 1))[0].unflatten(0, (-1, 2)).double()
            y = torch.cat([y, y.cos(), y.sin()], -1)  # Some may be angles.
        f = torch.cat([y, _centred(energy[..., None].double(), labels)], -1)
        f = f.permute(2, 0, 1).flatten(1).contiguous()
        ranks = torch.searchsorted(f.sort().values, f).double().unflatten(1, (-1, 2))  # Tails may be heavy.
        rates = ranks.diff().square().mean((1, 2)) / (2 * ranks.var((1, 2)))
        return float(rates.nan_to_num(1.0).min())  # What is constant, as the energy between walls, is not slow.


def _rate(f: Tensor) -> float:
    """From series, (moves, chains), by their correlation e^{−rate·lag}. Quick parts would hide a slow one at lag 1."""
    lags = {1, max(len(f) // 2, 1)}
    losses = {lag: float(((f[lag:] - f[:-lag]).square().mean() / (2 * f.var())).nan_to_num(1.0)) for lag in lags}
    return min(-math.log1p(-min(loss, _FORGOTTEN)) / lag for lag, loss in losses.items())


def _centred(f: Tensor, labels: Tensor) -> Tensor:
    """Less its median among the moves of each label."""
    f = f.clone()
    for label in labels.unique():
        f[labels == label] -= f[labels == label].flatten(0, 1).median(0).values
    return f
